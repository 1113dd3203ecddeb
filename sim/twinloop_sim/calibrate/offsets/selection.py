"""Which states are worth measuring next (Learn-to-Bridge, section III-A)."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.search.surrogates import load_surrogate

STRATEGIES = ("cost-aware", "random", "grid")
# Costs count in full while the discrepancy falls by this share in a round. A higher share turns
# to expensive states sooner.
_QUICK_FALL = 0.1
# The exponent of the cost once the discrepancy has stalled. Zero would ignore costs altogether.
_LEAST_EXPONENT = 0.5
# The fall is taken over this many rounds. More are steadier, and slower to notice a stall.
_RECENT_ROUNDS = 3
# With fewer measured states there is too little to fit, and every state counts the same.
_LEAST_MEASURED = 3
# Added to a discrepancy before its logarithm is taken, so that zero is harmless.
_DISCREPANCY_FLOOR = 1e-3
# Each choice scores every candidate, so a random sample of this many bounds the time.
_MOST_CANDIDATES = 3_000

# These three describe the process that says what one state tells of others.
# More features come closer to the exact kernel, at a cost that grows with their square.
_FOURIER_FEATURES = 150
# The kernel's gamma, times the number of dimensions. With more, a state tells of fewer others.
_ROUGHNESS = 2.0
# The variance of a measurement, as a share of the prior's. With more, each one settles less.
_NOISE_VARIANCE = 0.01


def cost_exponent(discrepancies: Sequence[float]) -> float:
    """The power to which costs are raised, which the paper calls alpha.

    It is near 1 while the discrepancy falls quickly, and lower, to explore, once it stalls.

    :param discrepancies: The discrepancy after each round so far.

    >>> cost_exponent([1.0, 0.5]), cost_exponent([0.5, 0.5])
    (1.0, 0.5)
    """
    if len(discrepancies) < 2:
        return 1.0
    recent = discrepancies[-_RECENT_ROUNDS:]
    fall_per_round = (1 - recent[-1] / max(recent[0], 1e-12)) / (len(recent) - 1)
    return float(np.interp(fall_per_round, [0, _QUICK_FALL], [_LEAST_EXPONENT, 1.0]))


def expected_improvement(mean: Floats, deviation: Floats, threshold: float) -> Floats:
    """The expected excess over a threshold of normally distributed discrepancies (equation 5).

    >>> expected_improvement(np.array([0.0, 5.0]), np.array([1.0, 1.0]), 0.0).round(2)
    array([0.4, 5. ])
    """
    z = (mean - threshold) / np.maximum(deviation, 1e-12)
    density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    return deviation * (z * ndtr(z) + density)


def _improvement_by_state(states: Floats, measured: dict[int, float]) -> Floats:
    """The expected improvement at each state, from a process fitted to the known discrepancies.

    The paper's threshold is the largest known. That suits finding the one worst state, but a bridge
    must learn from all that are bad, so ours is the median.
    """
    if len(measured) < _LEAST_MEASURED:
        return np.ones(len(states))
    logs = np.log(np.array(list(measured.values())) + _DISCREPANCY_FLOOR)
    standardised = (logs - logs.mean()) / (logs.std() or 1.0)
    _, make_process = load_surrogate("sklearn")
    process = make_process(states.shape[1])
    process.fit(states[list(measured)], standardised, tune=True)
    mean, deviation = process.predict(states)
    return expected_improvement(mean, deviation, float(np.median(standardised))) + 1e-12


class _VarianceModel:
    """A Gaussian process in random Fourier features, kept only for its variance.

    A state's own improvement over its cost (equation 6) buys only cheap states, which say little
    about expensive ones. So a state is credited with the variance that it removes everywhere,
    weighted by the improvement there.
    """

    def __init__(self, states: Floats, measured: dict[int, float]) -> None:
        from sklearn.kernel_approximation import RBFSampler  # it would slow every twin's start

        gamma = _ROUGHNESS / max(states.shape[1], 1)
        sampler = RBFSampler(gamma=gamma, n_components=_FOURIER_FEATURES, random_state=0)
        self._features = sampler.fit_transform(states)
        improvement = _improvement_by_state(states, measured)
        self._weighted_gram = self._features.T @ (self._features * improvement[:, None])
        known = self._features[list(measured)]
        precision = np.eye(_FOURIER_FEATURES) + known.T @ known / _NOISE_VARIANCE
        self._covariance = np.linalg.inv(precision)

    def variance_removed_by(self, rows: Ints) -> Floats:
        """The weighted variance, over all states, that measuring each of these would remove."""
        features = self._features[rows]
        gains = features @ self._covariance
        measurement_variance = (gains * features).sum(axis=1) + _NOISE_VARIANCE
        return (gains @ self._weighted_gram * gains).sum(axis=1) / measurement_variance

    def observe(self, row: int) -> None:
        """Count a state as measured. The variance does not depend on what is found there."""
        gain = self._features[row] @ self._covariance
        self._covariance -= np.outer(gain, gain) / (gain @ self._features[row] + _NOISE_VARIANCE)


def _distances_from(states: Floats, row: int) -> Floats:
    return np.linalg.norm(states - states[row], axis=1)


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
    """Choose unmeasured states one at a time, until the budget can pay for no more.

    :param states: A row for each state, in the unit cube.
    :param measured: The discrepancy of each state that has been measured, by its row.
    :param strategy: ``cost-aware`` takes the state that removes most variance for its cost,
        ``grid`` the one furthest from any measured or chosen, and ``random`` any.
    :param exponent: The power to which ``cost-aware`` raises costs; see :func:`cost_exponent`.
    :returns: The rows of the chosen states, in the order chosen.

    >>> states = np.linspace(0, 1, 5)[:, None]
    >>> choose_states(states, np.ones(5), {0: 0.3}, budget=2, strategy="grid")
    [4, 2]
    """
    if strategy not in STRATEGIES:
        raise InputError(unknown("strategy", strategy, STRATEGIES))
    is_candidate = np.ones(len(states), dtype=bool)
    is_candidate[list(measured)] = False
    nearest_distance = np.full(len(states), np.inf)  # to a state that is measured or chosen
    for row in measured:
        nearest_distance = np.minimum(nearest_distance, _distances_from(states, row))
    random_scores = np.random.default_rng(seed).random(len(states))

    variance = None
    if strategy == "cost-aware":
        variance = _VarianceModel(states, measured)
        candidates_first = np.argsort(np.where(is_candidate, random_scores, random_scores + 1))
        is_candidate[candidates_first[_MOST_CANDIDATES:]] = False

    chosen: list[int] = []
    while True:
        affordable = np.flatnonzero(is_candidate & (costs <= budget))
        if not len(affordable):
            return chosen
        if variance:
            scores = variance.variance_removed_by(affordable) / costs[affordable] ** exponent
        elif strategy == "random":
            scores = random_scores[affordable]
        else:
            scores = nearest_distance[affordable]
        row = int(affordable[scores.argmax()])

        chosen.append(row)
        is_candidate[row] = False
        budget = budget - costs[row]
        nearest_distance = np.minimum(nearest_distance, _distances_from(states, row))
        if variance:
            variance.observe(row)
