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

# The mean latencies of at most this many devices stand for the distribution. More take longer.
_LATENCY_SAMPLE_DEVICES = 2_000


@dataclass(frozen=True)
class Steady:
    """What an analytic model expects of each device, on average."""

    delivery: Floats  # the share of its packets that arrive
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


def _backhaul_sum_ms(part: Network, gateway: Ints, delivered: Floats) -> float:
    """The total backhaul delay, if each device sends this many packets through this gateway."""
    backhaul = part.backhaul
    if backhaul is None:
        return 0.0
    packets = np.bincount(gateway, delivered)
    rate_hz = packets / part.duration_s
    size_bytes = part.payload_bytes.mean() + backhaul.overhead_bytes
    return float(packets @ backhaul.delay_model.mean_delay_ms(rate_hz, size_bytes, part.duration_s))


def tally_of(network: Network, settings: Settings, devices: Ints, steady: Steady) -> Tally:
    """The sums that these devices would reach over a whole run, in their steady state."""
    part = subnetwork(network, devices)
    sent = network.duration_s / part.period_s
    delivered = sent * steady.delivery
    state_s = np.column_stack([steady.awake_s * sent[:, None], np.zeros(len(devices))])
    resting_state = RX if part.listens_when_idle else SLEEP
    state_s[:, resting_state] += np.maximum(network.duration_s - state_s.sum(axis=1), 0.0)
    sample = slice(None, None, len(devices) // _LATENCY_SAMPLE_DEVICES + 1)
    energy_j = part.energy_j(state_s, settings_of(settings, devices))
    return Tally(
        devices=len(devices),
        sent=float(sent.sum()),
        delivered=float(delivered.sum()),
        delivered_bytes=float(delivered @ part.payload_bytes),
        transmissions=float(sent @ steady.transmissions),
        latency_sum_ms=float(delivered @ steady.latency_ms),
        energy_j=float(energy_j.sum()),
        most_energy_j=float(energy_j.max()),
        backhaul_sum_ms=_backhaul_sum_ms(part, network.best_gateway[devices], delivered),
        most_tx_s=float(state_s[:, TX].max()),
        latencies_ms=percentiles(steady.latency_ms[sample], delivered[sample]),
    )
