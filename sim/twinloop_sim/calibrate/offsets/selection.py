"""Which states are worth measuring next (Learn-to-Bridge, section III-A)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr
from sklearn.kernel_approximation import RBFSampler

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.search.surrogates import load_surrogate

STRATEGIES = ("cost-aware", "random", "grid")
_QUICK_FALL = 0.1  # of the discrepancy in one round, at which costs count in full
_LEAST_EXPONENT = 0.5
_LEAST_MEASURED = 3
_WAVES, _ROUGHNESS, _NOISE = 150, 2.0, 0.01  # of the process that says what a state tells of others
_MOST_CANDIDATES = 3_000


def cost_exponent(discrepancies: Sequence[float]) -> float:
    """Alpha: near 1 while the discrepancy falls quickly, and lower, to explore, once it stalls."""
    if len(discrepancies) < 2:
        return 1.0
    recent = discrepancies[-3:]
    fall = (1 - recent[-1] / max(recent[0], 1e-12)) / (len(recent) - 1)
    return float(np.interp(fall, [0, _QUICK_FALL], [_LEAST_EXPONENT, 1.0]))


def expected_improvement(mean: Floats, deviation: Floats, threshold: float) -> Floats:
    """Equation 5: the expected excess of a discrepancy."""
    z = (mean - threshold) / np.maximum(deviation, 1e-12)
    return deviation * (z * ndtr(z) + np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))


def _improvement(states: Floats, measured: dict[int, float]) -> Floats:
    """Of each state.

    The paper's threshold is the largest known. That suits finding the one worst state, but a bridge
    must learn from all that are bad, so ours is the median.
    """
    if len(measured) < _LEAST_MEASURED:
        return np.ones(len(states))
    values = np.log(np.array(list(measured.values())) + 1e-3)
    values = (values - values.mean()) / (values.std() or 1.0)
    process = load_surrogate("sklearn")[1](states.shape[1])
    process.fit(states[list(measured)], values, tune=True)
    return expected_improvement(*process.predict(states), float(np.median(values))) + 1e-12


class _Doubt:
    """A Gaussian process in random Fourier features, kept only for its variance.

    A state's own improvement over its cost (equation 6) buys only cheap states, which say little
    about dear ones. So a state is credited with the doubt that it removes everywhere, weighed by
    the improvement there.
    """

    def __init__(self, states: Floats, measured: dict[int, float]) -> None:
        waves = RBFSampler(
            gamma=_ROUGHNESS / max(states.shape[1], 1), n_components=_WAVES, random_state=0
        )
        self._features = features = waves.fit_transform(states)
        self._mattering = features.T @ (features * _improvement(states, measured)[:, None])
        known = features[list(measured)]
        self._covariance = np.linalg.inv(np.eye(_WAVES) + known.T @ known / _NOISE)

    def removed_by(self, rows: Ints) -> Floats:
        features = self._features[rows]
        gains = features @ self._covariance
        return (gains @ self._mattering * gains).sum(axis=1) / (
            (gains * features).sum(axis=1) + _NOISE
        )

    def note(self, row: int) -> None:
        gain = self._features[row] @ self._covariance
        self._covariance -= np.outer(gain, gain) / (gain @ self._features[row] + _NOISE)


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
    luck, doubt = np.random.default_rng(seed).random(len(states)), None
    if strategy == "cost-aware":
        doubt = _Doubt(states, measured)
        is_open[np.argsort(luck + ~is_open)[_MOST_CANDIDATES:]] = False
    while len(rows := np.flatnonzero(is_open & (costs <= budget))):
        if doubt:
            row = int(rows[(doubt.removed_by(rows) / costs[rows] ** exponent).argmax()])
            doubt.note(row)
        else:
            row = int(rows[(luck if strategy == "random" else apart)[rows].argmax()])
        chosen.append(row)
        is_open[row], budget = False, budget - costs[row]
        apart = np.minimum(apart, np.linalg.norm(states - states[row], axis=1))
    return chosen
