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
    """A search in progress: ask for configurations, evaluate them in any way, and tell their KPIs.

    ``start_search`` makes one. A method is a subclass that implements ``_propose``.
    """

    method: ClassVar[str]
    batch: ClassVar[int] = 256  # how many it can propose before it needs their KPIs

    def __init__(self, space: Space, criteria: Criteria, *, seed: int = 0) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        self._space = space
        self._criteria = criteria
        self._random = np.random.default_rng(seed)
        self._untried: Bools = np.ones(len(space), dtype=bool)
        # For each evaluation in order, its row of the space and its KPIs.
        self._told_indices: list[int] = []
        self._told_kpis: list[Kpis] = []

    def ask(self, count: int = 1) -> list[dict[str, Any]]:
        """Propose configurations to evaluate next. None is ever proposed twice.

        :param count: the most to propose. A method may give fewer.
        :returns: the configurations, each with a value for every parameter. An empty list means
            that none is left to try, or that the offline method waits to be told of its grid.

        >>> from twinloop_sim import start_search
        >>> search = start_search({"slots": [1, 2, 4]}, method="exhaustive", minimize=["delay"])
        >>> search.ask(2)
        [{'slots': 1}, {'slots': 2}]
        >>> search.ask(2)
        [{'slots': 4}]
        >>> search.ask()
        []
        """
        count = min(count, int(self._untried.sum()))
        indices = self._propose(count) if count > 0 else []
        self._untried[indices] = False
        return [self._space.config(index) for index in indices]

    def tell(self, config: Mapping[str, Any], kpis: Mapping[str, float | None]) -> None:
        """Record an evaluation, whether or not it was asked for. Nothing is returned.

        :param config: the configuration that was evaluated. Repeats of one are averaged.
        :param kpis: what was measured, by name. ``None`` is a missing KPI, which counts as the
            worst and meets no goal.
        :raises InputError: if the configuration is not among those being searched.

        >>> from twinloop_sim import start_search
        >>> search = start_search({"slots": [1, 2, 4]}, method="random", minimize=["delay"])
        >>> search.tell({"slots": 2}, {"delay": 10.0})
        >>> search.tell({"slots": 2}, {"delay": 14.0})
        >>> search.tell({"slots": 4}, {"delay": None})
        >>> search.result().kpis
        {'delay': 12.0}
        """
        index = self._space.find(config)
        if index is None:
            raise InputError(f"{dict(config)} is not among the configurations being searched")
        self._untried[index] = False
        self._told_indices.append(index)
        self._told_kpis.append(dict(kpis))

    def result(self) -> SearchResult:
        """Rank the evaluations so far. The search can go on afterwards.

        :returns: the best configuration as ``config``, with its ``kpis``, its ``score`` and whether
            it ``meets_goals``; also the ``best`` few, the ``pareto_front``, the ``binding_goals``
            and the ``convergence``. If none meets the goals, the best is the nearest to them.
        :raises InputError: if nothing has been told, or a KPI that counts was never told.

        >>> from twinloop_sim import start_search
        >>> search = start_search(
        ...     {"slots": [1, 2, 4]}, method="exhaustive", minimize=["delay"], goals=["loss<0.6"]
        ... )
        >>> for config in search.ask(3):
        ...     search.tell(config, {"delay": 5 * config["slots"], "loss": 1 / config["slots"]})
        >>> result = search.result()
        >>> result.config, result.meets_goals, result.binding_goals
        ({'slots': 2}, True, ['loss<0.6'])
        """
        if not self._told_indices:
            raise InputError("there is no result before the first evaluation")
        self._check_names()
        trials = [
            Trial(self._space.config(index), kpis)
            for index, kpis in zip(self._told_indices, self._told_kpis, strict=True)
        ]
        return explain(
            trials,
            self._told_indices,
            self.scale(),
            self._estimated(),
            self.method,
            self._details(),
        )

    def _check_names(self) -> None:
        """Refuse a KPI that counts but was never told, because it is probably misspelt.

        Of the usual four, which count by default, some may be left out.
        """
        told = {name for kpis in self._told_kpis for name in kpis}
        if not told:
            return
        wanted = self._criteria.names
        any_was_told = not told.isdisjoint(wanted)
        for name in wanted:
            may_be_left_out = name in RANKED and any_was_told
            if name not in told and not may_be_left_out:
                raise InputError(f"no evaluation told of it: {unknown('KPI', name, sorted(told))}")

    def run(
        self,
        evaluate: Evaluate,
        budget: int | None = None,
        *,
        batch: int | None = None,
        progress: Progress | None = None,
    ) -> SearchResult:
        """Ask and tell until the budget is spent or the method has finished.

        :param evaluate: takes a list of configurations, and returns the KPIs of each in order.
        :param budget: the most evaluations, counting any already told. The default is 50 for
            ``online`` and ``gp-ucb``, and otherwise as many as the method can use.
        :param batch: the most configurations to give ``evaluate`` at once. The default is 1 for
            ``online`` and ``gp-ucb``, and otherwise 256.
        :param progress: called after each batch with the evaluations done and planned.
        :returns: the same as ``result``.

        >>> from twinloop_sim import start_search
        >>> search = start_search({"slots": range(1, 9)}, method="exhaustive", minimize=["delay"])
        >>> def evaluate(configs):
        ...     return [{"delay": abs(config["slots"] - 3)} for config in configs]
        >>> search.run(evaluate).config
        {'slots': 3}
        """
        if budget is not None and budget < 1:
            raise InputError(f"the budget must be at least 1, not {budget}")
        planned = self.plan(budget)
        batch_size = batch or self.batch
        while configs := self.ask(min(batch_size, planned - len(self._told_indices))):
            for config, kpis in zip(configs, evaluate(configs), strict=True):
                self.tell(config, kpis)
            if progress:
                progress(len(self._told_indices), planned)
        return self.result()

    def plan(self, budget: int | None) -> int:
        """Fit the method to a budget, and return how many evaluations it will make at most."""
        return min(budget or len(self._space), len(self._space))

    def scale(self) -> Scale:
        """The TOPSIS normalisation over the whole space, as well as the method knows it."""
        return Scale.over(self._estimated(), self._criteria)

    def _estimated(self) -> Floats:
        """The KPIs of the configurations tried, and of any more that the method can predict."""
        return self._observed()

    def _observed(self) -> Floats:
        """The KPIs that were told, with a row for each evaluation."""
        return self._criteria.table(self._told_kpis)

    def _details(self) -> dict[str, Any]:
        """What the method adds to the result."""
        return {}

    def _at_random(self, count: int) -> list[int]:
        """Draw ``count`` untried rows of the space."""
        return self._random.choice(np.flatnonzero(self._untried), count, replace=False).tolist()

    @abstractmethod
    def _propose(self, count: int) -> list[int]:
        """Up to ``count`` untried rows of the space. There are at least that many."""


class Exhaustive(Search):
    """Tries every configuration, in order."""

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
    """Tries configurations at random. It is the baseline for the other methods."""

    method = "random"

    def _propose(self, count: int) -> list[int]:
        return self._at_random(count)
