"""Ranking: goals first, then TOPSIS closeness with vector normalisation (COSIMIA, section 4.2)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import HIGHER_IS_BETTER, Goal

_MISSING_SHORTFALL = 10.0  # a KPI that does not exist is far from any goal


@dataclass(frozen=True)
class Criteria:
    """What counts. Arrays of KPIs have ``names`` along their last axis, and NaN where missing."""

    weights: Mapping[str, float]
    goals: tuple[Goal, ...] = ()
    maximised: frozenset[str] = HIGHER_IS_BETTER

    def __post_init__(self) -> None:
        values = self.weights.values()
        if not any(values) or not all(0 <= weight < math.inf for weight in values):
            raise InputError("weights must not be negative, and at least one must be above zero")

    @cached_property
    def names(self) -> tuple[str, ...]:
        weighted = [name for name, weight in self.weights.items() if weight]
        return tuple(dict.fromkeys([*weighted, *(goal.kpi for goal in self.goals)]))

    @cached_property
    def signs(self) -> Floats:
        return np.array([1.0 if name in self.maximised else -1.0 for name in self.names])

    def table(self, kpis: Iterable[Mapping[str, float | None]]) -> Floats:
        values = np.array([[row.get(name) for name in self.names] for row in kpis], dtype=float)
        return np.where(np.isfinite(values), values, np.nan).reshape(-1, len(self.names))

    def meets_goals(self, values: Floats) -> Bools:
        met = np.ones(values.shape[:-1], dtype=bool)
        for goal in self.goals:
            met &= goal.is_met(values[..., self.names.index(goal.kpi)])
        return met

    def shortfall(self, values: Floats) -> Floats:
        """How far the goals are missed, as a sum of shares of their bounds."""
        total = np.zeros(values.shape[:-1])
        for goal in self.goals:
            miss = np.maximum(-goal.slack(values[..., self.names.index(goal.kpi)]), 0.0)
            total += np.where(np.isnan(miss), _MISSING_SHORTFALL, miss)
        return total


@dataclass(frozen=True)
class Scale:
    """The normalisation and the two ideals, which belong to a whole set of alternatives."""

    criteria: Criteria
    factor: Floats  # weight over vector norm
    best: Floats
    worst: Floats

    @classmethod
    def over(cls, values: Floats, criteria: Criteria) -> "Scale":
        signs = criteria.signs
        best = signs * np.nan_to_num(np.fmax.reduce(values * signs, axis=0))
        worst = signs * np.nan_to_num(np.fmin.reduce(values * signs, axis=0))
        norm = np.sqrt(np.mean(np.where(np.isnan(values), worst, values) ** 2, axis=0))
        weights = np.array([criteria.weights.get(name, 0.0) for name in criteria.names])
        return cls(criteria, weights / np.where(norm > 0, norm, 1.0), best, worst)

    def including(self, values: Floats) -> "Scale":
        """The same normalisation, with the ideals moved out to cover more alternatives."""
        wider = Scale.over(np.vstack([values, self.best, self.worst]), self.criteria)
        return Scale(self.criteria, self.factor, wider.best, wider.worst)

    def closeness(self, values: Floats) -> Floats:
        """From 0 at the worst ideal to 1 at the best. A missing KPI counts as the worst."""
        signs, span = self.criteria.signs, np.abs(self.best - self.worst)
        ahead = np.clip(np.nan_to_num((values - self.worst) * signs), 0.0, span)
        to_worst = np.sqrt(ahead**2 @ self.factor**2)
        to_best = np.sqrt((span - ahead) ** 2 @ self.factor**2)
        total = to_best + to_worst
        return np.divide(to_worst, total, out=np.ones_like(total), where=total > 0)

    def paper_score(self, values: Floats) -> Floats:
        """What the published methods fit: a KPI that misses its goal counts as the worst."""
        values = values.copy()
        for goal in self.criteria.goals:
            column = values[..., self.criteria.names.index(goal.kpi)]
            column[~goal.is_met(column)] = np.nan
        return self.closeness(values)

    def merit(self, values: Floats) -> Floats:
        """One number to rank by: closeness if the goals are met, and below zero if they are not."""
        closeness = self.closeness(values)
        nearness = -self.criteria.shortfall(values) - 1e-6 * (2 - closeness)
        return np.where(self.criteria.meets_goals(values), closeness, nearness)
