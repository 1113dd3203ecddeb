"""A device's next window, from three averages that compete: a slow, a middling and a quick one."""

import math

from twinloop_streams.learners.protocol import Saved

_GAINS = (0.02, 0.1, 0.5)
_ERROR_GAIN = 0.05
_KEENNESS = 10.0  # how sharply the average with the least recent error is preferred


class Forecast(Saved, array_like=True, gc=False):
    windows: int = 0
    averages: tuple[float, ...] = (0.0, 0.0, 0.0)
    errors: tuple[float, ...] = (0.0, 0.0, 0.0)

    def predict(self) -> float | None:
        """The value of the next window, or None before the first."""
        if not self.windows:
            return None
        least = min(self.errors)
        weights = [math.exp(_KEENNESS * (least - error) / (least + 1e-9)) for error in self.errors]
        return sum(map(math.prod, zip(weights, self.averages, strict=True))) / sum(weights)

    def learn(self, value: float) -> None:
        self.windows += 1
        misses = [value - average for average in self.averages]
        if self.windows > 1:
            pairs = zip(self.errors, misses, strict=True)
            self.errors = tuple(
                [error + _ERROR_GAIN * (abs(miss) - error) for error, miss in pairs]
            )
        least_gain, triples = 1 / self.windows, zip(self.averages, misses, _GAINS, strict=True)
        self.averages = tuple([mean + max(gain, least_gain) * miss for mean, miss, gain in triples])
