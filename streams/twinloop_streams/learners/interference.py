"""Foreign interference, as two chances tracked by an extended Kalman filter.

The simulator is the measurement model, and its slopes come from runs on the same random numbers.
"""

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Interference
from twinloop_sim.radio.hardware import Technology

# A transmitter that destroys frames tends to fill the channel too, hence the correlation. LoRaWAN
# telemetry can hardly tell the two apart, so there they are tied more closely.
_PRIORS: dict[Technology, Floats] = {
    "802.15.4": 0.15**2 * np.array([[1.0, 0.6], [0.6, 1.0]]),
    "lorawan": 0.15**2 * np.array([[0.37, 0.6], [0.6, 1.0]]),
}
_WANDER = 0.001  # of the prior, in each window
_MOST = 0.9


class InterferenceBelief(Struct, omit_defaults=True):
    busy: float = 0.0
    loss: float = 0.0
    covariance: list[list[float]] = []

    @property
    def mean(self) -> Interference:
        return Interference(self.busy, self.loss)

    def forget(self) -> None:
        self.covariance = []

    def learn(
        self, technology: Technology, surprise: Floats, slopes: Floats, noise: Floats
    ) -> Floats:
        """``slopes`` has a row for each measure. Returns how far the two chances moved."""
        covariance = np.array(self.covariance or _PRIORS[technology])
        covariance += _WANDER * (_PRIORS[technology] - covariance)
        expected = slopes @ covariance @ slopes.T + np.diag(noise**2)
        gain = np.linalg.solve(expected, slopes @ covariance).T
        before = np.array([self.busy, self.loss])
        after = np.clip(before + gain @ surprise, 0.0, _MOST)
        self.busy, self.loss = after.tolist()
        self.covariance = (covariance - gain @ slopes @ covariance).tolist()
        return after - before
