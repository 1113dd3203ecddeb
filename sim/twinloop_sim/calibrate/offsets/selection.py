"""Which states are worth measuring next (Learn-to-Bridge, section III-A)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.search.surrogates import load_surrogate

STRATEGIES = ("cost-aware", "random", "grid")
_QUICK_FALL = 0.1  # of the discrepancy in one round, at which costs count in full
_LEAST_EXPONENT = 0.5
_LEAST_MEASURED = 3
_APART = 0.25  # in the unit cube: how near to one choice another loses its worth


def cost_exponent(discrepancies: Sequence[float]) -> float:
    """Alpha: near 1 while the discrepancy falls quickly, and lower, to explore, once it stalls."""
    if len(discrepancies) < 2:
        return 1.0
    recent = discrepancies[-3:]
    fall = (1 - recent[-1] / max(recent[0], 1e-12)) / (len(recent) - 1)
    return float(np.interp(fall, [0, _QUICK_FALL], [_LEAST_EXPONENT, 1.0]))


def cost_aware_improvement(
    mean: Floats, deviation: Floats, best: float, costs: Floats, exponent: float
) -> Floats:
    """Equations 5 and 6: the expected excess over the largest discrepancy known, for its cost."""
    z = (mean - best) / np.maximum(deviation, 1e-12)
    improvement = deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))
    return improvement / costs**exponent


def _worth(states: Floats, costs: Floats, measured: dict[int, float], exponent: float) -> Floats:
    if len(measured) < _LEAST_MEASURED:
        return 1 / costs
    values = np.log(np.array(list(measured.values())) + 1e-3)
    values = (values - values.mean()) / (values.std() or 1.0)
    process = load_surrogate("sklearn")[1](states.shape[1])
    process.fit(states[list(measured)], values, tune=True)
    # The paper's threshold is the largest discrepancy. That suits finding the one worst state, but
    # a bridge must learn from all that are bad, so ours is the median.
    return cost_aware_improvement(
        *process.predict(states), float(np.median(values)), costs, exponent
    )


def choose_states(
    states: Floats,
    costs: Floats,
    measured: dict[int, float],
    budget: float,
    *,
    strategy: str = "cost-aware",
    exponent: float = 1.0,
    seed: int = 0,
) -> list[int]:
    """Unmeasured rows whose costs fit the budget. ``measured`` holds each known discrepancy."""
    if strategy not in STRATEGIES:
        raise InputError(unknown("strategy", strategy, STRATEGIES))
    is_open, chosen = np.ones(len(states), dtype=bool), list[int]()
    is_open[list(measured)] = False
    apart = np.full(len(states), np.inf)
    for row in measured:
        apart = np.minimum(apart, np.linalg.norm(states - states[row], axis=1))
    worth = (
        _worth(states, costs, measured, exponent)
        if strategy == "cost-aware"
        else np.random.default_rng(seed).random(len(states))
    )
    while (is_open := is_open & (costs <= budget)).any():
        rank = {
            "cost-aware": worth * -np.expm1(-((apart / _APART / states.shape[1] ** 0.5) ** 2)),
            "random": worth,
            "grid": apart,
        }
        row = int(np.where(is_open, rank[strategy], -1.0).argmax())
        chosen.append(row)
        is_open[row], budget = False, budget - costs[row]
        apart = np.minimum(apart, np.linalg.norm(states - states[row], axis=1))
    return chosen
