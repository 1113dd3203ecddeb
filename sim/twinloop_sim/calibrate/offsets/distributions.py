"""Distributions as quantiles, and how far apart two are."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from twinloop_sim.arrays import Floats

# The middles of a hundred equal shares, so that every quantile has the same weight.
LEVELS = (np.arange(100) + 0.5) / 100
# The bins on which densities are compared. More follow a narrow kernel better, and take longer.
_BINS = 200
# The share of each density that is spread evenly, to keep the divergence finite.
_UNIFORM_SHARE = 1e-3
# The bins reach this many bandwidths beyond the data, which holds nearly all of a Gaussian kernel.
_MARGIN_BANDWIDTHS = 3
# The narrowest kernel, so that a distribution with no spread is smoothed too.
_LEAST_BANDWIDTH_BINS = 0.5


def quantiles(samples: Floats) -> Floats:
    """The quantiles of the samples at each of ``LEVELS``."""
    return np.quantile(samples, LEVELS)


def wasserstein(first: Floats, second: Floats) -> float:
    """The Wasserstein distance between two rows of quantiles, or its mean over several pairs.

    >>> wasserstein(np.array([1.0, 2.0]), np.array([2.0, 5.0]))
    2.0
    """
    return float(np.abs(first - second).mean())


def _silverman_bandwidth(values: Floats) -> float:
    """Silverman's rule of thumb: 0.9 min(deviation, interquartile range / 1.34) n^(-1/5)."""
    low, high = np.percentile(values, [25, 75])
    spread = values.std()
    if high > low:
        spread = min(spread, (high - low) / 1.34)
    return 0.9 * spread * len(values) ** -0.2


def _density(values: Floats, edges: Floats, bandwidth_bins: float) -> Floats:
    """A kernel density estimate, as the probability of each bin. None is zero."""
    counts, _ = np.histogram(values, edges)
    smoothed = gaussian_filter1d(counts / len(values), bandwidth_bins)
    return (1 - _UNIFORM_SHARE) * smoothed + _UNIFORM_SHARE / _BINS


def kl_divergence(real: Floats, simulated: Floats) -> float:
    """The Kullback-Leibler divergence of ``real`` from ``simulated`` (the paper's equation 1).

    It is taken between kernel density estimates that share Silverman's bandwidth for ``real``.

    >>> kl_divergence(LEVELS, LEVELS)
    0.0
    """
    bandwidth = _silverman_bandwidth(real)
    both = np.concatenate([real, simulated])
    if not np.ptp(both):
        return 0.0
    margin = _MARGIN_BANDWIDTHS * bandwidth
    edges = np.linspace(both.min() - margin, both.max() + margin, _BINS + 1)
    bandwidth_bins = max(bandwidth / (edges[1] - edges[0]), _LEAST_BANDWIDTH_BINS)
    real_density = _density(real, edges, bandwidth_bins)
    simulated_density = _density(simulated, edges, bandwidth_bins)
    return float(real_density @ np.log(real_density / simulated_density))
