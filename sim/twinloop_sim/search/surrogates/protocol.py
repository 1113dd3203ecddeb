"""What a surrogate does, and the priors that every implementation shares."""

from dataclasses import dataclass
from typing import Protocol

from twinloop_sim.arrays import Floats


@dataclass(frozen=True)
class Prior:
    """A log-normal belief about a hyperparameter, within hard bounds."""

    median: float
    log_sd: float
    bounds: tuple[float, float]


# A few dozen points cannot fix a length scale for each parameter. These keep the fit sensible.
LENGTH_SCALE = Prior(1.0, 1.2, (0.05, 100.0))
SIGNAL_VARIANCE = Prior(1.0, 1.0, (0.01, 100.0))
NOISE_VARIANCE = Prior(3e-3, 2.0, (1e-6, 2.0))
TUNING_STEPS = 25


class Surrogate(Protocol):
    """A Matérn 5/2 process with a length scale for each parameter, and noise."""

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        """Condition on all data so far. With ``tune``, refit the hyperparameters first."""

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of a new observation."""
