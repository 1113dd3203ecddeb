"""What the two online searches share: a surrogate, and the configurations tried first."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

from scipy.stats import qmc
from threadpoolctl import ThreadpoolController

from twinloop_sim.arrays import Ints
from twinloop_sim.search.base import Search
from twinloop_sim.search.kpi_model import KpiModel
from twinloop_sim.search.space import Space
from twinloop_sim.search.surrogates import load_surrogate
from twinloop_sim.search.topsis import Criteria

DEFAULT_BUDGET = 50  # evaluations; it trades how near the optimum a search ends against its time
# The initial design has a point for each parameter, and this many more. More points give a better
# first model, and leave less of the budget to be guided by it.
_EXTRA_INITIAL_POINTS = 3


class BayesianSearch(Search):
    """A search that tries an initial design, and then whatever its models find most promising.

    :param surrogate: the name of the Gaussian-process library, as for ``load_surrogate``.
    :param start_with: configurations to try first. After a recalibration the old KPIs are stale,
        but an earlier search's best configurations are still the places to look.
    """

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
        super().__init__(space, criteria, seed=seed)
        self._surrogate_name, self._make_surrogate = load_surrogate(surrogate)
        self._thread_pools = ThreadpoolController()
        given = [space.find(config) for config in start_with]
        self._initial_design = [index for index in given if index is not None]
        self._initial_design += self._latin_hypercube()
        self._prepare()

    def _latin_hypercube(self) -> list[int]:
        """The rows of the space that are nearest to the points of a Latin hypercube."""
        points = self._space.points
        dimensions = points.shape[1]
        sampler = qmc.LatinHypercube(dimensions, seed=self._random)
        targets = sampler.random(dimensions + _EXTRA_INITIAL_POINTS)
        return [int(((points - target) ** 2).sum(axis=1).argmin()) for target in targets]

    def plan(self, budget: int | None) -> int:
        return super().plan(budget or DEFAULT_BUDGET)

    def _details(self) -> dict[str, Any]:
        return {"surrogate": self._surrogate_name}

    def _new_model(self, name: str) -> KpiModel:
        surrogate = self._make_surrogate(self._space.points.shape[1])
        return KpiModel(surrogate, is_percentage=name.endswith("_pct"))

    def _on_one_thread(self) -> AbstractContextManager[Any]:
        """Keep linear algebra on one thread, because more only slow matrices this small."""
        return self._thread_pools.limit(limits=1)

    def _sample(self, count: int) -> Ints:
        """Draw up to ``count`` rows of the space, whether tried or not."""
        return self._random.choice(len(self._space), min(count, len(self._space)), replace=False)

    def _propose(self, count: int) -> list[int]:
        distinct = dict.fromkeys(self._initial_design)
        self._initial_design = [index for index in distinct if self._untried[index]]
        if self._initial_design:
            return self._initial_design[:count]
        if not self._told_indices:  # there is nothing to fit a model to yet
            return self._at_random(count)
        with self._on_one_thread():
            return self._most_promising()[:count].tolist()

    @abstractmethod
    def _prepare(self) -> None:
        """Set up the models."""

    @abstractmethod
    def _most_promising(self) -> Ints:
        """Untried rows of the space, the best to try first."""
