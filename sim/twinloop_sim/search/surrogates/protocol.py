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


# A few dozen points cannot fix a length scale for each parameter, so priors keep the fit sensible.
# Inputs span the unit cube and outputs have variance 1, hence the medians of 1. The rest are
# judgements: a wider prior follows the data sooner, and overfits a few points more easily.
LENGTH_SCALE = Prior(median=1.0, log_sd=1.2, bounds=(0.05, 100.0))
SIGNAL_VARIANCE = Prior(median=1.0, log_sd=1.0, bounds=(0.01, 100.0))
NOISE_VARIANCE = Prior(median=3e-3, log_sd=2.0, bounds=(1e-6, 2.0))
# When the optimiser of the hyperparameters stops. Both trade the quality of the fit against time.
TUNING_STEPS = 25
TUNING_TOLERANCE = 1e-4  # the relative gain of a step


def hyperparameter_priors(dimensions: int) -> list[Prior]:
    """The prior of each hyperparameter: the signal, each length scale, and then the noise."""
    length_scales = [LENGTH_SCALE] * dimensions
    return [SIGNAL_VARIANCE, *length_scales, NOISE_VARIANCE]


class Surrogate(Protocol):
    """A Matérn 5/2 process with a length scale for each parameter, and noise."""

    def fit(self, points: Floats, values: Floats, *, tune: bool) -> None:
        """Condition on all data so far. With ``tune``, refit the hyperparameters first."""

    def predict(self, points: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of a new observation."""
