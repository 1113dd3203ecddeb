"""How well the twin predicted windows that it had not yet learned from."""

import math

from twinloop_sim.engine.estimate import CONFIDENCE
from twinloop_streams.learners.protocol import Saved

_RECENT_WINDOWS = 10  # the memory of the recent errors; a shorter one is noisier
_FIRST_GUESSES = 2  # windows; they can be so far off that they would stay recent for dozens more
_STRETCH_GAIN = 0.35  # a higher gain restores coverage sooner, and makes the intervals jump more
# The bounds keep a long run of hits or of misses from taking as long to undo.
_LEAST_STRETCH = 0.1
_MOST_STRETCH = 5.0
_DISPERSION_WINDOWS = 30  # the memory of the dispersion; a variance needs more than a mean
_DISPERSION_CLIP = 3**2  # one window counts as three standard deviations at most
_LEAST_DISPERSION = 1e-3  # at 0, the clip would hold it there for good
_MOST_DISPERSION = 25.0  # five times the sampling noise; more is taken for the twin's own error


def error_of(kpi: str, predicted: float, observed: float) -> float:
    """The absolute error: in points for delivery, and in percent of the observed for the rest.

    >>> error_of("delivery_pct", predicted=45.0, observed=50.0)
    5.0
    >>> error_of("power_mw", predicted=45.0, observed=50.0)
    10.0
    """
    miss = abs(predicted - observed)
    return miss if kpi == "delivery_pct" else 100 * miss / max(observed, 1e-12)


class Fidelity(Saved):
    """Mean absolute errors on one KPI."""

    windows: int = 0
    calibrated: float = 0.0
    uncalibrated: float = 0.0
    recent_calibrated: float = 0.0
    recent_uncalibrated: float = 0.0
    coverage_pct: float = 0.0  # of the 90% intervals
    # Bursts, and senders that stay in step, make windows vary by more than chance: by this factor.
    dispersion: float = 1.0
    # What the intervals of windows are multiplied by. Each miss widens it and each hit narrows it,
    # in the proportion that settles at 90% (adaptive conformal inference, Gibbs and Candès).
    stretch: float = 1.0

    def learn(self, calibrated: float, uncalibrated: float, covered: bool) -> None:
        """Take one window's errors, as ``error_of`` gives them.

        :param calibrated: the twin's error
        :param uncalibrated: the error of the scenario, with nothing learned
        :param covered: whether the twin's interval held the observed value
        """
        self.windows += 1
        self.calibrated += (calibrated - self.calibrated) / self.windows
        self.uncalibrated += (uncalibrated - self.uncalibrated) / self.windows
        self.coverage_pct += (100 * covered - self.coverage_pct) / self.windows
        stretch = self.stretch * math.exp(_STRETCH_GAIN * (CONFIDENCE - covered))
        self.stretch = min(max(stretch, _LEAST_STRETCH), _MOST_STRETCH)
        recent = min(max(self.windows - _FIRST_GUESSES, 1), _RECENT_WINDOWS)
        self.recent_calibrated += (calibrated - self.recent_calibrated) / recent
        self.recent_uncalibrated += (uncalibrated - self.recent_uncalibrated) / recent

    def predict(self) -> float:
        """What the next window's interval must be multiplied by, to hold 90% of the time."""
        return self.stretch

    def learn_dispersion(self, surprise: float) -> None:
        """Update how much more than by chance the windows vary.

        :param surprise: an error, over the noise that independent packets would give
        """
        square = min(surprise**2, _DISPERSION_CLIP * self.dispersion)
        self.dispersion += (square - self.dispersion) / min(self.windows + 1, _DISPERSION_WINDOWS)
        self.dispersion = min(max(self.dispersion, _LEAST_DISPERSION), _MOST_DISPERSION)
