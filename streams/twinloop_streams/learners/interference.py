"""Foreign interference, as two chances tracked by an extended Kalman filter.

The simulator is the measurement model, and its slopes come from runs on the same random numbers.
"""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Interference
from twinloop_sim.technologies.protocol import Priors
from twinloop_streams.learners.protocol import Saved

_WANDER = 0.001  # of the prior, in each window
_MOST = 0.9


class InterferenceBelief(Saved, omit_defaults=True):
    busy: float = 0.0
    loss: float = 0.0
    covariance: list[list[float]] = []

    def predict(self) -> Interference:
        """The two chances, as the simulator takes them."""
        return Interference(self.busy, self.loss)

    def forget(self) -> None:
        self.covariance = []

    def learn(self, priors: Priors, surprise: Floats, slopes: Floats, noise: Floats) -> Floats:
        """``slopes`` has a row for each measure. Returns how far the two chances moved."""
        covariance = np.array(self.covariance or priors.interference)
        covariance += _WANDER * (np.array(priors.interference) - covariance)
        expected = slopes @ covariance @ slopes.T + np.diag(noise**2)
        gain = np.linalg.solve(expected, slopes @ covariance).T
        before = np.array([self.busy, self.loss])
        after = np.clip(before + gain @ surprise, 0.0, _MOST)
        self.busy, self.loss = after.tolist()
        self.covariance = (covariance - gain @ slopes @ covariance).tolist()
        return after - before
