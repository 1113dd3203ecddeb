"""Ask and tell: what every search method has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.kpis import RANKED, Kpis
from twinloop_sim.search.result import SearchResult, Trial, explain
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria, Scale

Evaluate = Callable[[Sequence[dict[str, Any]]], Sequence[Kpis]]
Progress = Callable[[int, int], None]  # evaluations done, and planned


class Search(ABC):
    """Ask for configurations, evaluate them in any way, and tell their KPIs."""

    method: ClassVar[str]
    batch: ClassVar[int] = 256  # how many it can propose before it needs their KPIs

    def __init__(self, space: Space, criteria: Criteria, *, seed: int = 0) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        self._space, self._criteria = space, criteria
        self._random = np.random.default_rng(seed)
        self._untried: Bools = np.ones(len(space), dtype=bool)
        self._indices: list[int] = []
        self._kpis: list[Kpis] = []

    def ask(self, count: int = 1) -> list[dict[str, Any]]:
        """Up to ``count`` new configurations. An empty list means that none is left to try."""
        count = min(count, int(self._untried.sum()))
        indices = self._propose(count) if count > 0 else []
        self._untried[indices] = False
        return [self._space.config(index) for index in indices]

    def tell(self, config: Mapping[str, Any], kpis: Mapping[str, float | None]) -> None:
        """Record an evaluation, asked for or not. Repeats are averaged, and None is missing."""
        index = self._space.find(config)
        if index is None:
            raise InputError(f"{dict(config)} is not among the configurations being searched")
        self._untried[index] = False
        self._indices.append(index)
        self._kpis.append(dict(kpis))

    def result(self) -> SearchResult:
        if not self._indices:
            raise InputError("there is no result before the first evaluation")
        self._check_names()
        trials = [
            Trial(self._space.config(index), kpis)
            for index, kpis in zip(self._indices, self._kpis, strict=True)
        ]
        return explain(
            trials, self._indices, self.scale(), self._believed(), self.method, self._details()
        )

    def _check_names(self) -> None:
        """A misspelt KPI would count as missing everywhere. Of the usual four, one is enough."""
        told, wanted = {name for kpis in self._kpis for name in kpis}, self._criteria.names
        for name in wanted:
            if told and name not in told and (name not in RANKED or told.isdisjoint(wanted)):
                raise InputError(f"no evaluation told of it: {unknown('KPI', name, sorted(told))}")

    def run(
        self,
        evaluate: Evaluate,
        budget: int | None = None,
        *,
        batch: int | None = None,
        progress: Progress | None = None,
    ) -> SearchResult:
        """Ask and tell until ``budget`` evaluations are made or the method has finished."""
        if budget is not None and budget < 1:
            raise InputError(f"the budget must be at least 1, not {budget}")
        planned = self.plan(budget)
        while configs := self.ask(min(batch or self.batch, planned - len(self._indices))):
            for config, kpis in zip(configs, evaluate(configs), strict=True):
                self.tell(config, kpis)
            if progress:
                progress(len(self._indices), planned)
        return self.result()

    def plan(self, budget: int | None) -> int:
        """Learn the budget, and say how many evaluations it will come to at most."""
        return min(budget or len(self._space), len(self._space))

    def scale(self) -> Scale:
        """The TOPSIS normalisation over the whole space, as well as the method knows it."""
        return Scale.over(self._believed(), self._criteria)

    def _believed(self) -> Floats:
        """The KPIs of the configurations tried, and of any more that the method can predict."""
        return self._observed()

    def _observed(self) -> Floats:
        return self._criteria.table(self._kpis)

    def _details(self) -> dict[str, Any]:
        return {}

    def _at_random(self, count: int) -> list[int]:
        return self._random.choice(np.flatnonzero(self._untried), count, replace=False).tolist()

    @abstractmethod
    def _propose(self, count: int) -> list[int]:
        """Up to ``count`` untried rows of the space. There are at least that many."""


class Exhaustive(Search):
    method = "exhaustive"

    def plan(self, budget: int | None) -> int:
        if budget is not None and budget < len(self._space):
            raise InputError(
                f"an exhaustive search needs {len(self._space):,} evaluations, "
                f"which a budget of {budget:,} does not cover"
            )
        return len(self._space)

    def _propose(self, count: int) -> list[int]:
        return np.flatnonzero(self._untried)[:count].tolist()


class RandomSearch(Search):
    method = "random"

    def _propose(self, count: int) -> list[int]:
        return self._at_random(count)
