"""The surrogate on scikit-learn."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from twinloop_sim.arrays import Floats
from twinloop_sim.search.surrogates.protocol import (
    LENGTH_SCALE,
    NOISE_VARIANCE,
    SIGNAL_VARIANCE,
    TUNING_STEPS,
)


class SklearnProcess:
    def __init__(self, dimensions: int) -> None:
        priors = [SIGNAL_VARIANCE, *[LENGTH_SCALE] * dimensions, NOISE_VARIANCE]
        self._prior_mean = np.log([prior.median for prior in priors])
        self._prior_precision = np.array([prior.log_sd**-2 for prior in priors])
        signal = ConstantKernel(SIGNAL_VARIANCE.median, SIGNAL_VARIANCE.bounds)
        shape = Matern([LENGTH_SCALE.median] * dimensions, LENGTH_SCALE.bounds, nu=2.5)
        self._kernel = signal * shape + WhiteKernel(NOISE_VARIANCE.median, NOISE_VARIANCE.bounds)
        self._model = GaussianProcessRegressor(self._kernel)

    def _most_probable(
        self, likelihood: Callable[..., Any], start: Floats, bounds: Floats
    ) -> tuple[Floats, float]:
        def posterior(logs: Floats) -> tuple[float, Floats]:
            loss, gradient = likelihood(logs)
            pull = self._prior_precision * (logs - self._prior_mean)
            return loss + pull @ (logs - self._prior_mean) / 2, gradient + pull

        options = {"maxiter": TUNING_STEPS, "ftol": 1e-4}
        found = minimize(posterior, start, jac=True, bounds=bounds, options=options)
        return (found.x, found.fun) if np.isfinite(found.fun) else (start, 0.0)

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        optimizer = self._most_probable if tune else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a value at its bound is fine
            self._model = GaussianProcessRegressor(self._kernel, optimizer=optimizer)
            self._kernel = self._model.fit(points, values).kernel_

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        mean, deviation = self._model.predict(points, return_std=True)
        return np.atleast_1d(mean), np.atleast_1d(deviation)
