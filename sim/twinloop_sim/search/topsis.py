"""Ranking: goals first, then TOPSIS closeness with vector normalisation (COSIMIA, section 4.2)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import HIGHER_IS_BETTER, Goal

# A KPI that does not exist misses its goal by this many times the bound: far, but finitely so.
_MISSING_SHORTFALL = 10.0
# Among configurations that miss the goals, closeness counts so little that it only breaks ties.
_TIE_BREAK = 1e-6


@dataclass(frozen=True)
class Criteria:
    """The weights, goals and directions that configurations are ranked by.

    Arrays of KPIs have ``names`` along their last axis, and NaN where a KPI is missing.
    """

    weights: Mapping[str, float]
    goals: tuple[Goal, ...] = ()
    maximised: frozenset[str] = HIGHER_IS_BETTER

    def __post_init__(self) -> None:
        values = self.weights.values()
        if not any(values) or not all(0 <= weight < math.inf for weight in values):
            raise InputError("weights must not be negative, and at least one must be above zero")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The KPIs that count: those with a weight, and then those with only a goal."""
        weighted = [name for name, weight in self.weights.items() if weight]
        return tuple(dict.fromkeys([*weighted, *(goal.kpi for goal in self.goals)]))

    @cached_property
    def signs(self) -> Floats:
        """For each of ``names``, 1 if higher is better and -1 if lower is."""
        return np.array([1.0 if name in self.maximised else -1.0 for name in self.names])

    def table(self, kpis: Iterable[Mapping[str, float | None]]) -> Floats:
        """An array with a row for each set of KPIs. What is not a finite number becomes NaN."""
        values = np.array([[row.get(name) for name in self.names] for row in kpis], dtype=float)
        return np.where(np.isfinite(values), values, np.nan).reshape(-1, len(self.names))

    def column(self, values: Floats, name: str) -> Floats:
        """A view of one KPI in an array of them."""
        return values[..., self.names.index(name)]

    def meets_goals(self, values: Floats) -> Bools:
        """Whether each set of KPIs meets every goal."""
        met = np.ones(values.shape[:-1], dtype=bool)
        for goal in self.goals:
            met &= goal.is_met(self.column(values, goal.kpi))
        return met

    def shortfall(self, values: Floats) -> Floats:
        """How far the goals are missed, as a sum of shares of their bounds."""
        total = np.zeros(values.shape[:-1])
        for goal in self.goals:
            miss = np.maximum(-goal.slack(self.column(values, goal.kpi)), 0.0)
            total += np.where(np.isnan(miss), _MISSING_SHORTFALL, miss)
        return total


@dataclass(frozen=True)
class Scale:
    """The normalisation and the two ideals, which belong to a whole set of alternatives.

    >>> latencies_ms = np.array([[10.0], [20.0], [50.0]])
    >>> scale = Scale.over(latencies_ms, Criteria({"latency_ms": 1.0}))
    >>> scale.closeness(latencies_ms).round(2).tolist()
    [1.0, 0.75, 0.0]
    """

    criteria: Criteria
    factor: Floats  # weight over vector norm
    best: Floats
    worst: Floats

    @classmethod
    def over(cls, values: Floats, criteria: Criteria) -> "Scale":
        """The scale of a set of alternatives, given a row of KPIs for each."""
        signs = criteria.signs
        best = signs * np.nan_to_num(np.fmax.reduce(values * signs, axis=0))
        worst = signs * np.nan_to_num(np.fmin.reduce(values * signs, axis=0))
        filled = np.where(np.isnan(values), worst, values)
        norm = np.sqrt(np.mean(filled**2, axis=0))
        weights = np.array([criteria.weights.get(name, 0.0) for name in criteria.names])
        return cls(criteria, weights / np.where(norm > 0, norm, 1.0), best, worst)

    def including(self, values: Floats) -> "Scale":
        """The same normalisation, with the ideals moved out to cover more alternatives."""
        wider = Scale.over(np.vstack([values, self.best, self.worst]), self.criteria)
        return Scale(self.criteria, self.factor, wider.best, wider.worst)

    def closeness(self, values: Floats) -> Floats:
        """TOPSIS closeness, from 0 at the worst ideal to 1 at the best. Missing counts as worst."""
        span = np.abs(self.best - self.worst)
        better_than_worst = np.nan_to_num((values - self.worst) * self.criteria.signs)
        better_than_worst = np.clip(better_than_worst, 0.0, span)
        to_worst = np.sqrt(better_than_worst**2 @ self.factor**2)
        to_best = np.sqrt((span - better_than_worst) ** 2 @ self.factor**2)
        total = to_best + to_worst
        return np.divide(to_worst, total, out=np.ones_like(total), where=total > 0)

    def paper_score(self, values: Floats) -> Floats:
        """The published methods' score: closeness, with a KPI that misses its goal as the worst."""
        values = values.copy()
        for goal in self.criteria.goals:
            column = self.criteria.column(values, goal.kpi)
            column[~goal.is_met(column)] = np.nan
        return self.closeness(values)

    def merit(self, values: Floats) -> Floats:
        """One number to rank by: closeness if the goals are met, and below zero if they are not."""
        closeness = self.closeness(values)
        if_missed = -self.criteria.shortfall(values) - _TIE_BREAK * (2 - closeness)
        return np.where(self.criteria.meets_goals(values), closeness, if_missed)
