"""Has the fleet changed? River's ADWIN watches the twin's standardised errors.

ADWIN's state is private, so the errors are what is stored, and it is rebuilt from them.
"""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.protocol import Saved

_KEPT = 256  # errors of each measure; more would show a smaller drift, and take longer to replay
_PER_WINDOW = 32  # devices are pooled into at most this many errors
_CLIP = 6.0  # standard deviations, so that one wild device cannot pass for a drift
_LEAST_WINDOWS = 3  # of history, before a drift can be called
_LEAST_SUBWINDOW = 5  # errors on each side of a change; this is River's default


def _pooled(errors: Floats) -> list[float]:
    """Average the devices' finite errors in groups, so that a large fleet stores no more."""
    errors = np.clip(errors[np.isfinite(errors)], -_CLIP, _CLIP)
    if not len(errors):
        return []
    groups = np.array_split(errors, min(len(errors), _PER_WINDOW))
    return [round(float(group.mean()), 2) for group in groups]


class Drift(Saved, omit_defaults=True):
    """Tells when the mean error of a measure has moved."""

    errors: dict[str, list[float]] = {}  # of each measure, oldest first

    def forget(self) -> None:
        """Drop the errors of every measure."""
        self.errors = {}

    def learn(self, measure: str, errors: Floats) -> None:
        """Take one window's errors, in standard deviations."""
        if pooled := _pooled(errors):
            self.errors[measure] = [*self.errors.get(measure, []), *pooled][-_KEPT:]

    def predict(self, measure: str, last_errors: Floats) -> bool:
        """Whether the mean error has moved. ``last_errors`` are those that were just learned."""
        from river.drift import ADWIN  # importing River takes a second

        history = self.errors.get(measure, [])
        per_window = len(_pooled(last_errors))
        if not per_window or len(history) < _LEAST_WINDOWS * per_window:
            return False
        shortest = max(per_window // 2, _LEAST_SUBWINDOW)
        # It looks once, at the end: errors within a window are in no meaningful order.
        detector = ADWIN(clock=len(history), min_window_length=shortest)
        for error in history:
            detector.update(error)
        return bool(detector.drift_detected)
