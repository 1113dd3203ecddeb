"""The paper's neural agent: a Bayesian network, trained by variational inference (equation 9).

It is narrower than the paper's, whose four wide layers need thousands of states.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.offsets.bridges import LinearBridge, as_distributions

# Units in each of the two hidden layers. More can fit more, and need more states.
_WIDTH = 48
# The network's outputs, between which quantiles are interpolated. Fewer give smoother curves.
_KNOTS = 12
# Steps of training, which trade the fit against time.
_STEPS = 1_200
# Adam's first step size, which then falls to zero along a cosine.
_LEARNING_RATE = 0.03
# Draws of the weights that a prediction averages. More are steadier and slower.
_DRAWS = 32
# The assumed noise of a quantile, as a share of the mean. Less makes the fit follow the data more.
_NOISE = 0.03
# The weight of the prior, which is tempered as is usual for small networks.
_PRIOR_WEIGHT = 0.1
# The weights start out nearly certain, so that the first steps are not drowned in their noise.
_INITIAL_LOG_DEVIATION = -5.0


class _Layer(NamedTuple):
    """The normal posterior of each weight of a layer. The first row is the biases."""

    mean: Any
    log_deviation: Any


def _interpolation(quantile_count: int) -> Any:
    """The matrix that turns values at the knots into values at every quantile."""
    knots = np.linspace(0, 1, _KNOTS)
    levels = np.linspace(0, 1, quantile_count)
    rows = [np.interp(levels, knots, one_knot) for one_knot in np.eye(_KNOTS)]
    return torch.tensor(np.array(rows)).float()


class NeuralBridge(LinearBridge):
    """A network that learns what the plane leaves, so with few states it falls back to that."""

    def _new_layer(self, inputs: int, outputs: int) -> _Layer:
        shape = (inputs + 1, outputs)
        return _Layer(
            mean=torch.randn(shape, generator=self._random).requires_grad_(),
            log_deviation=torch.full(shape, _INITIAL_LOG_DEVIATION, requires_grad=True),
        )

    def _inputs(self, states: Floats, simulated: Floats) -> Any:
        """The states, stretched to lie between -2 and 2, and the log of the simulated mean."""
        log_mean = np.log(simulated.mean(axis=1) / self._scale + 1e-3)
        return torch.tensor(np.column_stack([4 * states - 2, log_mean]), dtype=torch.float32)

    def _forward(self, inputs: Any) -> Any:
        """Run the network with one draw of every weight from its posterior."""
        values = inputs
        for layer in self._layers:
            noise = torch.randn(layer.mean.shape, generator=self._random)
            drawn = layer.mean + layer.log_deviation.exp() * noise
            fan_in = len(drawn) - 1
            values = values @ drawn[1:] / fan_in**0.5 + drawn[0]
            if layer is not self._layers[-1]:
                values = values.tanh()
        return values @ self._interpolation

    def _loss(self, inputs: Any, targets: Any) -> Any:
        """The misfit, and the weights' divergence from a standard normal prior."""
        errors = (self._forward(inputs) - targets) / _NOISE
        # A state counts as one observation for each knot, however many quantiles it has.
        misfit = errors.square().mean(dim=1).sum() * _KNOTS / 2
        divergence = sum(
            ((2 * log_deviation).exp() / 2 + mean.square() / 2 - log_deviation).sum()
            for mean, log_deviation in self._layers
        )
        return misfit + _PRIOR_WEIGHT * divergence

    def _train(self, inputs: Any, targets: Any) -> None:
        parameters = [tensor for layer in self._layers for tensor in layer]
        optimizer = torch.optim.Adam(parameters, lr=_LEARNING_RATE)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
        for _ in range(_STEPS):
            optimizer.zero_grad()
            self._loss(inputs, targets).backward()
            optimizer.step()
            schedule.step()

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        super().fit(states, simulated, real)
        self._random = torch.Generator().manual_seed(0)
        self._scale = float(real.mean()) or 1.0
        self._interpolation = _interpolation(real.shape[1])
        widths = [states.shape[1] + 1, _WIDTH, _WIDTH, _KNOTS]
        self._layers = [self._new_layer(inputs, outputs) for inputs, outputs in pairwise(widths)]
        residuals = (real - self.plane(states, simulated)) / self._scale
        self._train(self._inputs(states, simulated), torch.tensor(residuals).float())

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        with torch.no_grad():
            inputs = self._inputs(states, simulated)
            residuals = sum(self._forward(inputs).numpy() for _ in range(_DRAWS)) / _DRAWS
        return as_distributions(self.plane(states, simulated) + self._scale * residuals)
