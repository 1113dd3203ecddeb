"""What happened in one run, device by device, and the KPIs that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints, Records
from twinloop_sim.engine.kernel import DELIVERED, PENDING, TX
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.tally import LATENCY_POINTS, Tally
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.kpis import Kpis
from twinloop_sim.scenario.sections import Backhaul


@dataclass(frozen=True)
class Collisions:
    """For each device, its frames that were strong enough, and those of them that were lost."""

    audible: Ints
    collided: Ints  # to another frame, a downlink, or the lack of a receive path


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    network: Network
    settings: Settings
    traffic: Traffic
    uplink: Records  # each packet's fate and latency, in the order of traffic.uplink
    downlink: Records  # likewise
    transmissions: Ints
    state_s: Floats  # devices x STATES
    collisions: Collisions | None = None  # where the engine counts them

    @cached_property
    def _arrived(self) -> Ints:
        return np.flatnonzero(self.uplink["fate"] == DELIVERED)

    @property
    def sent(self) -> Ints:
        return np.diff(self.traffic.uplink.first)

    @cached_property
    def first_latency(self) -> Ints:
        """Where each device's values start in ``latencies_ms``, and one past the last."""
        return np.searchsorted(self._arrived, self.traffic.uplink.first)

    @property
    def delivered(self) -> Ints:
        return np.diff(self.first_latency)

    @cached_property
    def latencies_ms(self) -> Floats:
        return self.uplink["latency"][self._arrived].astype(float) / 1e3

    @property
    def latency_sum_ms(self) -> Floats:
        return np.diff(np.concatenate([[0.0], np.cumsum(self.latencies_ms)])[self.first_latency])

    @property
    def tx_power_dbm(self) -> Floats:
        return np.asarray(self.settings["tx_power_dbm"], dtype=float)

    @cached_property
    def energy_j(self) -> Floats:
        return self.network.energy_j(self.state_s, self.settings)

    def _backhaul_ms(self, backhaul: Backhaul) -> Floats:
        """For each of ``latencies_ms``. A packet goes on from its device's best gateway."""
        network, flow = self.network, self.traffic.uplink
        device = flow.device[self._arrived]
        arrival_s = flow.created_us[self._arrived] / 1e6 + self.latencies_ms / 1e3
        size_bytes = network.payload_bytes[device] + backhaul.overhead_bytes
        return backhaul.delay_model.on_paths_ms(network.best_gateway[device], arrival_s, size_bytes)

    def tally(self, chosen: Bools | None = None) -> Tally:
        """Of all the devices, or the chosen ones."""
        network, traffic, delivered = self.network, self.traffic, self.delivered
        devices: Bools | slice = slice(None) if chosen is None else chosen
        packets = slice(None) if chosen is None else np.repeat(chosen, delivered)
        latencies_ms = np.sort(self.latencies_ms[packets])
        places = np.arange(LATENCY_POINTS) * len(latencies_ms) // LATENCY_POINTS
        more = {}
        if network.backhaul:
            more["backhaul_sum_ms"] = float(self._backhaul_ms(network.backhaul)[packets].sum())
        if network.scenario.downlink:
            down = (
                self.downlink if chosen is None else self.downlink[chosen[traffic.downlink.device]]
            )
            arrived_us = down["latency"][down["fate"] == DELIVERED]
            # A class A downlink that still waits for an uplink at the end has no fate yet.
            more["downlinks"] = int((down["fate"] != PENDING).sum())
            more["downlinks_delivered"] = len(arrived_us)
            more["downlink_latency_sum_ms"] = float(arrived_us.sum(dtype=float)) / 1e3
        return Tally(
            devices=len(delivered[devices]),
            sent=int(self.sent[devices].sum()),
            delivered=len(latencies_ms),
            delivered_bytes=float(delivered[devices] @ network.payload_bytes[devices]),
            transmissions=int(self.transmissions[devices].sum()),
            latency_sum_ms=float(latencies_ms.sum()),
            energy_j=float(self.energy_j[devices].sum()),
            most_tx_s=float(self.state_s[devices, TX].max()),
            latencies_ms=latencies_ms[places].tolist() if len(latencies_ms) else [],
            **more,
        )

    def kpis(self) -> Kpis:
        network = self.network
        return self.tally().kpis(network.scenario, network.duration_s, network.voltage_v)


Engine = Callable[[Network, Settings, Traffic], Outcome]
