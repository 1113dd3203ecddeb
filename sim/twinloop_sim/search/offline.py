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

_REGRESSORS = 6  # how many ``_regressors`` returns; each one's choice costs an evaluation
_NEIGHBOURS = 5  # scikit-learn's default


def _regressors(seed: int, samples: int) -> dict[str, Any]:
    return {
        "gradient_boosting": GradientBoostingRegressor(random_state=seed),
        "extra_trees": ExtraTreesRegressor(random_state=seed),
        "random_forest": RandomForestRegressor(random_state=seed),
        "nearest_neighbours": KNeighborsRegressor(min(_NEIGHBOURS, samples)),
        "support_vector": SVR(),
        "linear": LinearRegression(),
    }


def _coarse_grid(space: Space, granularity: int) -> Ints:
    """The rows of the space that lie on a coarse grid.

    The grid has ``granularity`` evenly spaced values of each parameter, from the first to the last.
    Of many numbers of gateways, it has every second one.
    """
    on_grid = np.ones(len(space), dtype=bool)
    for column, (name, options) in enumerate(space.values.items()):
        if name == "gateways" and len(options) > 2 * granularity:
            places = np.arange(0, len(options), 2.0)
        else:
            evenly_spaced = np.linspace(0, len(options) - 1, min(granularity, len(options)))
            places = np.floor(evenly_spaced + 0.5)  # halves round up, and not to even
        on_grid &= np.isin(space.rows[:, column], places)
    return np.flatnonzero(on_grid)


class Offline(Search):
    """Evaluates a coarse grid, and then the configuration that each regressor predicts is best."""

    method = "offline"

    def __init__(
        self, space: Space, criteria: Criteria, *, seed: int = 0, granularity: int = 3
    ) -> None:
        super().__init__(space, criteria, seed=seed)
        if granularity < 2:
            raise InputError(f"the granularity must be at least 2, not {granularity}")
        self._sample = _coarse_grid(space, granularity)
        if len(self._sample) < min(len(space), _REGRESSORS):  # a table need not hold a grid
            grid_size = granularity ** len(space.values)
            self._sample = np.array(self._at_random(min(len(space), grid_size)))
        self._predicted_best: dict[str, int] = {}  # a row of the space, by regressor

    def plan(self, budget: int | None) -> int:
        """Fit the grid to a budget, and return how many evaluations there will be at most.

        A budget too small for the grid gets a random part of it. That leaves room to check the
        regressors' choices, but takes at least half of the budget.
        """
        if budget is not None and budget < len(self._sample) + _REGRESSORS:
            for_grid = max(budget - _REGRESSORS, (budget + 1) // 2)
            size = min(for_grid, len(self._sample))
            self._sample = self._random.choice(self._sample, size, replace=False)
        return min(len(self._sample) + _REGRESSORS, super().plan(budget))

    def _predict_best(self) -> dict[str, int]:
        """Fit each regressor to the scores so far, and find the row that it scores highest."""
        points = self._space.points
        scores = self.scale().paper_score(self._observed())
        standardised = (scores - scores.mean()) / (scores.std() or 1.0)
        seed = int(self._random.integers(2**31))
        best = {}
        for name, regressor in _regressors(seed, len(scores)).items():
            regressor.fit(points[self._told_indices], standardised)
            best[name] = int(regressor.predict(points).argmax())
        return best

    def _propose(self, count: int) -> list[int]:
        unsampled = self._sample[self._untried[self._sample]].tolist()
        if unsampled:
            return unsampled[:count]
        if not self._predicted_best and self._whole_sample_is_told():
            self._predicted_best = self._predict_best()
        choices = dict.fromkeys(self._predicted_best.values())
        unchecked = [index for index in choices if self._untried[index]]
        return unchecked[:count]

    def _whole_sample_is_told(self) -> bool:
        return set(self._sample.tolist()) <= set(self._told_indices)

    def _details(self) -> dict[str, Any]:
        if not self._predicted_best:
            self._predicted_best = self._predict_best()
        checked = dict(zip(self._told_indices, self._told_kpis, strict=True))
        return {
            "regressors": {
                name: {"config": self._space.config(index), "kpis": checked.get(index)}
                for name, index in self._predicted_best.items()
            }
        }
