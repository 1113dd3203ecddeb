"""What happened in one run, device by device, and the KPIs that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints, Records
from twinloop_sim.engine.kernel import DELIVERED, PENDING, TX
from twinloop_sim.engine.mesh import HopCounts, Routes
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
    """What an engine returns: each packet's fate, and each device's time in each radio state."""

    network: Network
    settings: Settings
    traffic: Traffic
    uplink: Records  # each packet's fate and latency, in the order of traffic.uplink
    downlink: Records  # likewise
    transmissions: Ints
    state_s: Floats  # devices x STATES
    collisions: Collisions | None = None  # where the engine counts them
    acknowledged: Ints | None = None  # likewise: the packets whose sender heard that they arrived
    routes: Routes | None = None  # in a mesh
    hop_counts: HopCounts | None = None  # likewise, where the engine counts them

    @cached_property
    def _arrived(self) -> Ints:
        return np.flatnonzero(self.uplink["fate"] == DELIVERED)

    @property
    def sent(self) -> Ints:
        """How many uplink packets each device created."""
        return np.diff(self.traffic.uplink.first)

    @cached_property
    def first_latency(self) -> Ints:
        """Where each device's values start in ``latencies_ms``, and one past the last."""
        return np.searchsorted(self._arrived, self.traffic.uplink.first)

    @property
    def delivered(self) -> Ints:
        """How many of each device's uplink packets arrived."""
        return np.diff(self.first_latency)

    @property
    def counted(self) -> Ints:
        """How many packets each device's own reports would count as delivered."""
        counts_acknowledgements = self.network.scenario.devices.delivered == "acknowledged"
        if counts_acknowledgements and self.acknowledged is not None:
            return self.acknowledged
        return self.delivered

    @cached_property
    def latencies_ms(self) -> Floats:
        """The latency of each uplink packet that arrived, device by device."""
        return self.uplink["latency"][self._arrived].astype(float) / 1e3

    @property
    def latency_sum_ms(self) -> Floats:
        """The sum of each device's latencies."""
        running_ms = np.concatenate([[0.0], np.cumsum(self.latencies_ms)])
        return np.diff(running_ms[self.first_latency])

    @property
    def tx_power_dbm(self) -> Floats:
        return np.asarray(self.settings["tx_power_dbm"], dtype=float)

    @cached_property
    def energy_j(self) -> Floats:
        """The energy that each device used."""
        return self.network.energy_j(self.state_s, self.settings)

    def _backhaul_ms(self, backhaul: Backhaul) -> Floats:
        """The backhaul delay of each packet in ``latencies_ms``, from its device's best gateway."""
        network = self.network
        flow = self.traffic.uplink
        device = flow.device[self._arrived]
        arrival_s = flow.created_us[self._arrived] / 1e6 + self.latencies_ms / 1e3
        size_bytes = network.payload_bytes[device] + backhaul.overhead_bytes
        return backhaul.delay_model.on_paths_ms(network.best_gateway[device], arrival_s, size_bytes)

    def _downlink_sums(self, chosen: Bools | None) -> dict[str, float]:
        """The fields of a tally that are about downlinks."""
        packets = self.downlink
        if chosen is not None:
            packets = packets[chosen[self.traffic.downlink.device]]
        latencies_us = packets["latency"][packets["fate"] == DELIVERED]
        return {
            # A class A downlink that still waits for an uplink at the end has no fate yet.
            "downlinks": int((packets["fate"] != PENDING).sum()),
            "downlinks_delivered": len(latencies_us),
            "downlink_latency_sum_ms": float(latencies_us.sum(dtype=float)) / 1e3,
        }

    def tally(self, chosen: Bools | None = None) -> Tally:
        """Sum the outcome over all the devices, or over those that ``chosen`` marks.

        A device that has failed is left out, unless it is chosen.
        """
        network = self.network
        if chosen is None and network.mesh and network.mesh.has_failed.any():
            chosen = ~network.mesh.has_failed
        delivered = self.delivered
        devices: Bools | slice = slice(None) if chosen is None else chosen
        packets = slice(None) if chosen is None else np.repeat(chosen, delivered)
        latencies_ms = np.sort(self.latencies_ms[packets])
        percentile_places = np.arange(LATENCY_POINTS) * len(latencies_ms) // LATENCY_POINTS
        optional_sums = {}
        if network.backhaul:
            backhaul_ms = self._backhaul_ms(network.backhaul)
            optional_sums["backhaul_sum_ms"] = float(backhaul_ms[packets].sum())
        if network.scenario.downlink:
            optional_sums.update(self._downlink_sums(chosen))
        return Tally(
            devices=len(delivered[devices]),
            sent=int(self.sent[devices].sum()),
            delivered=len(latencies_ms),
            delivered_bytes=float(delivered[devices] @ network.payload_bytes[devices]),
            transmissions=int(self.transmissions[devices].sum()),
            latency_sum_ms=float(latencies_ms.sum()),
            energy_j=float(self.energy_j[devices].sum()),
            most_tx_s=float(self.state_s[devices, TX].max()),
            most_energy_j=float(self.energy_j[devices].max()),
            latencies_ms=latencies_ms[percentile_places].tolist() if len(latencies_ms) else [],
            **optional_sums,
        )

    def kpis(self) -> Kpis:
        """The KPIs of the whole network in this run."""
        network = self.network
        return self.tally().kpis(network.scenario, network.duration_s, network.voltage_v)


Engine = Callable[[Network, Settings, Traffic], Outcome]
