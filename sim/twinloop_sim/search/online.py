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

_REFERENCE_POINTS = 1_000  # the sample of the space over which the score is normalised
_FRESH_CANDIDATES = 1_000
_KEPT_CANDIDATES = 300
_DRAWS = 64


class Online(BayesianSearch):
    method = "online"

    def _prepare(self) -> None:
        self._models = [self._new_model(name) for name in self._criteria.names]
        self._reference = self._sample(_REFERENCE_POINTS)
        self._promising: Ints = np.zeros(0, dtype=int)
        self._fitted: tuple[int, Floats] | None = None

    def _draw(self, indices: Ints, normals: Floats) -> Floats:
        points = self._space.points[indices]
        pairs = zip(self._models, normals.T, strict=True)
        return np.stack([model.draw(points, column) for model, column in pairs], axis=-1)

    def _believed(self) -> Floats:
        if self._fitted is None or self._fitted[0] != len(self._indices):
            observed = self._observed()
            with self._on_one_thread():
                for model, values in zip(self._models, observed.T, strict=True):
                    model.fit(self._space.points[self._indices], values)
                unseen = self._reference[self._untried[self._reference]]
                if len(unseen):
                    (expected,) = self._draw(unseen, np.zeros((1, len(self._models))))
                    observed = np.vstack([observed, expected])
            self._fitted = len(self._indices), observed
        return self._fitted[1]

    def _candidates(self, merit: Floats) -> Ints:
        leaders = [self._indices[place] for place in np.argsort(-merit)[:3]]
        near = [self._space.neighbours(index) for index in [*leaders, *self._promising[:3]]]
        pool = np.unique(np.concatenate([self._sample(_FRESH_CANDIDATES), self._promising, *near]))
        return np.union1d(pool[self._untried[pool]], self._at_random(1))

    def _most_promising(self) -> Ints:
        scale = self.scale()
        merit = scale.merit(self._observed())
        candidates = self._candidates(merit)
        uniform = qmc.Sobol(len(self._models), seed=self._random).random(_DRAWS)
        draws = scale.merit(self._draw(candidates, ndtri(uniform)))
        # Where no draw improves, the best draw still tells the candidates apart.
        gain = np.maximum(draws - merit.max(), 0.0).mean(axis=0) + 1e-12 * draws.max(axis=0)
        self._promising = candidates[np.argsort(-gain)[:_KEPT_CANDIDATES]]
        return self._promising
