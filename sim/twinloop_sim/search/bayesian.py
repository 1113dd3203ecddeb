"""What the two online searches share: a surrogate, and how they open."""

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

DEFAULT_BUDGET = 50


class BayesianSearch(Search):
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
        """``start_with`` is tried first. After a recalibration the old KPIs are stale, but an
        earlier search's best configurations are still the places to look."""
        super().__init__(space, criteria, seed=seed)
        self._surrogate, self._make_surrogate = load_surrogate(surrogate)
        self._libraries = ThreadpoolController()
        points = space.points
        targets = qmc.LatinHypercube(points.shape[1], seed=self._random).random(points.shape[1] + 3)
        self._opening = [i for config in start_with if (i := space.find(config)) is not None]
        self._opening += [int(((points - target) ** 2).sum(axis=1).argmin()) for target in targets]
        self._prepare()

    def plan(self, budget: int | None) -> int:
        return super().plan(budget or DEFAULT_BUDGET)

    def _details(self) -> dict[str, Any]:
        return {"surrogate": self._surrogate}

    def _new_model(self, name: str) -> KpiModel:
        surrogate = self._make_surrogate(self._space.points.shape[1])
        return KpiModel(surrogate, is_percentage=name.endswith("_pct"))

    def _on_one_thread(self) -> AbstractContextManager[Any]:
        """Threads only slow matrices this small."""
        return self._libraries.limit(limits=1)

    def _sample(self, count: int) -> Ints:
        return self._random.choice(len(self._space), min(count, len(self._space)), replace=False)

    def _propose(self, count: int) -> list[int]:
        self._opening = [index for index in dict.fromkeys(self._opening) if self._untried[index]]
        if self._opening or not self._indices:
            return self._opening[:count] or self._at_random(count)
        with self._on_one_thread():
            return self._most_promising()[:count].tolist()

    @abstractmethod
    def _prepare(self) -> None:
        """Set up the models."""

    @abstractmethod
    def _most_promising(self) -> Ints:
        """Untried rows of the space, the best to try first."""
