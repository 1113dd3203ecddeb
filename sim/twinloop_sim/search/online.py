"""Online COSIMIA with a Gaussian process for each KPI.

A TOPSIS score shifts with the set that it is normalised over, and has a cliff at each goal, so it
is a poor thing to fit. The KPIs are smooth. We model each, push samples through the score, and
try the configuration with the greatest expected improvement.
"""

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.search.bayesian import BayesianSearch

# These sizes are judgements. Each trades the quality of a proposal against the time that it takes.
_REFERENCE_POINTS = 1_000  # the sample of the space over which the score is normalised
_FRESH_CANDIDATES = 1_000  # drawn at random for each proposal
_KEPT_CANDIDATES = 300  # the most promising, which are considered again next time
_LEADERS = 3  # of the best tried and of the most promising, whose neighbours are candidates
_DRAWS = 64  # of each candidate's KPIs; a power of two, as a Sobol sequence needs
_TIE_BREAK = 1e-12  # so small that it only orders candidates with no expected improvement


class Online(BayesianSearch):
    """Tries the configuration with the greatest expected improvement in merit."""

    method = "online"

    def _prepare(self) -> None:
        self._models = [self._new_model(name) for name in self._criteria.names]
        self._reference = self._sample(_REFERENCE_POINTS)
        self._promising: Ints = np.zeros(0, dtype=int)
        self._estimates: Floats | None = None
        self._evaluations_fitted = 0

    def _draw(self, indices: Ints, normals: Floats) -> Floats:
        """Sample the models, giving an array by draw, configuration and KPI.

        :param normals: standard normal deviates, by draw and KPI.
        """
        points = self._space.points[indices]
        pairs = zip(self._models, normals.T, strict=True)
        return np.stack([model.draw(points, column) for model, column in pairs], axis=-1)

    def _estimated(self) -> Floats:
        evaluations = len(self._told_indices)
        if self._estimates is None or self._evaluations_fitted != evaluations:
            with self._on_one_thread():
                self._estimates = self._fit_and_estimate()
            self._evaluations_fitted = evaluations
        return self._estimates

    def _fit_and_estimate(self) -> Floats:
        """Refit the models. Return the observed KPIs, then those predicted for the reference."""
        observed = self._observed()
        for model, values in zip(self._models, observed.T, strict=True):
            model.fit(self._space.points[self._told_indices], values)
        untried = self._reference[self._untried[self._reference]]
        if not len(untried):
            return observed
        (medians,) = self._draw(untried, np.zeros((1, len(self._models))))
        return np.vstack([observed, medians])

    def _candidates(self, merit: Floats) -> Ints:
        """The untried rows worth scoring: random ones, promising ones, and leaders' neighbours.

        :param merit: of each evaluation so far.
        """
        best_tried = [self._told_indices[place] for place in np.argsort(-merit)[:_LEADERS]]
        leaders = [*best_tried, *self._promising[:_LEADERS]]
        neighbours = [self._space.neighbours(index) for index in leaders]
        fresh = self._sample(_FRESH_CANDIDATES)
        pool = np.unique(np.concatenate([fresh, self._promising, *neighbours]))
        # The whole pool may have been tried, so add one row that has not.
        return np.union1d(pool[self._untried[pool]], self._at_random(1))

    def _most_promising(self) -> Ints:
        scale = self.scale()  # this also brings the models up to date
        merit = scale.merit(self._observed())
        candidates = self._candidates(merit)
        uniform = qmc.Sobol(len(self._models), seed=self._random).random(_DRAWS)
        drawn_merit = scale.merit(self._draw(candidates, ndtri(uniform)))
        expected_improvement = np.maximum(drawn_merit - merit.max(), 0.0).mean(axis=0)
        # Where no draw improves, the best draw still tells the candidates apart.
        acquisition = expected_improvement + _TIE_BREAK * drawn_merit.max(axis=0)
        self._promising = candidates[np.argsort(-acquisition)[:_KEPT_CANDIDATES]]
        return self._promising
