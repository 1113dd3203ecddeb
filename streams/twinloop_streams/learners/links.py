"""The loss of each device's link, from its signal level and its delivery together.

A level is seen only on frames that arrived, which flatters a weak link. With log-normal fading,
the mean of those frames is that of a truncated normal, and their share is its upper tail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from twinloop_sim.arrays import Bools, Floats
from twinloop_streams.learners.protocol import Saved

PRIOR_VARIANCE_DB2 = 15.0**2  # of a link's loss: wide, so that its first window decides
_DRIFT_DB2 = 0.02  # for each window; more would follow a slow change sooner, and be noisier
_LEVEL_ERROR_DB = 1.0  # what no averaging within a window removes
_SURVIVAL_ERROR = 0.08  # of the twin's account of collisions and interference
_AT_FLOOR_DB = 0.5  # a mean level this near to the receiver's floor is only an upper bound
# The grids that a posterior is summed over, in standard deviations: one to find it, one to refine.
_MOST_FROM_DELIVERY = 3.0  # of log-likelihood, against a level: odds of twenty to one
_COARSE = np.linspace(-6, 6, 97)
_FINE = np.linspace(-4, 4, 33)
_LEAST_PEERS = 3  # with a level, for their spread to say anything about a device without one
_PEER_ERROR_DB2 = 2.0**2  # added to that spread, since a few peers may agree by chance

_PRIOR_FADING_DB = 3.0  # assumed until levels have been seen
_PRIOR_FADING_PAIRS = 5  # of levels, that the assumption counts as
_FADE = 0.98  # for each window: a memory of about 50, since fading changes slowly
# The bounds keep a stuck or a wild receiver from making the likelihood too sharp or too flat.
_LEAST_FADING_DB = 1.0
_MOST_FADING_DB = 12.0


@dataclass(frozen=True)
class LinkEvidence:
    """One window, with a value for each device. Levels are relative to the weakest receivable."""

    level_db: Floats  # NaN if there is none
    levels: Floats  # the samples behind it
    floor_db: Floats  # the receiver reports nothing lower
    trials: Floats  # transmissions where the device counts them, or else packets
    successes: Floats
    attempts: Floats  # that a trial may take
    survival: Floats  # the chance that an attempt which is strong enough gets through


def _inverse_mills_ratio(z: Floats) -> Floats:
    """The standard normal density over its distribution function."""
    return np.exp(-(z**2) / 2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))


def expected_level_db(margin_db: Floats, fading_db: float) -> Floats:
    """The mean level of the frames that arrive, above the weakest receivable level.

    A strong link shows its true margin, and a weak one looks better than it is:

    >>> expected_level_db(np.array([20.0, 0.0, -5.0]), fading_db=3.0).round(1).tolist()
    [20.0, 2.4, 1.2]
    """
    return margin_db + fading_db * _inverse_mills_ratio(margin_db / fading_db)


def _level_log_likelihood(margin_db: Floats, seen: LinkEvidence, fading_db: float) -> Floats:
    """How well each margin, in a row for each device, explains the device's mean level."""
    level_db = seen.level_db[:, None]
    samples = np.maximum(seen.levels[:, None], 1)
    error_db = np.sqrt(_LEVEL_ERROR_DB**2 + fading_db**2 / samples)
    z = (level_db - expected_level_db(margin_db, fading_db)) / error_db
    is_at_floor = level_db <= seen.floor_db[:, None] + _AT_FLOOR_DB
    return np.nan_to_num(np.where(is_at_floor, log_ndtr(z), -(z**2) / 2))


