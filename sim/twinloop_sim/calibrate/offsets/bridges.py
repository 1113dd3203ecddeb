"""Models that turn the simulated quantiles of a state into real ones."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Protocol

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, UnavailableError, unknown
from twinloop_sim.search.surrogates import load_surrogate

# The principal components of the ratio that are modelled. Each costs a Gaussian process, and the
# later ones are more and more noise.
_COMPONENTS = 4
# The states needed for each term of the plane before the processes take over. With fewer states
# they have too little to tune on.
_LEAST_STATES_PER_TERM = 3
# This share of the mean real value is added to both sides of a ratio, so that zeros are harmless.
_FLOOR_SHARE = 1e-3
# The least range by which a logarithmic feature is divided, so that noise in one that barely
# varies is not magnified.
_LEAST_FEATURE_RANGE = 0.1


class Bridge(Protocol):
    """A model of how real distributions differ from simulated ones.

    States are rows in the unit cube, and distributions are rows of quantiles.
    """

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        """Learn from states that were both simulated and measured."""

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        """Estimate the real quantiles of each state from its simulated ones."""


def as_distributions(rows: Floats) -> Floats:
    """Make each row valid as the quantiles of an amount: rising, and not negative.

    >>> as_distributions(np.array([[2.0, -1.0, 1.0]]))
    array([[0., 1., 2.]])
    """
    return np.maximum(np.sort(rows, axis=1), 0.0)


class LinearBridge:
    """Each quantile's offset is a plane over the states. This is the paper's baseline."""

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        offsets = real - simulated
        self._centre = states.mean(axis=0)
        self._mean_offset = offsets.mean(axis=0)
        centred_offsets = offsets - self._mean_offset
        self._slopes = np.linalg.lstsq(states - self._centre, centred_offsets, rcond=1e-6)[0]

    def plane(self, states: Floats, simulated: Floats) -> Floats:
        """Add the fitted offsets to the simulated quantiles, which may leave them out of order."""
        return simulated + self._mean_offset + (states - self._centre) @ self._slopes

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        return as_distributions(self.plane(states, simulated))


class QuantileBridge(LinearBridge):
    """The plane while states are few, and then Gaussian processes.

    Each process predicts one principal component of the logarithm of real over simulated
    quantiles. They see the simulated mean and tail as well as the state, since states that
    simulate alike tend to err alike.
    """

    def _mean_and_tail(self, simulated: Floats) -> Floats:
        """The logarithms of each row's mean, and of its top tenth over that mean."""
        tail_count = max(simulated.shape[1] // 10, 1)
        tail = simulated[:, -tail_count:].mean(axis=1) + self._floor
        mean = simulated.mean(axis=1) + self._floor
        return np.log(np.column_stack([mean, tail / mean]))

    def _inputs(self, states: Floats, simulated: Floats) -> Floats:
        scaled = (self._mean_and_tail(simulated) - self._feature_low) / self._feature_range
        return np.column_stack([states, scaled])

    def _fit_scaling(self, simulated: Floats) -> None:
        features = self._mean_and_tail(simulated)
        self._feature_low = features.min(axis=0)
        self._feature_range = np.maximum(np.ptp(features, axis=0), _LEAST_FEATURE_RANGE)

    def _fit_components(self, simulated: Floats, real: Floats) -> Floats:
        """Find the principal components, and return a row of standardised scores for each."""
        log_ratios = np.log((real + self._floor) / (simulated + self._floor))
        self._mean_log_ratio = log_ratios.mean(axis=0)
        centred = log_ratios - self._mean_log_ratio
        scores, singular_values, directions = np.linalg.svd(centred, full_matrices=False)
        root_count = len(real) ** 0.5
        self._components = (singular_values[:, None] * directions)[:_COMPONENTS] / root_count
        return scores.T[:_COMPONENTS] * root_count

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        super().fit(states, simulated, real)
        self._processes = []
        terms = states.shape[1] + 1
        if len(states) < _LEAST_STATES_PER_TERM * terms:
            return
        self._floor = _FLOOR_SHARE * float(real.mean()) or 1.0
        self._fit_scaling(simulated)
        inputs = self._inputs(states, simulated)
        _, make_process = load_surrogate("sklearn")
        for scores in self._fit_components(simulated, real):
            process = make_process(inputs.shape[1])
            process.fit(inputs, scores, tune=True)
            self._processes.append(process)

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        if not self._processes:
            return super().predict(states, simulated)
        inputs = self._inputs(states, simulated)
        scores = np.column_stack([process.predict(inputs)[0] for process in self._processes])
        ratios = np.exp(self._mean_log_ratio + scores @ self._components)
        return as_distributions((simulated + self._floor) * ratios - self._floor)


def load_bridge(name: str) -> Callable[[], Bridge]:
    """The class of the bridge named ``quantile``, ``bnn`` or ``linear``."""
    if name == "quantile":
        return QuantileBridge
    if name == "linear":
        return LinearBridge
    if name != "bnn":
        raise InputError(unknown("model", name, ("quantile", "bnn", "linear")))
    if find_spec("torch") is None:
        raise UnavailableError("the neural model needs torch; install Twinloop's 'torch' extra")
    from twinloop_sim.calibrate.offsets.neural import NeuralBridge

    return NeuralBridge
