"""Has the fleet changed? River's ADWIN watches the twin's standardised errors.

ADWIN's state is private, so the errors are what is stored, and it is rebuilt from them.
"""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.protocol import Saved

_KEPT = 256
_PER_WINDOW = 32  # devices are pooled into at most this many errors
_CLIP = 6.0
_LEAST_WINDOWS = 3


def _pooled(errors: Floats) -> list[float]:
    errors = np.clip(errors[np.isfinite(errors)], -_CLIP, _CLIP)
    groups = np.array_split(errors, min(len(errors), _PER_WINDOW)) if len(errors) else []
    return [round(float(group.mean()), 2) for group in groups]


class Drift(Saved, omit_defaults=True):
    errors: dict[str, list[float]] = {}

    def forget(self) -> None:
        self.errors = {}

    def learn(self, measure: str, errors: Floats) -> None:
        """Take one window's errors, in standard deviations."""
        if pooled := _pooled(errors):
            self.errors[measure] = [*self.errors.get(measure, []), *pooled][-_KEPT:]

    def predict(self, measure: str, last_errors: Floats) -> bool:
        """Whether the mean error has moved. ``last_errors`` are those that were just learned."""
        from river.drift import ADWIN  # importing River takes a second

        history, per_window = self.errors.get(measure, []), len(_pooled(last_errors))
        if not per_window or len(history) < _LEAST_WINDOWS * per_window:
            return False
        # It looks once, at the end: errors within a window are in no meaningful order.
        detector = ADWIN(clock=len(history), min_window_length=max(per_window // 2, 5))
        for error in history:
            detector.update(error)
        return bool(detector.drift_detected)
