"""What the physics still gets wrong, as a Gaussian process over configuration, load and age.

Near the evidence an offset is trusted; away from it, it fades and its uncertainty grows.
"""

import math
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import LATENCY_PERCENTILES
from twinloop_streams.learners.protocol import Saved

_KEPT = 48  # windows
_LENGTH = 0.6  # each parameter spans 1, and so does a fourfold load
_MEMORY = 60.0  # windows


@dataclass(frozen=True)
class _Prior:
    everywhere: float  # standard deviation of the part that all configurations share
    locally: float


_PRIORS = {
    "delivery_pct": _Prior(0.01, 0.04),
    "latency_ms": _Prior(0.5, 0.12),
    "power_mw": _Prior(0.1, 0.03),
}
TRACKED = tuple(_PRIORS)
# The latency distribution's shape: each of these percentiles, as a ratio to the mean.
PERCENTILES = {f"latency_p{percent}_ms": percent for percent in LATENCY_PERCENTILES}
_PRIORS |= dict.fromkeys(PERCENTILES, _Prior(0.2, 0.15))


def warp(kpi: str, value: float) -> float:
    """The scale on which an offset is added, and on which sampling noise is even."""
    if kpi == "delivery_pct":
        return math.asin(math.sqrt(min(max(value / 100, 0.0), 1.0)))
    return math.log(max(value, 1e-12))


def unwarp(kpi: str, warped: float) -> float:
    if kpi == "delivery_pct":
        return 100 * math.sin(min(max(warped, 0.0), math.pi / 2)) ** 2
    return math.exp(warped)


class Residual(Struct, array_like=True, frozen=True):
    window: int
    situation: list[float]
    value: float
    noise: float


class Offsets(Saved, omit_defaults=True):
    residuals: dict[str, list[Residual]] = {}

    def learn(self, kpi: str, residual: Residual) -> None:
        self.residuals[kpi] = [*self.residuals.get(kpi, []), residual][
            -(_KEPT if kpi in TRACKED else _KEPT // 4) :
        ]

    def forget(self) -> None:
        self.residuals = {}

    def predict(self, kpi: str, situation: Floats, window: int) -> tuple[float, float]:
        """The offset and its standard deviation, on the warped scale."""
        prior, known = _PRIORS[kpi], self.residuals.get(kpi, [])
        points = np.array([*(residual.situation for residual in known), situation])
        windows = np.array([*(residual.window for residual in known), window])
        distance = ((points[:, None] - points) ** 2).sum(axis=-1) / (2 * _LENGTH**2)
        age = np.abs(windows[:, None] - windows) / _MEMORY
        kernel = prior.everywhere**2 + prior.locally**2 * np.exp(-distance - age)
        noise = np.diag([residual.noise**2 + 1e-8 for residual in known])
        weights = np.linalg.solve(kernel[:-1, :-1] + noise, kernel[:-1, -1])
        variance = max(kernel[-1, -1] - weights @ kernel[:-1, -1], 0.0)
        return float(weights @ [residual.value for residual in known]), math.sqrt(variance)
