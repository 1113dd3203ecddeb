"""KPIs with intervals, from replications."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from scipy.special import stdtrit

from twinloop_sim.kpis import Intervals, Kpis
from twinloop_sim.tabular import Tabular

CONFIDENCE = 0.90  # of every interval that Twinloop gives
Z_SCORE = 1.645  # the same, in standard deviations

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Levels:
    """How many devices each level of detail stood for."""

    packet: int
    analytic: int = 0
    analytic_error_pct: float | None = None  # in points of delivery, before it was corrected
    caution: str | None = None
    sampled_from: int | None = None  # the devices that those simulated stand for, if a sample


@dataclass(frozen=True)
class Estimate(Tabular):
    """The mean of each KPI over some replications, and its confidence interval."""

    kpis: Kpis
    intervals: Intervals  # of the mean; None without at least two replications
    ends: dict[str, Kpis] = field(default_factory=dict)  # of a scenario with a peak
    resolution: Levels | None = None
    # Under a local rule: the KPIs of each step, with the mean settings.
    timeline: list[Kpis] = field(default_factory=list)
    # Of a mesh: a row for each number of hops, and one for each device.
    by_hops: list[dict[str, Any]] = field(default_factory=list)
    by_device: list[dict[str, Any]] = field(default_factory=list)

    def rows(self) -> list[dict[str, Any]]:
        """Each KPI that exists, with the ends of its interval."""
        return [
            {"kpi": kpi, "value": value, "low": low, "high": high}
            for kpi, value in self.kpis.items()
            if value is not None
            for low, high in [self.intervals.get(kpi) or (None, None)]
        ]

    def notes(self) -> list[str]:
        caution = self.resolution.caution if self.resolution else None
        return [f"Caution: {caution}."] if caution else []


@cache
def _t_score(samples: int) -> float:
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def bounded_interval(name: str, low: float, high: float) -> tuple[float, float]:
    """Clip an interval to the values that the named KPI can take.

    >>> bounded_interval("delivery_pct", 97.0, 101.5)
    (97.0, 100.0)
    """
    highest = 100.0 if name.endswith("_pct") else math.inf
    return max(low, 0.0), min(high, highest)


def summarise(replications: Sequence[Kpis]) -> Estimate:
    """Average each KPI over the replications that have it, with Student's t interval.

    >>> summarise([{"latency_ms": 4.0}, {"latency_ms": 6.0}, {"latency_ms": None}]).kpis
    {'latency_ms': 5.0}
    """
    kpis: Kpis = {}
    intervals: Intervals = {}
    for name in replications[0]:
        values = [value for sample in replications if (value := sample[name]) is not None]
        count = len(values)
        kpis[name] = None
        intervals[name] = None
        if count > 0:
            mean = math.fsum(values) / count
            kpis[name] = mean
        if count > 1:
            variance = sum((value - mean) ** 2 for value in values) / (count - 1)
            margin = _t_score(count) * math.sqrt(variance / count)
            intervals[name] = bounded_interval(name, mean - margin, mean + margin)
    return Estimate(kpis, intervals)


def on_threads(
    work: Callable[[Item], Answer], items: Sequence[Item], threads: int | None = None
) -> list[Answer]:
    """Apply ``work`` to each item, on every core by default, and keep the order.

    Threads are enough, because the kernels release the interpreter's lock.
    """
    threads = min(threads or os.cpu_count() or 1, len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
