"""Has the fleet changed? River's ADWIN watches the twin's standardised errors.

ADWIN's state is private, so the errors are what is stored, and it is rebuilt from them.
"""

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Floats

_KEPT = 256
_PER_WINDOW = 32  # devices are pooled into at most this many errors
_CLIP = 6.0


class Drift(Struct, omit_defaults=True):
    errors: dict[str, list[float]] = {}

    def forget(self) -> None:
        self.errors = {}

    def learn(self, measure: str, errors: Floats) -> bool:
        """Take one window's errors, in standard deviations. Returns whether their mean moved."""
        from river.drift import ADWIN  # importing River takes a second

        errors = np.clip(errors[np.isfinite(errors)], -_CLIP, _CLIP)
        if not len(errors):
            return False
        groups = np.array_split(errors, min(len(errors), _PER_WINDOW))
        fresh = [round(float(group.mean()), 2) for group in groups]
        history = [*self.errors.get(measure, []), *fresh][-_KEPT:]
        self.errors[measure] = history
        if len(history) < 3 * len(fresh):
            return False
        # It looks once, at the end: errors within a window are in no meaningful order.
        detector = ADWIN(clock=len(history), min_window_length=max(len(fresh) // 2, 5))
        for error in history:
            detector.update(error)
        return bool(detector.drift_detected)
