"""The paper's neural agent: a Bayesian network, trained by variational inference (equation 9).

It is narrower than the paper's, whose four wide layers need thousands of states.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import torch

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.offsets.bridges import LinearBridge, as_distributions

_WIDTH, _STEPS, _DRAWS = 48, 1_200, 32
_NOISE = 0.03  # of a quantile, as a share of the mean
_KNOTS = 12  # the network's outputs; quantiles between them are interpolated


class NeuralBridge(LinearBridge):
    """It learns what the plane leaves, so with few states it falls back to the plane."""

    def _forward(self, inputs: Any) -> Any:
        """One draw of every weight from its posterior."""
        for place, (mean, log_sd) in enumerate(self._layers):
            weights = mean + log_sd.exp() * torch.randn(mean.shape, generator=self._random)
            inputs = inputs @ weights[1:] / (len(weights) - 1) ** 0.5 + weights[0]
            inputs = inputs.tanh() if place + 1 < len(self._layers) else inputs
        return inputs @ self._spread

    def _inputs(self, states: Floats, simulated: Floats) -> Any:
        level = np.log(simulated.mean(axis=1) / self._size + 1e-3)
        return torch.tensor(np.column_stack([4 * states - 2, level]), dtype=torch.float32)

    def fit(self, states: Floats, simulated: Floats, real: Floats) -> None:
        super().fit(states, simulated, real)
        self._random, self._size = torch.Generator().manual_seed(0), float(real.mean()) or 1.0
        knots, levels = np.linspace(0, 1, _KNOTS), np.linspace(0, 1, real.shape[1])
        self._spread = torch.tensor(
            np.array([np.interp(levels, knots, row) for row in np.eye(_KNOTS)])
        ).float()
        self._layers = [
            (
                torch.randn(wide + 1, narrow, generator=self._random).requires_grad_(),
                torch.full((wide + 1, narrow), -5.0, requires_grad=True),
            )
            for wide, narrow in pairwise([states.shape[1] + 1, _WIDTH, _WIDTH, _KNOTS])
        ]
        inputs = self._inputs(states, simulated)
        targets = torch.tensor((real - self.plane(states, simulated)) / self._size).float()
        optimizer = torch.optim.Adam([part for layer in self._layers for part in layer], lr=0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, _STEPS)
        for _ in range(_STEPS):
            misfit = (
                ((self._forward(inputs) - targets) / _NOISE).square().mean(dim=1).sum() * _KNOTS / 2
            )
            # The divergence from a standard normal prior, tempered as is usual for small networks.
            divergence = sum(
                ((2 * s).exp() / 2 + m.square() / 2 - s).sum() for m, s in self._layers
            )
            optimizer.zero_grad()
            (misfit + 0.1 * divergence).backward()
            optimizer.step()
            schedule.step()

    def predict(self, states: Floats, simulated: Floats) -> Floats:
        with torch.no_grad():
            inputs = self._inputs(states, simulated)
            rest = sum(self._forward(inputs).numpy() for _ in range(_DRAWS)) / _DRAWS
        return as_distributions(self.plane(states, simulated) + self._size * rest)
