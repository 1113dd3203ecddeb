"""What an analytic model says: the steady state of whole cells, in one step of any length."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.kernel import RX, SLEEP, TX
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.tally import Tally, percentiles
from twinloop_sim.scale.parts import settings_of, subnetwork
from twinloop_sim.scenario.model import Scenario

_SHOWN = 2_000  # devices, whose mean latencies stand for the distribution


@dataclass(frozen=True)
class Steady:
    """For each device."""

    delivery: Floats
    transmissions: Floats  # for each packet
    latency_ms: Floats
    awake_s: Floats  # for each packet, in tx, rx and idle


class Model(Protocol):
    """An analytic model of one network, and how it is to be checked packet by packet."""

    contention: Floats  # in each cell; the higher, the more the model may err
    load_erlangs: Floats | None  # at each gateway, if cells share them
    is_applicable: bool  # whether it models all the traffic that the network has
    classes: int  # of load, each of which gets a check of its own
    halo_cells: int  # that must run together for the middle one to be right
    largest_check: int  # in devices; more would cost too much

    def of(self, devices: Ints) -> Steady:
        """The steady state of these devices."""


def has_plain_traffic(scenario: Scenario) -> bool:
    """Whether it has only uplinks, which come independently. No model covers more."""
    return not scenario.downlink and scenario.devices.arrivals != "synchronized"


def tally_of(network: Network, settings: Settings, devices: Ints, steady: Steady) -> Tally:
    part, duration_s = subnetwork(network, devices), network.duration_s
    sent = duration_s / part.period_s
    state_s = np.column_stack([steady.awake_s * sent[:, None], np.zeros(len(devices))])
    rest = RX if part.listens_when_idle else SLEEP
    state_s[:, rest] += np.maximum(duration_s - state_s.sum(axis=1), 0.0)
    delivered, some = sent * steady.delivery, slice(None, None, len(devices) // _SHOWN + 1)
    backhaul_sum_ms = 0.0
    if backhaul := network.backhaul:
        passing = np.bincount(network.best_gateway[devices], delivered)
        size_bytes = part.payload_bytes.mean() + backhaul.overhead_bytes
        mean_ms = backhaul.delay_model.mean_delay_ms(passing / duration_s, size_bytes, duration_s)
        backhaul_sum_ms = float(passing @ mean_ms)
    return Tally(
        devices=len(devices),
        sent=float(sent.sum()),
        delivered=float(delivered.sum()),
        delivered_bytes=float(delivered @ part.payload_bytes),
        transmissions=float(sent @ steady.transmissions),
        latency_sum_ms=float(delivered @ steady.latency_ms),
        energy_j=float(part.energy_j(state_s, settings_of(settings, devices)).sum()),
        backhaul_sum_ms=backhaul_sum_ms,
        most_tx_s=float(state_s[:, TX].max()),
        latencies_ms=percentiles(steady.latency_ms[some], delivered[some]),
    )
