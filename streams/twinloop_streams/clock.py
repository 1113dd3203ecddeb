"""The one source of time, so that a day of a fleet's life can run in seconds."""

import time
from collections.abc import Callable

Clock = Callable[[], float]  # seconds since 1970

wall_clock: Clock = time.time


class ManualClock:
    """A clock that moves only when it is told to.

    >>> clock = ManualClock(100.0)
    >>> clock.advance(60)
    >>> clock()
    160.0
    """

    def __init__(self, now: float) -> None:
        self._now = now

    def __call__(self) -> float:
        return self._now

    def advance(self, seconds: float) -> None:
        """Move the time forward."""
        self._now += seconds
