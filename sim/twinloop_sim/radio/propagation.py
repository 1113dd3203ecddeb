"""Path loss between two points."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats

# The path-loss exponent of each environment. They are starting points, which calibration replaces.
EXPONENTS = {"indoor": 3.5, "urban": 3.3, "suburban": 3.0, "rural": 2.8}
# The size of the table that fading is drawn from. It trades the depth of the tails against memory.
_QUANTILE_COUNT = 8_192
_NORMAL_QUANTILES = ndtri((np.arange(_QUANTILE_COUNT) + 0.5) / _QUANTILE_COUNT)


def distances_m(senders_m: Floats, receivers_m: Floats) -> Floats:
    """The distance from each sender (rows) to each receiver (columns)."""
    squares = sum(np.subtract.outer(senders_m[:, i], receivers_m[:, i]) ** 2 for i in range(3))
    return np.sqrt(squares)


@dataclass(frozen=True)
class LogDistance:
    """Path loss that grows by ``10 * exponent`` dB with each tenfold distance.

    >>> LogDistance(exponent=3, reference_loss_db=40).at_distance_db(np.array([1, 100])).tolist()
    [40.0, 100.0]
    """

    exponent: float
    reference_loss_db: float  # at 1 m, and nearer
    shadowing_db: float = 0.0  # standard deviation of each link's fixed departure from the mean

    def at_distance_db(self, distance_m: Floats) -> Floats:
        """The mean loss at each distance."""
        return self.reference_loss_db + 10 * self.exponent * np.log10(np.maximum(distance_m, 1.0))

    def mean_loss_db(self, senders_m: Floats, receivers_m: Floats) -> Floats:
        """The mean loss from each sender (rows) to each receiver (columns)."""
        return self.at_distance_db(distances_m(senders_m, receivers_m))

    def of_links_db(self, links_m: Floats) -> Floats:
        """The mean loss of each link, given as six coordinates: its start, then its end."""
        return self.at_distance_db(np.linalg.norm(links_m[:, 3:] - links_m[:, :3], axis=1))

    @property
    def fading_shape(self) -> Floats:
        """Evenly spaced quantiles of the gain by fading, in standard deviations of decibels."""
        return _NORMAL_QUANTILES

    def shadowed_db(self, mean_db: Floats, random: np.random.Generator) -> Floats:
        """Add a random draw of shadowing to each link's mean loss."""
        if not self.shadowing_db:
            return mean_db
        return mean_db + random.normal(0.0, self.shadowing_db, mean_db.shape)
