"""Foreign interference, as two chances tracked by an extended Kalman filter.

The simulator is the measurement model, and its slopes come from runs on the same random numbers.
"""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Interference
from twinloop_sim.technologies.protocol import Priors
from twinloop_streams.learners.protocol import Saved

# The share of the way back to its prior that the covariance goes in each window. More would follow
# a change sooner, and give a noisier estimate.
_PROCESS_NOISE = 0.001
_MOST_CHANCE = 0.9  # nearer to 1, too few simulated packets would get through to give slopes


class InterferenceBelief(Saved, omit_defaults=True):
    """The filter's state: the two chances of ``Interference``, and their covariance."""

    busy: float = 0.0
    loss: float = 0.0
    covariance: list[list[float]] = []

    def predict(self) -> Interference:
        """The two chances, as the simulator takes them."""
        return Interference(self.busy, self.loss)

    def forget(self) -> None:
        """Become as uncertain as the prior again. The chances stay where they are."""
        self.covariance = []

    def learn(self, priors: Priors, surprise: Floats, slopes: Floats, noise: Floats) -> Floats:
        """Make one step of the filter, and return how far the two chances moved.

        :param surprise: for each measure, the observed value less the simulated one
        :param slopes: a row for each measure, with its slope along each chance
        :param noise: for each measure, the standard deviation of its observation
        """
        covariance = np.array(self.covariance or priors.interference)
        covariance += _PROCESS_NOISE * (np.array(priors.interference) - covariance)
        innovation_covariance = slopes @ covariance @ slopes.T + np.diag(noise**2)
        gain = np.linalg.solve(innovation_covariance, slopes @ covariance).T
        before = np.array([self.busy, self.loss])
        after = np.clip(before + gain @ surprise, 0.0, _MOST_CHANCE)
        self.busy, self.loss = after.tolist()
        self.covariance = (covariance - gain @ slopes @ covariance).tolist()
        return after - before
