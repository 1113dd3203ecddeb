"""The loss of each device's link, from its signal level and its delivery together.

A level is seen only on frames that arrived, which flatters a weak link. With log-normal fading,
the mean of those frames is that of a truncated normal, and their share is its upper tail.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr

from twinloop_sim.arrays import Bools, Floats
from twinloop_streams.learners.protocol import Saved

PRIOR_VARIANCE_DB2 = 15.0**2
_PRIOR_FADING_DB = 3.0
_FADE = 0.98  # for each window
_DRIFT_DB2 = 0.02  # for each window
_LEVEL_ERROR_DB = 1.0  # what no averaging within a window removes
_SURVIVAL_ERROR = 0.08  # of the twin's account of collisions and interference
_COARSE = np.linspace(-6, 6, 97)  # standard deviations
_FINE = np.linspace(-4, 4, 33)


@dataclass(frozen=True)
class LinkEvidence:
    """One window, with a value for each device. Levels are relative to the weakest receivable."""

    level_db: Floats  # NaN if there is none
    levels: Floats
    floor_db: Floats  # the receiver reports nothing lower
    trials: Floats
    successes: Floats
    attempts: Floats  # that a trial may take
    survival: Floats  # the chance that an attempt which is strong enough gets through


def _mills(z: Floats) -> Floats:
    return np.exp(-(z**2) / 2 - 0.5 * np.log(2 * np.pi) - log_ndtr(z))


def expected_level_db(margin_db: Floats, fading_db: float) -> Floats:
    return margin_db + fading_db * _mills(margin_db / fading_db)


def _log_likelihood(margin_db: Floats, seen: LinkEvidence, fading_db: float) -> Floats:
    level_db, levels, floor_db, trials, successes, attempts, survival = (
        column[:, None] for column in vars(seen).values()
    )
    level_error = np.sqrt(_LEVEL_ERROR_DB**2 + fading_db**2 / np.maximum(levels, 1))
    z = (level_db - expected_level_db(margin_db, fading_db)) / level_error
    by_level = np.where(level_db <= floor_db + 0.5, log_ndtr(z), -(z**2) / 2)

    def delivery(chance: Floats) -> Floats:
        return np.arcsin(np.sqrt(1 - (1 - chance) ** attempts))

    # The arcsine gives a share the same sampling variance, 1 / 4n, wherever it lies.
    observed = np.arcsin(np.sqrt(np.clip(successes / np.maximum(trials, 1), 0, 1)))
    miss = observed - delivery(survival * ndtr(margin_db / fading_db))
    by_delivery = -(miss**2) / 2 / (0.25 / np.maximum(trials, 1e-9) + _SURVIVAL_ERROR**2)
    return np.nan_to_num(by_level) + by_delivery


def update_margins(
    margin_db: Floats, variance_db2: Floats, seen: LinkEvidence, fading_db: float
) -> tuple[Floats, Floats]:
    """One step of an assumed-density filter. Returns the new means and variances."""
    prior_variance = np.minimum(variance_db2 + _DRIFT_DB2, PRIOR_VARIANCE_DB2)[:, None]
    mean, variance = margin_db[:, None], prior_variance
    for steps in (_COARSE, _FINE):
        grid = mean + np.sqrt(variance) * steps
        log_weight = _log_likelihood(grid, seen, fading_db)
        log_weight -= (grid - margin_db[:, None]) ** 2 / 2 / prior_variance
        weight = np.exp(log_weight - log_weight.max(axis=1, keepdims=True))
        weight /= weight.sum(axis=1, keepdims=True)
        spacing = variance * (steps[1] - steps[0]) ** 2
        mean = (weight * grid).sum(axis=1, keepdims=True)
        variance = np.maximum((weight * (grid - mean) ** 2).sum(axis=1, keepdims=True), spacing)
    return mean[:, 0], variance[:, 0]


def like_the_others(margin_db: Floats, guess_db: Floats, unheard: Bools) -> tuple[Floats, float]:
    """The prior for devices with no level yet: they stray from our guess as the rest do."""
    strays_db = (margin_db - guess_db)[~unheard]
    if len(strays_db) < 3:
        return margin_db[unheard], PRIOR_VARIANCE_DB2
    return guess_db[unheard] + strays_db.mean(), float(strays_db.var(ddof=1)) + 4.0


class Fading(Saved, omit_defaults=True):
    """The fleet's fading, from the spread between successive levels, undoing the truncation."""

    squares_db2: float = 0.0
    weight: float = 0.0

    def predict(self) -> float:
        """The standard deviation of the fading, in decibels."""
        variance = (self.squares_db2 + 5 * _PRIOR_FADING_DB**2) / (self.weight + 5)
        return min(max(variance**0.5, 1.0), 12.0)

    def learn(self, squares_db2: Floats, pairs: Floats, margin_db: Floats) -> None:
        z = np.maximum(margin_db / self.predict(), -1.0)
        kept = 1 - _mills(z) * (_mills(z) + z)
        self.squares_db2 = _FADE * self.squares_db2 + float(squares_db2.sum())
        self.weight = _FADE * self.weight + float(pairs @ kept)
