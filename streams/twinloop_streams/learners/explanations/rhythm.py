"""How a fleet varies from window to window: batches in its traffic, and slow cycles."""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_streams.learners.protocol import Saved

_LEAST_WINDOWS = 5
# A timer that fires a whole number of times in a window varies by up to a quarter of a packet.
_TIMER_VARIANCE = 0.25
_LEAST_BATCH_SHARE = 0.05
_MOST_SWING = 0.95
_SIGNIFICANT = 3.5  # standard errors of a correlation; many, as it is tested in every window


class Series(Saved, array_like=True):
    """A measure of the whole fleet, and how much of its variation is slow."""

    windows: float = 0.0
    last: float = 0.0
    recent: float = 0.0
    mean: float = 0.0
    squares: float = 0.0  # of the departures from the mean
    step_squares: float = 0.0  # half those of the steps from one window to the next

    def learn(self, value: float, kept: float) -> None:
        """Take one window's value. Earlier ones count for the share ``kept`` of what they did."""
        step = value - self.last if self.windows else 0.0
        self.recent = (self.recent + 2 * value) / 3 if self.windows else value
        self.windows = kept * self.windows + 1
        departure = value - self.mean
        self.mean += departure / self.windows
        self.squares = kept * self.squares + departure * (value - self.mean)
        self.step_squares = kept * self.step_squares + step**2 / 2
        self.last = value

    def predict(self) -> float:
        """The amplitude of the sine that would vary as slowly and as much, or 0 if none shows.

        Noise adds as much to the steps as to the variance, and a slow change hardly to the steps.
        """
        if self.windows < _LEAST_WINDOWS:
            return 0.0
        slow = self.squares - self.step_squares
        is_significant = slow > _SIGNIFICANT * self.squares / self.windows**0.5
        return (2 * slow / self.windows) ** 0.5 if is_significant else 0.0

    @property
    def swing(self) -> float:
        """The same, as a share of the mean."""
        return min(self.predict() / self.mean, _MOST_SWING) if self.mean > 0 else 0.0

    @property
    def phase(self) -> float:
        """Where the last windows stand, from -1 at the bottom of the swing to 1 at its top."""
        amplitude = self.predict()
        return float(np.clip((self.recent - self.mean) / amplitude, -1, 1)) if amplitude else 0.0


class Batching(Saved, omit_defaults=True):
    """How much devices' rates jump about, alone and together.

    It looks at second differences, which a slow cycle leaves alone.
    """

    earlier_hz: dict[str, list[float]] = {}  # each device's rates in its last two windows
    windows: float = 0.0
    packets: float = 0.0
    own_variance: float = 0.0  # in packets squared, summed over the devices
    joint_variance: float = 0.0  # of the devices' sum

    def learn(self, names: list[str], packets: Floats, seconds: Floats, kept: float) -> None:
        """Take one window's count of packets from each device, and the time that they took."""
        rate_hz = packets / np.where(seconds > 0, seconds, np.nan)
        earlier_hz = np.array([self.earlier_hz.get(name, [-1.0, -1.0]) for name in names])
        is_known = (earlier_hz >= 0).all(axis=1) & (seconds > 0)
        # Three independent counts, weighed by 1, -2 and 1, have six times the variance of one.
        jumps = ((rate_hz - 2 * earlier_hz[:, 1] + earlier_hz[:, 0]) * seconds / 6**0.5)[is_known]
        if len(jumps):
            timers = _TIMER_VARIANCE * len(jumps)
            self.windows = kept * self.windows + 1
            self.packets = kept * self.packets + float(packets[is_known].sum())
            self.own_variance = kept * self.own_variance + float(jumps @ jumps) - timers
            self.joint_variance = kept * self.joint_variance + float(jumps.sum()) ** 2 - timers
        latest_hz = np.where(seconds > 0, rate_hz, -1.0).round(9)
        rows = np.column_stack([earlier_hz[:, 1], latest_hz]).tolist()
        self.earlier_hz = dict(zip(names, rows, strict=True))

    def predict(self) -> tuple[float, float]:
        """The share of the packets that come at random moments, and how many come together."""
        if self.windows < _LEAST_WINDOWS - 2 or not self.packets:
            return 0.0, 1.0
        share = self.own_variance / self.packets
        if share < _LEAST_BATCH_SHARE:
            return 0.0, 1.0
        return min(share, 1.0), max(self.joint_variance / self.own_variance, 1.0)
