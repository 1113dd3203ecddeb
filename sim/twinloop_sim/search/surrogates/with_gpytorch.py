"""The surrogate on GPyTorch."""

import math
from typing import Any

import gpytorch
import numpy as np
import torch
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import minimize

from twinloop_sim.arrays import Floats
from twinloop_sim.search.surrogates.protocol import (
    LENGTH_SCALE,
    NOISE_VARIANCE,
    SIGNAL_VARIANCE,
    TUNING_STEPS,
    TUNING_TOLERANCE,
    Prior,
    hyperparameter_priors,
)


def _on_log_scale() -> Any:
    """A constraint under which GPyTorch's raw parameter is the logarithm of the value."""
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def _density(prior: Prior) -> Any:
    """The prior in GPyTorch, shifted so that its mode is the median: the fit is over logarithms."""
    return gpytorch.priors.LogNormalPrior(math.log(prior.median) + prior.log_sd**2, prior.log_sd)


class _Model(gpytorch.models.ExactGP):  # type: ignore[misc]
    """A zero-mean Matérn 5/2 process with the shared priors."""

    def __init__(self, dimensions: int) -> None:
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=_density(NOISE_VARIANCE), noise_constraint=_on_log_scale()
        )
        super().__init__(None, None, likelihood)
        shape = gpytorch.kernels.MaternKernel(
            nu=2.5,
            ard_num_dims=dimensions,
            lengthscale_prior=_density(LENGTH_SCALE),
            lengthscale_constraint=_on_log_scale(),
        )
        self.covariance = gpytorch.kernels.ScaleKernel(
            shape,
            outputscale_prior=_density(SIGNAL_VARIANCE),
            outputscale_constraint=_on_log_scale(),
        )

    def forward(self, points: Any) -> Any:
        """The prior distribution at these points."""
        mean = torch.zeros(len(points), dtype=points.dtype)
        return gpytorch.distributions.MultivariateNormal(mean, self.covariance(points))


class TorchProcess:
    """A ``Surrogate`` on GPyTorch, with hyperparameters tuned by SciPy."""

    def __init__(self, dimensions: int) -> None:
        self._model = _Model(dimensions).double()
        self._log_parameters = [
            self._model.covariance.raw_outputscale,
            self._model.covariance.base_kernel.raw_lengthscale,
            self._model.likelihood.noise_covar.raw_noise,
        ]
        priors = hyperparameter_priors(dimensions)
        self._log_bounds = np.log([prior.bounds for prior in priors])
        self._set_hyperparameters(np.log([prior.median for prior in priors]))

    def _set_hyperparameters(self, logs: Floats) -> None:
        self._current_logs = logs.copy()
        torch.nn.utils.vector_to_parameters(torch.tensor(logs), self._log_parameters)

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        inputs = torch.tensor(points)
        targets = torch.tensor(values)
        self._model.set_train_data(inputs, targets, strict=False)
        self._model.train()
        if tune:
            self._tune(inputs, targets)
        self._model.eval()

    def _tune(self, inputs: Any, targets: Any) -> None:
        """Move to the most probable hyperparameters, or stay if the arithmetic breaks down."""
        model = self._model
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

        def negative_log_posterior(logs: Floats) -> tuple[float, Floats]:
            self._set_hyperparameters(logs)
            # GPyTorch includes the priors, and divides by the number of points.
            loss = -likelihood(model(inputs), targets) * len(targets)
            gradients = torch.autograd.grad(loss, self._log_parameters)
            return loss.item(), np.concatenate([part.numpy().ravel() for part in gradients])

        start = self._current_logs
        options = {"maxiter": TUNING_STEPS, "ftol": TUNING_TOLERANCE}
        try:
            found = minimize(
                negative_log_posterior, start, jac=True, bounds=self._log_bounds, options=options
            )
            self._set_hyperparameters(found.x)
        except (NanError, NotPSDError):
            self._set_hyperparameters(start)

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        # Calling the model would build the covariance between all the points asked about. Only
        # its diagonal is needed, so the posterior is worked out here.
        model = self._model
        asked = torch.tensor(points)
        with torch.no_grad():
            (known,) = model.train_inputs
            noisy_prior = model.likelihood(model.forward(known))
            cholesky = noisy_prior.lazy_covariance_matrix.cholesky().to_dense()
            cross_covariance = model.covariance(known, asked).to_dense()
            right_sides = torch.column_stack([model.train_targets, cross_covariance])
            whitened = torch.linalg.solve_triangular(cholesky, right_sides, upper=False)
            whitened_targets = whitened[:, 0]
            weights = whitened[:, 1:]
            mean = whitened_targets @ weights
            explained_variance = weights.square().sum(dim=0)
            signal_variance = (model.covariance.outputscale - explained_variance).clamp(min=0)
            variance = signal_variance + model.likelihood.noise
            return mean.numpy(), variance.sqrt().numpy()