def _delivery_log_likelihood(margin_db: Floats, seen: LinkEvidence, fading_db: float) -> Floats:
    """How well each margin, in a row for each device, explains the device's delivery."""
    trials = seen.trials[:, None]
    observed = np.clip(seen.successes[:, None] / np.maximum(trials, 1), 0, 1)
    per_attempt = seen.survival[:, None] * ndtr(margin_db / fading_db)
    expected = 1 - (1 - per_attempt) ** seen.attempts[:, None]
    # The arcsine gives a share the same sampling variance, 1 / 4n, wherever it lies.
    miss = np.arcsin(np.sqrt(observed)) - np.arcsin(np.sqrt(expected))
    variance = 0.25 / np.maximum(trials, 1e-9) + _SURVIVAL_ERROR**2
    return -(miss**2) / 2 / variance


def update_margins(
    margin_db: Floats, variance_db2: Floats, seen: LinkEvidence, fading_db: float
) -> tuple[Floats, Floats]:
    """Make one step of an assumed-density filter. Returns the new means and variances.

    :param margin_db: how far each device's mean level is believed to be above the weakest
        receivable
    :param variance_db2: the variance of that belief
    """
    prior_mean = margin_db[:, None]
    prior_variance = np.minimum(variance_db2 + _DRIFT_DB2, PRIOR_VARIANCE_DB2)[:, None]
    mean, variance = prior_mean, prior_variance
    for steps in (_COARSE, _FINE):
        grid = mean + np.sqrt(variance) * steps
        by_level = _level_log_likelihood(grid, seen, fading_db)
        by_delivery = _delivery_log_likelihood(grid, seen, fading_db)
        # Where there is a level, a loss that it does not explain has some other cause.
        least = by_delivery.max(axis=1, keepdims=True) - _MOST_FROM_DELIVERY
        by_delivery = np.where(
            seen.levels[:, None] > 0, np.logaddexp(by_delivery, least), by_delivery
        )
        log_weight = by_level + by_delivery - (grid - prior_mean) ** 2 / 2 / prior_variance
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        # A grid cannot show a posterior that is narrower than its own spacing.
        least_variance = variance * (steps[1] - steps[0]) ** 2
        mean = (weight * grid).sum(axis=1, keepdims=True)
        variance = (weight * (grid - mean) ** 2).sum(axis=1, keepdims=True)
        variance = np.maximum(variance, least_variance)
    return mean[:, 0], variance[:, 0]


def like_the_others(margin_db: Floats, guess_db: Floats, unheard: Bools) -> tuple[Floats, float]:
    """The prior means and variance of the margins of the devices that have no level yet.

    They are taken to depart from our guess as the other devices do.

    :param guess_db: each device's margin as it was believed before this window
    :param unheard: which devices have no level
    """
    departures_db = (margin_db - guess_db)[~unheard]
    if len(departures_db) < _LEAST_PEERS:
        return margin_db[unheard], PRIOR_VARIANCE_DB2
    variance_db2 = float(departures_db.var(ddof=1)) + _PEER_ERROR_DB2
    return guess_db[unheard] + departures_db.mean(), variance_db2


class Fading(Saved, omit_defaults=True):
    """The fleet's fading, from the spread between successive levels, undoing the truncation."""

    squares_db2: float = 0.0
    weight: float = 0.0

    def predict(self) -> float:
        """The standard deviation of the fading, in decibels."""
        squares_db2 = self.squares_db2 + _PRIOR_FADING_PAIRS * _PRIOR_FADING_DB**2
        variance_db2 = squares_db2 / (self.weight + _PRIOR_FADING_PAIRS)
        return min(max(variance_db2**0.5, _LEAST_FADING_DB), _MOST_FADING_DB)

    def learn(self, squares_db2: Floats, pairs: Floats, margin_db: Floats) -> None:
        """Take one window, with a value for each device.

        :param squares_db2: the sum of half the squared differences between successive levels
        :param pairs: how many differences are in that sum
        """
        z = np.maximum(margin_db / self.predict(), -1.0)
        ratio = _inverse_mills_ratio(z)
        variance_share = 1 - ratio * (ratio + z)  # that a normal keeps when it is truncated
        self.squares_db2 = _FADE * self.squares_db2 + float(squares_db2.sum())
        self.weight = _FADE * self.weight + float(pairs @ variance_share)
