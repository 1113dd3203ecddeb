"""The KPIs: their names, which way is better, and goals on them."""

import operator
import re
from dataclasses import dataclass
from typing import Any

from twinloop_sim.errors import InputError

Kpis = dict[str, float | None]  # None where a KPI does not exist, as latency when nothing arrived
Intervals = dict[str, tuple[float, float] | None]

RANKED = ("delivery_pct", "latency_ms", "power_mw", "cost")
LATENCY_PERCENTILES = (5, 25, 50, 75, 95, 99)
REPORTED = (
    *RANKED,
    "transmissions_per_packet",
    "battery_days",
    "bytes_per_joule",
    *(f"latency_p{percent}_ms" for percent in LATENCY_PERCENTILES),
    "duty_cycle_pct",
    "downlink_delivery_pct",
    "downlink_latency_ms",
    "backhaul_ms",
    "end_to_end_ms",
)
HIGHER_IS_BETTER = frozenset(
    {"delivery_pct", "battery_days", "bytes_per_joule", "downlink_delivery_pct"}
)

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_GOAL = re.compile(r"\s*(\w+)\s*([<>]=?)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*%?\s*")


@dataclass(frozen=True)
class Goal:
    kpi: str
    comparison: str
    bound: float

    @classmethod
    def parse(cls, text: str) -> "Goal":
        found = _GOAL.fullmatch(text)
        if found is None:
            raise InputError(f"{text[:80]!r} is not a goal; write it like 'delivery_pct>90'")
        return cls(found[1].lower(), found[2], float(found[3]))

    @property
    def is_floor(self) -> bool:
        return self.comparison.startswith(">")

    def is_met(self, value: Any) -> Any:
        """For one value or an array. A KPI that does not exist meets no goal."""
        return value is not None and _COMPARISONS[self.comparison](value, self.bound)

    def slack(self, value: Any) -> Any:
        """How far inside the goal a value is, as a share of the bound. Negative is a miss."""
        distance = (value - self.bound) / (abs(self.bound) or 1.0)
        return distance if self.is_floor else -distance

    def __str__(self) -> str:
        return f"{self.kpi}{self.comparison}{self.bound:g}"


_SPOKEN = {
    "delivery_pct": ("delivery", "%"),
    "latency_ms": ("latency", " ms"),
    "power_mw": ("power", " mW"),
}


def format_number(value: float | None) -> str:
    if value is None:
        return "none"
    if abs(value) >= 1_000:
        return f"{value:,.0f}"
    return f"{value:.4g}" if 99 < abs(value) < 100 else f"{value:.3g}"


def format_kpis(*stages: Kpis) -> str:
    """The main KPIs in words. Given several sets, it goes from each to the next."""
    return ", ".join(
        f"{word} {' to '.join(format_number(kpis.get(name)) for kpis in stages)}{unit}"
        for name, (word, unit) in _SPOKEN.items()
        if any(kpis.get(name) is not None for kpis in stages)
    )
