"""KPIs with intervals, from replications."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

from scipy.special import stdtrit

from twinloop_sim.kpis import Intervals, Kpis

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


@dataclass(frozen=True)
class Estimate:
    kpis: Kpis
    intervals: Intervals  # of the mean; None without at least two replications
    ends: dict[str, Kpis] = field(default_factory=dict)  # of a scenario with a peak
    resolution: Levels | None = None
    timeline: list[Kpis] = field(
        default_factory=list
    )  # under a rule: each step, with mean settings


@cache
def _t_score(samples: int) -> float:
    return float(stdtrit(samples - 1, (1 + CONFIDENCE) / 2))


def bounded_interval(name: str, low: float, high: float) -> tuple[float, float]:
    return max(low, 0.0), min(high, 100.0 if name.endswith("_pct") else math.inf)


def summarise(replications: Sequence[Kpis]) -> Estimate:
    kpis: Kpis = {}
    intervals: Intervals = {}
    for name in replications[0]:
        values = [value for sample in replications if (value := sample[name]) is not None]
        kpis[name] = intervals[name] = None
        if count := len(values):
            kpis[name] = mean = math.fsum(values) / count
        if count > 1:
            variance = sum((value - mean) ** 2 for value in values) / (count - 1)
            margin = _t_score(count) * math.sqrt(variance / count)
            intervals[name] = bounded_interval(name, mean - margin, mean + margin)
    return Estimate(kpis, intervals)


def on_threads(
    work: Callable[[Item], Answer], items: Sequence[Item], threads: int | None = None
) -> list[Answer]:
    """Map in order, on every core by default. The kernels release the interpreter's lock."""
    threads = min(threads or os.cpu_count() or 1, len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))
