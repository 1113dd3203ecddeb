"""Offline COSIMIA (section 5, Algorithm 2): sample a coarse grid, regress the score, and check."""

from typing import Any

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, GradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR

from twinloop_sim.arrays import Ints
from twinloop_sim.errors import InputError
from twinloop_sim.search.base import Search
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria

_REGRESSORS = 6


def _regressors(seed: int, samples: int) -> dict[str, Any]:
    return {
        "gradient_boosting": GradientBoostingRegressor(random_state=seed),
        "extra_trees": ExtraTreesRegressor(random_state=seed),
        "random_forest": RandomForestRegressor(random_state=seed),
        "nearest_neighbours": KNeighborsRegressor(min(5, samples)),
        "support_vector": SVR(),
        "linear": LinearRegression(),
    }


def _coarse_grid(space: Space, granularity: int) -> Ints:
    """Evenly spaced values from the least to the greatest; of gateways, every second one."""
    on_grid = np.ones(len(space), dtype=bool)
    for column, (name, options) in enumerate(space.values.items()):
        places = np.floor(np.linspace(0, len(options) - 1, min(granularity, len(options))) + 0.5)
        if name == "gateways" and len(options) > 2 * granularity:
            places = np.arange(0, len(options), 2.0)
        on_grid &= np.isin(space.rows[:, column], places)
    return np.flatnonzero(on_grid)


class Offline(Search):
    method = "offline"

    def __init__(
        self, space: Space, criteria: Criteria, *, seed: int = 0, granularity: int = 3
    ) -> None:
        super().__init__(space, criteria, seed=seed)
        if granularity < 2:
            raise InputError(f"the granularity must be at least 2, not {granularity}")
        self._sample = _coarse_grid(space, granularity)
        if len(self._sample) < min(len(space), _REGRESSORS):  # a table need not hold a grid
            self._sample = np.array(
                self._at_random(min(len(space), granularity ** len(space.values)))
            )
        self._winners: dict[str, int] = {}

    def plan(self, budget: int | None) -> int:
        """A budget too small for the grid gets a random part of it."""
        if budget is not None and budget < len(self._sample) + _REGRESSORS:
            size = min(max(budget - _REGRESSORS, (budget + 1) // 2), len(self._sample))
            self._sample = self._random.choice(self._sample, size, replace=False)
        return min(len(self._sample) + _REGRESSORS, super().plan(budget))

    def _infer(self) -> dict[str, int]:
        points, scores = self._space.points, self.scale().paper_score(self._observed())
        scores = (scores - scores.mean()) / (scores.std() or 1.0)
        models = _regressors(int(self._random.integers(2**31)), len(scores))
        return {
            name: int(model.fit(points[self._indices], scores).predict(points).argmax())
            for name, model in models.items()
        }

    def _propose(self, count: int) -> list[int]:
        if unsampled := self._sample[self._untried[self._sample]].tolist():
            return unsampled[:count]
        if not self._winners and set(self._sample.tolist()) <= set(self._indices):
            self._winners = self._infer()
        return [index for index in dict.fromkeys(self._winners.values()) if self._untried[index]][
            :count
        ]

    def _details(self) -> dict[str, Any]:
        if not self._winners:
            self._winners = self._infer()
        checked = dict(zip(self._indices, self._kpis, strict=True))
        return {
            "regressors": {
                name: {"config": self._space.config(index), "kpis": checked.get(index)}
                for name, index in self._winners.items()
            }
        }
