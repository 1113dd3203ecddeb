"""The KPIs: their names, which way is better, and goals on them."""

import math
import operator
import re
from dataclasses import dataclass
from typing import Any

from twinloop_sim.errors import InputError, warn

Kpis = dict[str, float | None]  # None where a KPI does not exist, as latency when nothing arrived
Intervals = dict[str, tuple[float, float] | None]

# The KPIs that a search ranks by unless it is told otherwise.
RANKED = ("delivery_pct", "latency_ms", "power_mw", "cost")
LATENCY_PERCENTILES = (5, 25, 50, 75, 95, 99)
# Every KPI that a simulation can report, and that may have a goal or a weight.
REPORTED = (
    *RANKED,
    "transmissions_per_packet",
    "battery_days",
    "first_battery_days",
    "bytes_per_joule",
    *(f"latency_p{percent}_ms" for percent in LATENCY_PERCENTILES),
    "duty_cycle_pct",
    "downlink_delivery_pct",
    "downlink_latency_ms",
    "backhaul_ms",
    "end_to_end_ms",
)
HIGHER_IS_BETTER = frozenset(
    {
        "delivery_pct",
        "battery_days",
        "first_battery_days",
        "bytes_per_joule",
        "downlink_delivery_pct",
    }
)

_COMPARISONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
_GOAL = re.compile(rf"\s*(?P<kpi>\w+)\s*(?P<comparison>[<>]=?)\s*(?P<bound>{_NUMBER})\s*%?\s*")


@dataclass(frozen=True)
class Goal:
    """A bound that a KPI has to keep.

    >>> goal = Goal.parse("latency_ms < 200")
    >>> goal.is_met(150), goal.slack(150)
    (True, 0.25)
    """

    kpi: str
    comparison: str
    bound: float

    @classmethod
    def parse(cls, text: str) -> "Goal":
        """Read a goal that is written like ``delivery_pct>90``."""
        found = _GOAL.fullmatch(text)
        if found is None:
            raise InputError(f"{text[:80]!r} is not a goal; write it like 'delivery_pct>90'")
        return cls(found["kpi"].lower(), found["comparison"], float(found["bound"]))

    def warn_if_a_share(self) -> None:
        """A bound of 0.9 on delivery is nearly always meant as 90."""
        if self.kpi.endswith("delivery_pct") and 0 < self.bound <= 1:
            warn(f"the goal {self} is in percent; did you mean {100 * self.bound:g}?")

    @property
    def is_floor(self) -> bool:
        """Whether the KPI has to stay above the bound, rather than below it."""
        return self.comparison.startswith(">")

    def is_met(self, value: Any) -> Any:
        """Whether a value, or each of an array, meets the goal. A missing KPI meets none."""
        return value is not None and _COMPARISONS[self.comparison](value, self.bound)

    def slack(self, value: Any) -> Any:
        """How far inside the goal a value is, as a share of the bound. Negative is a miss."""
        distance = (value - self.bound) / (abs(self.bound) or 1.0)
        return distance if self.is_floor else -distance

    def __str__(self) -> str:
        return f"{self.kpi}{self.comparison}{self.bound:g}"


_WORDS_AND_UNITS = {
    "delivery_pct": ("delivery", "%"),
    "latency_ms": ("latency", " ms"),
    "power_mw": ("power", " mW"),
}


def format_number(value: float | None) -> str:
    """A number for people to read: three significant digits, or whole from a thousand up.

    >>> [format_number(value) for value in (1.2345, 99.96, 12345.6, None)]
    ['1.23', '99.96', '12,346', 'none']
    """
    if value is None:
        return "none"
    if abs(value) >= 1_000:
        return f"{value:,.0f}"
    if 99 < abs(value) < 100:  # one more digit, so that a delivery of 99.96% does not read as 100%
        return f"{value:.4g}"
    return f"{value:.3g}"


def format_kpis(*stages: Kpis) -> str:
    """The main KPIs in words. Given several sets, it goes from each to the next.

    >>> format_kpis({"delivery_pct": 80, "power_mw": 2}, {"delivery_pct": 95, "power_mw": 3})
    'delivery 80 to 95%, power 2 to 3 mW'
    """
    phrases = []
    for name, (word, unit) in _WORDS_AND_UNITS.items():
        values = [kpis.get(name) for kpis in stages]
        if any(value is not None for value in values):
            numbers = " to ".join(format_number(value) for value in values)
            phrases.append(f"{word} {numbers}{unit}")
    return ", ".join(phrases)


# KPIs that move with a corrected one: in proportion (1), or inversely (-1).
FOLLOWERS = {
    "latency_ms": {f"latency_p{percent}_ms": 1 for percent in LATENCY_PERCENTILES},
    "power_mw": {"battery_days": -1, "first_battery_days": -1, "bytes_per_joule": -1},
    "delivery_pct": {"bytes_per_joule": 1},
}


def warp(kpi: str, value: float) -> float:
    """Put a KPI on the scale on which offsets are added, and on which sampling noise is even.

    That is the arcsine of the root for delivery, and the logarithm for the rest.

    >>> round(warp("delivery_pct", 100.0), 4), warp("power_mw", 1.0)
    (1.5708, 0.0)
    """
    if kpi == "delivery_pct":
        return math.asin(math.sqrt(min(max(value / 100, 0.0), 1.0)))
    return math.log(max(value, 1e-12))


def unwarp(kpi: str, warped: float) -> float:
    """Undo ``warp``. Delivery stays between 0 and 100, whatever was added to it.

    >>> unwarp("delivery_pct", warp("delivery_pct", 99.0) + 0.5)
    100.0
    """
    if kpi == "delivery_pct":
        return 100 * math.sin(min(max(warped, 0.0), math.pi / 2)) ** 2
    return math.exp(warped)
