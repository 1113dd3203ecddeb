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
    TUNING_TOLERANCE,
    hyperparameter_priors,
)


class SklearnProcess:
    """A ``Surrogate`` on scikit-learn, with the shared priors added to its tuning."""

    def __init__(self, dimensions: int) -> None:
        priors = hyperparameter_priors(dimensions)
        self._prior_mean = np.log([prior.median for prior in priors])
        self._prior_precision = np.array([prior.log_sd**-2 for prior in priors])
        signal = ConstantKernel(SIGNAL_VARIANCE.median, SIGNAL_VARIANCE.bounds)
        shape = Matern([LENGTH_SCALE.median] * dimensions, LENGTH_SCALE.bounds, nu=2.5)
        noise = WhiteKernel(NOISE_VARIANCE.median, NOISE_VARIANCE.bounds)
        self._kernel = signal * shape + noise
        self._model = GaussianProcessRegressor(self._kernel)

    def _most_probable(
        self, negative_log_likelihood: Callable[..., Any], start: Floats, bounds: Floats
    ) -> tuple[Floats, float]:
        """Find the logarithms of the most probable hyperparameters, and the loss there.

        scikit-learn calls this as its optimiser. If the fit breaks down, ``start`` is kept.
        """

        def negative_log_posterior(logs: Floats) -> tuple[float, Floats]:
            loss, gradient = negative_log_likelihood(logs)
            from_prior = logs - self._prior_mean
            prior_gradient = self._prior_precision * from_prior
            prior_loss = prior_gradient @ from_prior / 2
            return loss + prior_loss, gradient + prior_gradient

        options = {"maxiter": TUNING_STEPS, "ftol": TUNING_TOLERANCE}
        found = minimize(negative_log_posterior, start, jac=True, bounds=bounds, options=options)
        if not np.isfinite(found.fun):
            return start, 0.0
        return found.x, found.fun

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        optimizer = self._most_probable if tune else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a value at its bound is fine
            self._model = GaussianProcessRegressor(self._kernel, optimizer=optimizer)
            self._kernel = self._model.fit(points, values).kernel_

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        mean, deviation = self._model.predict(points, return_std=True)
        return np.atleast_1d(mean), np.atleast_1d(deviation)
