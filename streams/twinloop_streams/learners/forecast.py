"""A device's next window, from three averages that compete: a slow, a middling and a quick one."""

import math

from twinloop_streams.learners.protocol import Saved

_GAINS = (0.02, 0.1, 0.5)  # memories of about 50, 10 and 2 windows
_ERROR_GAIN = 0.05  # the averages are judged on about their last 20 windows
_SHARPNESS = 10.0  # an average with a tenth more error than the best gets 1 / e of its weight


class Forecast(Saved, array_like=True, gc=False):
    """Blends moving averages, in favour of the one with the least recent error.

    >>> forecast = Forecast()
    >>> for delivery_pct in (90.0, 94.0):
    ...     forecast.learn(delivery_pct)
    >>> forecast.predict()
    92.0
    """

    windows: int = 0
    averages: tuple[float, ...] = (0.0, 0.0, 0.0)
    errors: tuple[float, ...] = (0.0, 0.0, 0.0)

    def predict(self) -> float | None:
        """The value of the next window, or None before the first."""
        if not self.windows:
            return None
        least = min(self.errors)
        weights = [math.exp(_SHARPNESS * (least - error) / (least + 1e-9)) for error in self.errors]
        return sum(map(math.prod, zip(weights, self.averages, strict=True))) / sum(weights)

    def learn(self, value: float) -> None:
        """Take the value of the window that has just closed."""
        self.windows += 1
        least_gain = 1 / self.windows  # so that each starts as a plain mean
        averages = []
        errors = []
        for average, error, gain in zip(self.averages, self.errors, _GAINS, strict=True):
            miss = value - average
            averages.append(average + max(gain, least_gain) * miss)
            errors.append(error + _ERROR_GAIN * (abs(miss) - error))
        self.averages = tuple(averages)
        if self.windows > 1:  # the first window was not predicted
            self.errors = tuple(errors)
