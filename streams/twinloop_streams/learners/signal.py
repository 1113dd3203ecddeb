"""The level of one device's signal: proof against outliers, yet quick to follow a real shift."""

import math

from twinloop_streams.learners.protocol import Saved

_MEMORY = 50  # samples; a longer one is steadier, and slower to follow a gradual change
_CLIP = 3.0  # standard deviations, beyond which a sample is an outlier
_LEAST_REACH_DB = 10.0  # a sample this near to the mean is taken as it is
_SETTLED_AFTER = 4  # samples, before which the mean is too rough to judge others by
# Page's CUSUM. Samples are clipped first, so one outlier adds 2.25 at most, and a shift takes 4.
_SLACK = 0.75
_ALARM = 7.0
_PRIOR_VARIANCE_DB2 = 3.0**2  # the fading that is assumed before any has been seen
_LEAST_VARIANCE_DB2 = 1.0  # or else, on a steady link, a step of one decibel would be a shift


def _within(value: float, reach: float) -> float:
    """Clip a value to ``reach`` on either side of zero."""
    if value > reach:
        return reach
    if value < -reach:
        return -reach
    return value


class Signal(Saved, array_like=True, gc=False):
    """A running mean of signal levels, which starts again when the level shifts.

    >>> signal = Signal()
    >>> for level_dbm in [-70.0] * 10 + [-90.0] * 4:
    ...     _ = signal.learn(level_dbm)
    >>> signal.shifts, signal.predict()
    (1, -90.0)
    """

    mean_db: float = 0.0
    last_db: float = 0.0
    variance_db2: float = _PRIOR_VARIANCE_DB2
    samples: int = 0  # since the last shift
    spreads: int = 0  # how many samples are behind the variance
    rise: float = 0.0  # the CUSUM's sum for a shift upward
    fall: float = 0.0  # and for one downward
    shifts: int = 0

    def learn(self, level_db: float) -> float:
        """Take a sample, and return it, pulled toward the mean if it is an outlier."""
        deviation = math.sqrt(max(self.variance_db2, _LEAST_VARIANCE_DB2))
        error = level_db - self.mean_db
        if self.samples >= _SETTLED_AFTER:
            surprise = _within(error / deviation, _CLIP)
            self.rise = max(0.0, self.rise + surprise - _SLACK)
            self.fall = max(0.0, self.fall - surprise - _SLACK)
            if max(self.rise, self.fall) > _ALARM:
                self.samples = 0
                self.rise = 0.0
                self.fall = 0.0
                self.shifts += 1
            else:
                error = _within(error, max(_CLIP * deviation, _LEAST_REACH_DB))
        accepted_db = self.mean_db + error
        if self.samples:
            # Successive differences, so that a shift of the mean is not taken for fading.
            square = min((accepted_db - self.last_db) ** 2 / 2, (_CLIP * deviation) ** 2)
            self.spreads += 1
            self.variance_db2 += (square - self.variance_db2) / min(self.spreads + 1, _MEMORY)
        self.samples += 1
        self.mean_db += error / min(self.samples, _MEMORY)
        self.last_db = accepted_db
        return accepted_db

    def predict(self) -> float | None:
        """The mean level since its last shift, or None without a sample."""
        return self.mean_db if self.samples else None

    def expect_shift(self, shift_db: float) -> None:
        """Move the level by a known amount, so that a change of power raises no alarm."""
        self.mean_db += shift_db
        self.last_db += shift_db
