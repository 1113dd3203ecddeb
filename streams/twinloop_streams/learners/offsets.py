"""What the physics still gets wrong, as a Gaussian process over configuration, load and age.

Near the evidence an offset is trusted; away from it, it fades and its uncertainty grows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import LATENCY_PERCENTILES
from twinloop_streams.learners.protocol import Saved

_KEPT = 48  # windows; the cost of a prediction grows with the cube of this
_KEPT_OF_PERCENTILES = _KEPT // 4
# The kernel's scales. Larger ones carry an offset further, to where it may no longer hold.
LENGTH = 0.6  # each parameter spans 1, and so does a fourfold load
_MEMORY = 60.0  # windows
_JITTER = 1e-8  # keeps the kernel's matrix invertible


@dataclass(frozen=True)
class Prior:
    """How large a KPI's offset is expected to be, on the warped scale."""

    everywhere: float  # standard deviation of the part that all configurations share
    locally: float  # and of the part that varies with the situation


PRIORS = {
    "delivery_pct": Prior(0.01, 0.04),
    "latency_ms": Prior(0.5, 0.12),
    "power_mw": Prior(0.1, 0.03),
}
TRACKED = tuple(PRIORS)
# The latency distribution's shape: each of these percentiles, as a ratio to the mean.
PERCENTILES = {f"latency_p{percent}_ms": percent for percent in LATENCY_PERCENTILES}
PRIORS |= dict.fromkeys(PERCENTILES, Prior(0.2, 0.15))


class Residual(Struct, array_like=True, frozen=True):
    """How far one window's KPI was from the simulated one, on the warped scale."""

    window: int
    situation: list[float]  # as ``Twin.situation`` gives it
    value: float
    noise: float  # its standard deviation


class Offsets(Saved, omit_defaults=True):
    """A Gaussian process for each KPI, over its latest residuals."""

    residuals: dict[str, list[Residual]] = {}

    def learn(self, kpi: str, residual: Residual) -> None:
        """Add a residual, and drop the oldest if there are too many."""
        kept = _KEPT if kpi in TRACKED else _KEPT_OF_PERCENTILES
        self.residuals[kpi] = [*self.residuals.get(kpi, []), residual][-kept:]

    def forget(self) -> None:
        """Drop the residuals of every KPI."""
        self.residuals = {}

    def predict(self, kpi: str, situation: Floats, window: int) -> tuple[float, float]:
        """The offset and its standard deviation, on the warped scale."""
        return offset_at(situation, window, self.residuals.get(kpi, []), PRIORS[kpi])


def offset_at(
    situation: Floats, window: int, known: Sequence[Residual], prior: Prior
) -> tuple[float, float]:
    """The mean and the standard deviation of the Gaussian process, given these residuals."""
    # The point that is asked about comes last.
    points = np.array([*(residual.situation for residual in known), situation])
    windows = np.array([*(residual.window for residual in known), window])
    kernel = _kernel(prior, points, windows)
    among_known = kernel[:-1, :-1]
    to_asked = kernel[:-1, -1]

    noise = np.diag([residual.noise**2 + _JITTER for residual in known])
    weights = np.linalg.solve(among_known + noise, to_asked)
    offset = float(weights @ [residual.value for residual in known])
    variance = max(kernel[-1, -1] - weights @ to_asked, 0.0)
    return offset, math.sqrt(variance)


def _kernel(prior: Prior, points: Floats, windows: Floats) -> Floats:
    """The covariance between the offsets at each pair of points."""
    distance = ((points[:, None] - points) ** 2).sum(axis=-1) / (2 * LENGTH**2)
    age = np.abs(windows[:, None] - windows) / _MEMORY
    return prior.everywhere**2 + prior.locally**2 * np.exp(-distance - age)
