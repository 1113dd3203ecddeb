"""Online COSIMIA with a Gaussian process for each KPI.

A TOPSIS score shifts with the set that it is normalised over, and has a cliff at each goal, so it
is a poor thing to fit. The KPIs are smooth. We model each, push samples through the score, and
try the configuration with the greatest expected improvement.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc
from threadpoolctl import threadpool_limits

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.search.base import Search
from twinloop_sim.search.kpi_model import KpiModel
from twinloop_sim.search.space import Space
from twinloop_sim.search.surrogates import load_surrogate
from twinloop_sim.search.topsis import Criteria, Scale

DEFAULT_BUDGET = 50
_REFERENCE_POINTS = 1_000  # the sample of the space over which the score is normalised
_FRESH_CANDIDATES = 1_000
_KEPT_CANDIDATES = 300
_DRAWS = 64


class Online(Search):
    method = "online"
    batch = 1

    def __init__(
        self,
        space: Space,
        criteria: Criteria,
        *,
        seed: int = 0,
        surrogate: str | None = None,
        start_with: Iterable[Mapping[str, Any]] = (),
    ) -> None:
        """``start_with`` is tried first: today's configuration, or an earlier search's best."""
        super().__init__(space, criteria, seed=seed)
        self._surrogate, make = load_surrogate(surrogate)
        dimensions = space.points.shape[1]
        self._models = [
            KpiModel(make(dimensions), is_percentage=name.endswith("_pct"))
            for name in criteria.names
        ]
        self._opening = [i for config in start_with if (i := space.find(config)) is not None]
        self._opening += self._spread_out(dimensions + 3)
        self._reference = self._sample(_REFERENCE_POINTS)
        self._promising: Ints = np.zeros(0, dtype=int)
        self._fitted: tuple[int, Scale] | None = None

    def plan(self, budget: int | None) -> int:
        return super().plan(budget or DEFAULT_BUDGET)

    def _details(self) -> dict[str, Any]:
        return {"surrogate": self._surrogate}

    def _sample(self, count: int) -> Ints:
        return self._random.choice(len(self._space), min(count, len(self._space)), replace=False)

    def _spread_out(self, count: int) -> list[int]:
        points = self._space.points
        targets = qmc.LatinHypercube(points.shape[1], seed=self._random).random(count)
        return [int(((points - target) ** 2).sum(axis=1).argmin()) for target in targets]

    def _draw(self, indices: Ints, normals: Floats) -> Floats:
        points = self._space.points[indices]
        pairs = zip(self._models, normals.T, strict=True)
        return np.stack([model.draw(points, column) for model, column in pairs], axis=-1)

    def scale(self) -> Scale:
        if self._fitted is None or self._fitted[0] != len(self._indices):
            observed = self._observed()
            with threadpool_limits(1):
                for model, values in zip(self._models, observed.T, strict=True):
                    model.fit(self._space.points[self._indices], values)
                unseen = self._reference[self._untried[self._reference]]
                if len(unseen):
                    (expected,) = self._draw(unseen, np.zeros((1, len(self._models))))
                    observed = np.vstack([observed, expected])
            self._fitted = len(self._indices), Scale.over(observed, self._criteria)
        return self._fitted[1]

    def _candidates(self, merit: Floats) -> Ints:
        leaders = [self._indices[place] for place in np.argsort(-merit)[:3]]
        near = [self._space.neighbours(index) for index in [*leaders, *self._promising[:3]]]
        pool = np.unique(np.concatenate([self._sample(_FRESH_CANDIDATES), self._promising, *near]))
        return np.union1d(pool[self._untried[pool]], self._at_random(1))

    def _propose(self, count: int) -> list[int]:
        self._opening = [index for index in dict.fromkeys(self._opening) if self._untried[index]]
        if self._opening or not self._indices:
            return self._opening[:count] or self._at_random(count)
        scale = self.scale()
        merit = scale.merit(self._observed())
        candidates = self._candidates(merit)
        uniform = qmc.Sobol(len(self._models), seed=self._random).random(_DRAWS)
        with threadpool_limits(1):
            draws = scale.merit(self._draw(candidates, ndtri(uniform)))
        # Where no draw improves, the best draw still tells the candidates apart.
        gain = np.maximum(draws - merit.max(), 0.0).mean(axis=0) + 1e-12 * draws.max(axis=0)
        self._promising = candidates[np.argsort(-gain)[:_KEPT_CANDIDATES]]
        return self._promising[:count].tolist()
