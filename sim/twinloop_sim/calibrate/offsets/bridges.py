"""Models that turn the simulated quantiles of a state into real ones."""

from collections.abc import Callable
from importlib.util import find_spec
from typing import Protocol

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, UnavailableError, unknown
from twinloop_sim.search.surrogates import load_surrogate

_COMPONENTS = 4
_LEAST_STATES_EACH = 3  # for each term of the plane, before a process is fitted on top of it


class Bridge(Protocol):
    """States are rows in the unit cube, and distributions are rows of quantiles."""

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None: ...

    def predict(self, states: Floats, simulated: Floats) -> Floats: ...


def as_distributions(rows: Floats) -> Floats:
    return np.maximum(np.sort(rows, axis=1), 0.0)


class LinearBridge:
    """Each quantile's offset is a plane over the states. This is the paper's baseline."""

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        self._centre, offsets = states.mean(axis=0), real - simulated
        self._mean = offsets.mean(axis=0)
        self._slopes = np.linalg.lstsq(states - self._centre, offsets - self._mean, rcond=1e-6)[0]

    def plane(self, states: Floats, simulated: Floats) -> Floats:
        return simulated + self._mean + (states - self._centre) @ self._slopes

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        return as_distributions(self.plane(states, simulated))


class QuantileBridge(LinearBridge):
    """The plane while states are few; then Gaussian processes, on the main shapes of the ratio.

    They also see the simulated mean and tail, since states that simulate alike tend to err alike.
    """

    def _outline(self, simulated: Floats) -> Floats:
        tail = simulated[:, -max(simulated.shape[1] // 10, 1) :].mean(axis=1) + self._floor
        mean = simulated.mean(axis=1) + self._floor
        return np.log(np.column_stack([mean, tail / mean]))

    def _inputs(self, states: Floats, simulated: Floats) -> Floats:
        return np.column_stack([states, (self._outline(simulated) - self._least) / self._span])

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        super().fit(states, simulated, real)
        self._processes = []
        if len(states) < _LEAST_STATES_EACH * (states.shape[1] + 1):
            return
        self._floor = 1e-3 * float(real.mean()) or 1.0
        ratios = np.log((real + self._floor) / (simulated + self._floor))
        self._ratio = ratios.mean(axis=0)
        scores, sizes, shapes = np.linalg.svd(ratios - self._ratio, full_matrices=False)
        self._shapes = (sizes[:, None] * shapes)[:_COMPONENTS] / len(states) ** 0.5
        outline = self._outline(simulated)
        self._least, self._span = outline.min(axis=0), np.maximum(np.ptp(outline, axis=0), 0.1)
        inputs = self._inputs(states, simulated)
        for column in scores.T[:_COMPONENTS]:
            self._processes.append(load_surrogate("sklearn")[1](inputs.shape[1]))
            self._processes[-1].fit(inputs, column * len(states) ** 0.5, tune=True)

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        if not self._processes:
            return super().predict(states, simulated)
        inputs = self._inputs(states, simulated)
        scores = np.column_stack([process.predict(inputs)[0] for process in self._processes])
        ratios = np.exp(self._ratio + scores @ self._shapes)
        return as_distributions((simulated + self._floor) * ratios - self._floor)


def load_bridge(name: str) -> Callable[[], Bridge]:
    if name == "bnn":
        if find_spec("torch") is None:
            raise UnavailableError("the neural model needs torch; install Twinloop's 'torch' extra")
        from twinloop_sim.calibrate.offsets.neural import NeuralBridge

        return NeuralBridge
    if name not in ("quantile", "linear"):
        raise InputError(unknown("model", name, ("quantile", "bnn", "linear")))
    return QuantileBridge if name == "quantile" else LinearBridge
