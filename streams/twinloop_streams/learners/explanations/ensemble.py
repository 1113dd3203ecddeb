"""A set of values for the unknowns that between them span what the evidence allows.

It is an iterative ensemble smoother (Chen and Oliver, 2012). Each member starts from its own draw
of the prior, and is fitted to its own noisy copy of all the evidence so far, by damped Gauss-Newton
steps. The slopes come from the members' simulations. Because the evidence is never counted twice,
the members stay as far apart as the simulator's own error leaves room for.
"""

import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.protocol import Saved

MEMBERS = 24
# The slopes are shared, and may be far too flat for one member, which then overshoots. So each has
# its own share of a full step, which falls when it turns back, and rises when it does not.
_FIRST_DAMPING, _DAMPINGS = 0.5, (0.08, 0.8)
_ON_TURNING, _ON_GOING_ON = 0.6, 1.25
_LONGEST_STEP = 0.8  # in standard deviations of the prior
_FARTHEST = 4.0
_RIDGE = 0.05  # added to each unknown's variance, so that noise gives a still one no slope
_HUBER = 2.5  # standard deviations, beyond which a misfit counts only linearly
_MISFIT_GAIN = 0.5
_STRAY_FACTOR = 4.0  # of the median misfit, beyond which a member starts again near a good one


@dataclass(frozen=True)
class Comparison:
    """Statistics of the evidence, beside what each member makes of them."""

    keys: list[str]
    observed: Floats
    noise: Floats
    simulated: Floats  # a row for each member
    slopes: Floats  # a row for each statistic, and a column for each unknown


@cache
def prior_draws(unknowns: int) -> Floats:
    """A Latin hypercube, in pairs of opposite sign."""
    random = np.random.default_rng(0)
    half = MEMBERS // 2
    sizes = ndtri(0.5 + (np.arange(half) + 0.5) / MEMBERS)
    first = np.column_stack(
        [random.permutation(sizes) * random.choice([-1, 1], half) for _ in range(unknowns)]
    )
    return np.vstack([first, -first])


def _own_noise(keys: list[str]) -> Floats:
    """Each member's fixed error on each statistic, in standard deviations."""
    scores = ndtri((np.arange(MEMBERS) + 0.5) / MEMBERS)
    randoms = (np.random.default_rng(zlib.crc32(key.encode())) for key in keys)
    return np.column_stack([random.permutation(scores) for random in randoms])


def slopes_of(values: Floats, simulated: Floats) -> Floats:
    """How each statistic follows each unknown, by ridge regression over the members."""
    apart = values - values.mean(axis=0)
    squares = apart.T @ apart + _RIDGE * MEMBERS * np.eye(values.shape[1])
    return np.linalg.solve(squares, apart.T @ (simulated - simulated.mean(axis=0))).T


def _robust_squares(scores: Floats) -> Floats:
    size = np.abs(scores)
    return np.where(size < _HUBER, size**2, _HUBER * (2 * size - _HUBER))


class Ensemble(Saved, omit_defaults=True):
    """Before it has learned, its members are draws from the prior."""

    values: list[list[float]] = []
    misfits: list[float] = []  # each member's mean square miss lately, in standard deviations
    steps: int = 0
    dampings: list[float] = []
    last_steps: list[list[float]] = []

    def predict(self, unknowns: int) -> Floats:
        """A row for each member. An unknown that was added since it was saved has its prior."""
        values = prior_draws(unknowns).copy()
        if self.values:
            values[:, : len(self.values[0])] = self.values
        return values

    def weights(self) -> Floats:
        """How much each member counts.

        Members that fit like the rest count alike, since each is a fair draw from the posterior.
        One that fits worse than its own noisy copy of the evidence can account for counts less.
        """
        if not self.misfits:
            return np.full(MEMBERS, 1 / MEMBERS)
        misfits = np.array(self.misfits)
        usual = max(float(np.median(misfits)), 1.0)
        weights = np.exp(-2 * np.maximum(misfits / usual - 1.5, 0.0))
        return weights / weights.sum()

    def _adapt_dampings(self, steps: Floats, curvature: Floats) -> Floats:
        dampings = np.full(MEMBERS, _FIRST_DAMPING)
        if np.shape(self.last_steps) == steps.shape:
            goes_on = (steps @ curvature * self.last_steps).sum(axis=1) > 0
            factors = np.where(goes_on, _ON_GOING_ON, _ON_TURNING)
            dampings = np.clip(factors * self.dampings, *_DAMPINGS)
        self.dampings, self.last_steps = dampings.round(3).tolist(), steps.round(3).tolist()
        return dampings

    def learn(self, comparison: Comparison) -> None:
        """Move each member one step toward the evidence."""
        unknowns = comparison.slopes.shape[1]
        values, prior = self.predict(unknowns), prior_draws(unknowns)
        scores = (comparison.observed - comparison.simulated) / comparison.noise
        misfits = _robust_squares(scores).mean(axis=1)
        if self.misfits:
            misfits += (1 - _MISFIT_GAIN) * (self.misfits - misfits)

        # A statistic that all members miss by far is one that the model cannot give.
        trust = np.minimum(_HUBER / np.maximum(np.abs(np.median(scores, axis=0)), 1e-9), 1.0)
        slopes = comparison.slopes / comparison.noise[:, None]
        pull = ((scores + _own_noise(comparison.keys)) * trust) @ slopes - (values - prior)
        curvature = np.eye(unknowns) + slopes.T @ (trust[:, None] * slopes)
        steps = np.linalg.solve(curvature, pull.T).T
        steps *= self._adapt_dampings(steps, curvature)[:, None]
        steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / _LONGEST_STEP, 1.0)
        values = np.clip(values + steps, -_FARTHEST, _FARTHEST)

        best_first = np.argsort(misfits)
        for rank, stray in enumerate(np.flatnonzero(misfits > _STRAY_FACTOR * np.median(misfits))):
            values[stray] = (values[stray] + 2 * values[best_first[rank]]) / 3
        self.values, self.misfits = values.round(4).tolist(), misfits.round(4).tolist()
        self.steps += 1
