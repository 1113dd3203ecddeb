"""Distributions as quantiles, and how far apart two are."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from twinloop_sim.arrays import Floats

LEVELS = (np.arange(100) + 0.5) / 100
_BINS = 200
_FLOOR = 1e-3  # the share of each density that is spread evenly, to keep the divergence finite


def quantiles(samples: Floats) -> Floats:
    return np.quantile(samples, LEVELS)


def wasserstein(first: Floats, second: Floats) -> float:
    """Between two rows of quantiles."""
    return float(np.abs(first - second).mean())


def kl_divergence(real: Floats, simulated: Floats) -> float:
    """Equation 1, between kernel density estimates that share Silverman's width for ``real``."""
    width = (
        0.9
        * min(real.std(), np.subtract(*np.percentile(real, [75, 25])) / 1.34 or np.inf)
        * len(real) ** -0.2
    )
    both = np.concatenate([real, simulated])
    if not np.ptp(both):
        return 0.0
    edges = np.linspace(both.min() - 3 * width, both.max() + 3 * width, _BINS + 1)
    blur = max(width / (edges[1] - edges[0]), 0.5)
    p, q = (
        (1 - _FLOOR) * gaussian_filter1d(np.histogram(side, edges)[0] / len(side), blur)
        + _FLOOR / _BINS
        for side in (real, simulated)
    )
    return float(p @ np.log(p / q))
