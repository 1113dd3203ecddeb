"""Sums over devices, from which the KPIs follow. Those of separate parts of a fleet add up."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from twinloop_sim.kpis import LATENCY_PERCENTILES, Kpis
from twinloop_sim.scenario.model import Scenario

LATENCY_POINTS = 100  # a tally keeps one latency for each whole percentile
_LEVEL_NUDGE = 1e-6  # a percentile that falls exactly between two values takes the higher


def ratio(part: Any, whole: Any) -> float | None:
    """Divide, or give None where the whole is zero.

    >>> ratio(1, 4), ratio(1, 0)
    (0.25, None)
    """
    return float(part / whole) if whole else None


@dataclass(frozen=True, kw_only=True)
class Tally:
    """The sums of one run over some devices. An analytic model's counts need not be whole."""

    devices: int
    sent: float
    delivered: float
    delivered_bytes: float
    transmissions: float
    latency_sum_ms: float
    energy_j: float
    downlinks: float = 0.0  # whose fate is known
    downlinks_delivered: float = 0.0
    downlink_latency_sum_ms: float = 0.0
    backhaul_sum_ms: float = 0.0
    most_tx_s: float  # the longest that any one device was on the air
    most_energy_j: float = 0.0  # that any one device used
    latencies_ms: list[float]  # each percentile from 0 to 99; empty if nothing arrived

    def kpis(self, scenario: Scenario, duration_s: float, voltage_v: float) -> Kpis:
        """Work out the KPIs. Those of downlinks and the backhaul need a scenario that has them."""
        power_mw = 1e3 * self.energy_j / duration_s / self.devices
        battery_mw_days = scenario.devices.battery_mah * voltage_v / 24
        kpis: Kpis = {
            "delivery_pct": ratio(100 * self.delivered, self.sent),
            "latency_ms": ratio(self.latency_sum_ms, self.delivered),
            "power_mw": power_mw,
            "cost": scenario.gateways.unit_cost * scenario.gateways.number,
            "transmissions_per_packet": ratio(self.transmissions, self.sent),
            "battery_days": ratio(battery_mw_days, power_mw),
            "first_battery_days": ratio(battery_mw_days, 1e3 * self.most_energy_j / duration_s),
            "bytes_per_joule": ratio(self.delivered_bytes, self.energy_j),
            "duty_cycle_pct": 100 * self.most_tx_s / duration_s,
        }
        for percent in LATENCY_PERCENTILES:
            latency_ms = self.latencies_ms[percent] if self.latencies_ms else None
            kpis[f"latency_p{percent}_ms"] = latency_ms
        if scenario.downlink:
            arrived = self.downlinks_delivered
            kpis["downlink_delivery_pct"] = ratio(100 * arrived, self.downlinks)
            kpis["downlink_latency_ms"] = ratio(self.downlink_latency_sum_ms, arrived)
        if scenario.backhaul:
            end_to_end_sum_ms = self.latency_sum_ms + self.backhaul_sum_ms
            kpis["backhaul_ms"] = ratio(self.backhaul_sum_ms, self.delivered)
            kpis["end_to_end_ms"] = ratio(end_to_end_sum_ms, self.delivered)
        return kpis


# The fields of a tally that grow in proportion to the length of the run.
MAXIMA = ("most_tx_s", "most_energy_j")
SUMS = [f.name for f in fields(Tally) if f.name not in ("devices", "latencies_ms", *MAXIMA)]


def percentiles(values: Any, weights: Any) -> list[float]:
    """Each weighted percentile from 0 to 99, or an empty list if nothing has any weight.

    >>> percentiles([10.0, 20.0], [3, 1])[74:76]
    [10.0, 20.0]
    """
    if not np.sum(weights):
        return []
    levels = (np.arange(LATENCY_POINTS) + _LEVEL_NUDGE) / LATENCY_POINTS
    return np.quantile(values, levels, weights=weights, method="inverted_cdf").tolist()


def add_up(parts: Sequence[Tally]) -> Tally:
    """Combine the tallies of separate devices over the same time."""
    if len(parts) == 1:
        return parts[0]
    sums = {name: sum(getattr(part, name) for part in parts) for name in ("devices", *SUMS)}
    sums |= {name: max(getattr(part, name) for part in parts) for name in MAXIMA}
    latencies_ms = [latency_ms for part in parts for latency_ms in part.latencies_ms]
    weights = [part.delivered for part in parts for _ in part.latencies_ms]
    return Tally(
        **sums,
        latencies_ms=percentiles(latencies_ms, weights),
    )
