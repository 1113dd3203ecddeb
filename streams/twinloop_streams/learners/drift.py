"""Has the fleet changed? River's ADWIN watches the twin's standardised errors.

ADWIN takes the devices' errors to be independent. Where they move together, as with bursts or
batches, whole windows scatter, so a change must also stand out from the fleet's own scatter.

ADWIN's state is private, so the errors are what is stored, and it is rebuilt from them.
"""

import numpy as np
from msgspec import Struct

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.protocol import Saved

_KEPT = 256  # errors of each measure; more would show a smaller drift, and take longer to replay
_PER_WINDOW = 32  # devices are pooled into at most this many errors
_CLIP = 6.0  # standard deviations, so that one wild device cannot pass for a drift
_LEAST_WINDOWS = 3  # of history, before a drift can be called
_LEAST_SUBWINDOW = 5  # errors on each side of a change; this is River's default
# In deviations of a window's mean. A normal one passes it once in a million windows.
_LEAST_SCORE = 5.0
_LONGEST_LOOK = 10  # the latest windows, whose mean is compared with that of those before
_SCATTER_MEMORY = 100  # windows
_PRIOR_WINDOWS = 2.0  # that the scatter of independent devices counts for
_KEPT_MEANS = 40


def _pooled(errors: Floats) -> list[float]:
    """Average the devices' finite errors in groups, so that a large fleet stores no more."""
    errors = np.clip(errors[np.isfinite(errors)], -_CLIP, _CLIP)
    if not len(errors):
        return []
    groups = np.array_split(errors, min(len(errors), _PER_WINDOW))
    return [round(float(group.mean()), 2) for group in groups]


class Scatter(Struct, array_like=True):
    """How much the mean error varies from one window to the next."""

    last: float
    windows: float = -1.0  # the first has no step before it
    squares: float = 0.0  # half those of the steps, but for the latest
    latest_square: float = 0.0  # kept apart, so that a drift does not hide itself

    def variance(self, per_window: int) -> float:
        """Of one window's mean. It starts from that of this many independent errors."""
        earlier = max(self.windows - 1, 0.0)
        return (self.squares + _PRIOR_WINDOWS / per_window) / (earlier + _PRIOR_WINDOWS)

    def learn(self, mean: float, per_window: int) -> None:
        """Take the next window's mean. One great step counts for no more than a large one."""
        kept = 1 - 1 / _SCATTER_MEMORY
        most = _LEAST_SCORE**2 * self.variance(per_window)
        self.squares = kept * self.squares + self.latest_square
        self.windows = kept * self.windows + 1
        self.latest_square = min((mean - self.last) ** 2 / 2, most)
        self.last = mean


class Drift(Saved, omit_defaults=True):
    """Tells when the mean error of a measure has moved."""

    errors: dict[str, list[float]] = {}  # of each measure, oldest first
    means: dict[str, list[float]] = {}  # likewise, of each window
    scatter: dict[str, Scatter] = {}

    def forget(self) -> None:
        """Drop the errors of every measure. How much they scatter is kept."""
        self.errors = {}
        self.means = {}

    def learn(self, measure: str, errors: Floats) -> None:
        """Take one window's errors, in standard deviations."""
        if pooled := _pooled(errors):
            self.errors[measure] = [*self.errors.get(measure, []), *pooled][-_KEPT:]
            mean = round(float(np.mean(pooled)), 3)
            self.means[measure] = [*self.means.get(measure, []), mean][-_KEPT_MEANS:]
            self.scatter.setdefault(measure, Scatter(mean)).learn(mean, len(pooled))

    def _stands_out(self, measure: str, per_window: int) -> bool:
        """Whether the latest windows lie further from the earlier ones than windows usually do."""
        means = np.array(self.means.get(measure, []))
        variance = self.scatter[measure].variance(per_window) if len(means) else 0.0
        for latest in range(1, min(_LONGEST_LOOK, len(means) - 2) + 1):
            apart = means[-latest:].mean() - means[:-latest].mean()
            if apart**2 > _LEAST_SCORE**2 * variance * (1 / latest + 1 / (len(means) - latest)):
                return True
        return False

    def predict(self, measure: str, last_errors: Floats, is_suspected: bool = False) -> bool:
        """Whether the mean error has moved. ``last_errors`` are those that were just learned.

        :param is_suspected: another measure has drifted, so it is enough that this one stands out
        """
        from river.drift import ADWIN  # importing River takes a second

        history = self.errors.get(measure, [])
        per_window = len(_pooled(last_errors))
        if not per_window or len(history) < _LEAST_WINDOWS * per_window:
            return False
        if not self._stands_out(measure, per_window):
            return False
        if is_suspected:
            return True
        shortest = max(per_window // 2, _LEAST_SUBWINDOW)
        # It looks once, at the end: errors within a window are in no meaningful order.
        detector = ADWIN(clock=len(history), min_window_length=shortest)
        for error in history:
            detector.update(error)
        return bool(detector.drift_detected)
