"""What happened in one run, device by device, and the KPIs that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.engine.kernels.core import DELIVERED, PENDING, TX
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.kpis import LATENCY_PERCENTILES, Kpis


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    network: Network
    settings: Settings
    traffic: Traffic
    uplink: Records  # each packet's fate and latency, in the order of traffic.uplink
    downlink: Records
    transmissions: Ints
    state_s: Floats  # devices x STATES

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
        """Equation 2 of the COSIMIA paper: the sum of current x time x voltage."""
        network = self.network
        exposure_s = network.scenario.hardware.exposure_s(self.state_s, self.tx_power_dbm)
        return (exposure_s * network.currents_ma).sum(axis=1) * network.voltage_v / 1e3

    def kpis(self) -> Kpis:
        network, latencies_ms = self.network, np.sort(self.latencies_ms)
        scenario, sent, arrived = network.scenario, len(self.uplink), len(latencies_ms)
        energy_j = float(self.energy_j.sum())
        power_mw = 1e3 * energy_j / network.duration_s / len(network)
        kpis: Kpis = {
            "delivery_pct": ratio(100 * arrived, sent),
            "latency_ms": ratio(latencies_ms.sum(), arrived),
            "power_mw": power_mw,
            "cost": scenario.gateways.unit_cost * len(network.gateways_m),
            "transmissions_per_packet": ratio(self.transmissions.sum(), sent),
            "battery_days": ratio(scenario.devices.battery_mah * network.voltage_v / 24, power_mw),
            "bytes_per_joule": ratio(self.delivered @ network.payload_bytes, energy_j),
            "duty_cycle_pct": float(100 * self.state_s[:, TX].max() / network.duration_s),
        }
        for percent in LATENCY_PERCENTILES:
            value = float(latencies_ms[arrived * percent // 100]) if arrived else None
            kpis[f"latency_p{percent}_ms"] = value
        if scenario.downlink:
            # A class A downlink that still waits for an uplink at the end has no fate yet.
            fates, latencies_us = self.downlink["fate"], self.downlink["latency"]
            down_ms = latencies_us[fates == DELIVERED].astype(float) / 1e3
            kpis["downlink_delivery_pct"] = ratio(100 * len(down_ms), (fates != PENDING).sum())
            kpis["downlink_latency_ms"] = ratio(down_ms.sum(), len(down_ms))
        return kpis


Engine = Callable[[Network, Settings, Traffic], Outcome]


def ratio(part: Any, whole: Any) -> float | None:
    return float(part / whole) if whole else None
