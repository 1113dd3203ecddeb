"""The answer of a search, with what explains it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.kpis import Kpis
from twinloop_sim.search.topsis import Scale
from twinloop_sim.tabular import Tabular

# Both trade how much a result shows against its size.
_BEST_FEW = 5
_LONGEST_FRONT = 200


@dataclass(frozen=True)
class Trial:
    """A configuration, and the KPIs that it was found to have."""

    config: dict[str, Any]
    kpis: Kpis


@dataclass(frozen=True)
class Ranked(Trial):
    """A trial with what it is ranked by."""

    score: float  # TOPSIS closeness
    meets_goals: bool


@dataclass(frozen=True, kw_only=True)
class SearchResult(Ranked, Tabular):
    """The best configuration. If none met the goals, it is the nearest to them."""

    evaluations: int
    method: str
    ranked_kpis: tuple[str, ...]
    best: list[Ranked]
    pareto_front: list[Ranked]  # the best-ranked of those that nothing beats on every KPI
    binding_goals: list[str]  # those that it misses, or that rule out a higher score
    convergence: list[float | None]  # the best score within the goals after each evaluation
    details: dict[str, Any]

    def rows(self) -> list[dict[str, Any]]:
        """The best few configurations, with the KPIs that they were ranked by."""
        return [
            each.config
            | {kpi: each.kpis.get(kpi) for kpi in self.ranked_kpis}
            | {"score": each.score, "meets_goals": each.meets_goals}
            for each in self.best
        ]


def _pareto_front(gains: Floats) -> list[int]:
    """The rows that no other dominates, in their given order. Equal rows count once.

    :param gains: a row of KPIs for each configuration, signed so that higher is better.

    >>> _pareto_front(np.array([[3, 1], [2, 1], [1, 3], [1, 3]]))
    [0, 2]
    """
    remaining = np.ones(len(gains), dtype=bool)
    front: list[int] = []
    while remaining.any() and len(front) < _LONGEST_FRONT:
        row = int(remaining.argmax())
        never_worse = (gains >= gains[row]).all(axis=1)
        sometimes_better = (gains > gains[row]).any(axis=1)
        if not (never_worse & sometimes_better).any():
            front.append(row)
        never_better = (gains <= gains[row]).all(axis=1)
        remaining &= ~never_better
    return front


def _binding_goals(values: Floats, scale: Scale) -> list[str]:
    """The goals that the winner misses. If it misses none, those that rule out a higher score.

    :param values: the KPIs of the winner in the first row, and of the alternatives below it.
    """
    criteria = scale.criteria
    scores = scale.closeness(values)
    # A row for each goal, and a column for each configuration.
    met = np.array([goal.is_met(criteria.column(values, goal.kpi)) for goal in criteria.goals])
    missed = [str(goal) for index, goal in enumerate(criteria.goals) if not met[index, 0]]
    if missed:
        return missed
    binding = []
    for index, goal in enumerate(criteria.goals):
        meets_the_others = np.delete(met, index, axis=0).all(axis=0)
        misses_only_this = meets_the_others & ~met[index]
        if (scores[misses_only_this] > scores[0]).any():
            binding.append(str(goal))
    return binding


def _averaged(repeats: list[Trial]) -> Trial:
    """One trial with the mean KPIs of the repeats of a configuration."""
    if len(repeats) == 1:
        return repeats[0]
    all_missing = dict.fromkeys(name for trial in repeats for name in trial.kpis)
    estimate = summarise([all_missing | trial.kpis for trial in repeats])
    return Trial(repeats[0].config, estimate.kpis)


def _merge_repeats(trials: list[Trial], keys: list[int]) -> dict[int, Trial]:
    """One trial for each key, in the order in which the keys first appear."""
    repeats: dict[int, list[Trial]] = defaultdict(list)
    for key, trial in zip(keys, trials, strict=True):
        repeats[key].append(trial)
    return {key: _averaged(group) for key, group in repeats.items()}


def _convergence(merits: list[float]) -> list[float | None]:
    """The best score after each evaluation, or None until one has met the goals."""
    best_so_far = np.maximum.accumulate(merits).tolist()
    return [merit if merit >= 0 else None for merit in best_so_far]


def explain(
    trials: list[Trial],
    keys: list[int],
    scale: Scale,
    believed: Floats,
    method: str,
    details: dict[str, Any],
) -> SearchResult:
    """Rank the trials, and work out what explains the winner.

    :param keys: one for each trial. Those with the same key are repeats of one configuration.
    :param believed: the KPIs of every configuration that the method has observed or predicted.
        Whether a goal binds is judged over these.
    :param details: what the method adds to the result.
    """
    criteria = scale.criteria
    by_key = _merge_repeats(trials, keys)
    distinct = list(by_key.values())
    values = criteria.table(trial.kpis for trial in distinct)
    merit = scale.merit(values)
    merit_of = dict(zip(by_key, merit.tolist(), strict=True))

    order = np.argsort(-merit, kind="stable")
    sorted_values = values[order]
    scores = scale.closeness(sorted_values)
    met = criteria.meets_goals(sorted_values)

    def ranked(place: int) -> Ranked:
        trial = distinct[order[place]]
        return Ranked(trial.config, trial.kpis, float(scores[place]), bool(met[place]))

    gains = np.nan_to_num(sorted_values * criteria.signs, nan=-np.inf)
    return SearchResult(
        **vars(ranked(0)),
        evaluations=len(trials),
        method=method,
        ranked_kpis=criteria.names,
        best=[ranked(place) for place in range(min(_BEST_FEW, len(distinct)))],
        pareto_front=[ranked(place) for place in _pareto_front(gains)],
        binding_goals=_binding_goals(np.vstack([sorted_values[0], believed]), scale),
        convergence=_convergence([merit_of[key] for key in keys]),
        details=details,
    )
