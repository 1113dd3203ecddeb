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
    Prior,
)


def _on_log_scale() -> Any:
    return gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)


def _density(prior: Prior) -> Any:
    """Log-normal, shifted so that its mode is the median: the fit is over logarithms."""
    return gpytorch.priors.LogNormalPrior(math.log(prior.median) + prior.log_sd**2, prior.log_sd)


class _Model(gpytorch.models.ExactGP):  # type: ignore[misc]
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
        mean = torch.zeros(len(points), dtype=points.dtype)
        return gpytorch.distributions.MultivariateNormal(mean, self.covariance(points))


class TorchProcess:
    def __init__(self, dimensions: int) -> None:
        self._model = model = _Model(dimensions).double()
        self._logs = [
            model.covariance.raw_outputscale,
            model.covariance.base_kernel.raw_lengthscale,
            model.likelihood.noise_covar.raw_noise,
        ]
        priors = [SIGNAL_VARIANCE, *[LENGTH_SCALE] * dimensions, NOISE_VARIANCE]
        self._bounds = np.log([prior.bounds for prior in priors])
        self._set(np.log([prior.median for prior in priors]))

    def _set(self, logs: Floats) -> None:
        self._current = logs.copy()
        torch.nn.utils.vector_to_parameters(torch.tensor(logs), self._logs)

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        model, inputs, targets = self._model, torch.tensor(points), torch.tensor(values)
        model.set_train_data(inputs, targets, strict=False)
        model.train()
        likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

        def posterior(logs: Floats) -> tuple[float, Floats]:
            self._set(logs)
            loss = -likelihood(model(inputs), targets) * len(values)
            gradients = torch.autograd.grad(loss, self._logs)
            return loss.item(), np.concatenate([part.numpy().ravel() for part in gradients])

        if tune:
            start, options = self._current, {"maxiter": TUNING_STEPS, "ftol": 1e-4}
            try:
                self._set(
                    minimize(posterior, start, jac=True, bounds=self._bounds, options=options).x
                )
            except (NanError, NotPSDError):
                self._set(start)
        model.eval()

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        # Calling the model would build the covariance between all the points asked about.
        model, asked = self._model, torch.tensor(points)
        with torch.no_grad():
            (known,) = model.train_inputs
            root = (
                model.likelihood(model.forward(known)).lazy_covariance_matrix.cholesky().to_dense()
            )
            between = model.covariance(known, asked).to_dense()
            whitened = torch.linalg.solve_triangular(
                root, torch.column_stack([model.train_targets, between]), upper=False
            )
            targets, weights = whitened[:, 0], whitened[:, 1:]
            explained = weights.square().sum(dim=0)
            variance = (model.covariance.outputscale - explained).clamp(
                min=0
            ) + model.likelihood.noise
            return (targets @ weights).numpy(), variance.sqrt().numpy()
