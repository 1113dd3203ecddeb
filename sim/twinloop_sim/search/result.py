"""The answer of a search, with what explains it."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.kpis import Kpis
from twinloop_sim.search.topsis import Scale

_BEST_FEW = 5
_LONGEST_FRONT = 200


@dataclass(frozen=True)
class Trial:
    config: dict[str, Any]
    kpis: Kpis


@dataclass(frozen=True)
class Ranked(Trial):
    score: float  # TOPSIS closeness
    meets_goals: bool


@dataclass(frozen=True, kw_only=True)
class SearchResult(Ranked):
    """The best configuration. If none met the goals, it is the nearest to them."""

    evaluations: int
    method: str
    ranked_kpis: tuple[str, ...]
    best: list[Ranked]
    pareto_front: list[Ranked]  # the best-ranked of those that nothing beats on every KPI
    binding_goals: list[str]  # those that it misses, or that rule out a higher score
    convergence: list[float | None]  # the best score within the goals after each evaluation
    details: dict[str, Any]


def _front(gains: Floats) -> list[int]:
    """The rows that no other dominates, in their given order. Equal rows count once."""
    alive, front = np.ones(len(gains), dtype=bool), list[int]()
    while alive.any() and len(front) < _LONGEST_FRONT:
        row = int(alive.argmax())
        if not ((gains >= gains[row]).all(axis=1) & (gains > gains[row]).any(axis=1)).any():
            front.append(row)
        alive &= ~(gains <= gains[row]).all(axis=1)
    return front


def _binding_goals(values: Floats, scale: Scale) -> list[str]:
    """The first row is the winner."""
    criteria, scores = scale.criteria, scale.closeness(values)
    met = np.array(
        [goal.is_met(values[:, criteria.names.index(goal.kpi)]) for goal in criteria.goals]
    )
    binding = []
    for index, goal in enumerate(criteria.goals):
        allowed_without_it = np.delete(met, index, axis=0).all(axis=0) & ~met[index]
        if not met[index, 0] or (
            met[:, 0].all() and (scores[allowed_without_it] > scores[0]).any()
        ):
            binding.append(str(goal))
    return binding


def _averaged(trials: list[Trial]) -> Trial:
    if len(trials) == 1:
        return trials[0]
    names = dict.fromkeys(name for trial in trials for name in trial.kpis)
    return Trial(trials[0].config, summarise([names | trial.kpis for trial in trials]).kpis)


def explain(
    trials: list[Trial],
    keys: list[int],
    scale: Scale,
    believed: Floats,
    method: str,
    details: dict[str, Any],
) -> SearchResult:
    """Rank the trials. Those with the same key are repeats of one configuration."""
    criteria = scale.criteria
    repeats: dict[int, list[Trial]] = defaultdict(list)
    for key, trial in zip(keys, trials, strict=True):
        repeats[key].append(trial)
    distinct = [_averaged(group) for group in repeats.values()]
    values = criteria.table(trial.kpis for trial in distinct)
    merit = scale.merit(values)
    merit_of = dict(zip(repeats, merit.tolist(), strict=True))
    order = np.argsort(-merit, kind="stable")
    values = values[order]
    scores, met = scale.closeness(values), criteria.meets_goals(values)

    def ranked(place: int) -> Ranked:
        trial = distinct[order[place]]
        return Ranked(trial.config, trial.kpis, float(scores[place]), bool(met[place]))

    so_far = np.maximum.accumulate([merit_of[key] for key in keys]).tolist()
    gains = np.nan_to_num(values * criteria.signs, nan=-np.inf)
    return SearchResult(
        **vars(ranked(0)),
        evaluations=len(trials),
        method=method,
        ranked_kpis=criteria.names,
        best=[ranked(place) for place in range(min(_BEST_FEW, len(distinct)))],
        pareto_front=[ranked(place) for place in _front(gains)],
        binding_goals=_binding_goals(np.vstack([values[0], believed]), scale),
        convergence=[score if score >= 0 else None for score in so_far],
        details=details,
    )
