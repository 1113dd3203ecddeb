"""The thesis's three formulas for delay, and fitting them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints

Kind = Literal["constant-delay", "constant-bandwidth", "latency-rate"]
KINDS: tuple[Kind, ...] = ("constant-delay", "constant-bandwidth", "latency-rate")
# The rates in each grid of the latency-rate fit. More are less likely to miss a narrow minimum.
_RATES_PER_GRID = 60
# Each grid is thirty times finer than the last, so three find the rate to about 0.02%.
_GRIDS = 3
# The first grid reaches this many times the rate at which sending alone explains the delays.
# There, sending is too small a part of the delay to matter.
_FASTEST_RATE_FACTOR = 1e5


@dataclass(frozen=True)
class DelayModel:
    """A formula for the delay of a message from gateway to application.

    :param kind: ``constant-delay`` gives every message ``delay_ms``. ``constant-bandwidth`` gives
        it the time that its bits take at ``rate_bps``. ``latency-rate`` queues messages for a link
        of ``rate_bps``, and then adds ``delay_ms``.
    """

    kind: Kind
    delay_ms: float | None = None
    rate_bps: float | None = None

    def delays_ms(self, arrival_s: Floats, size_bytes: Floats) -> Floats:
        """The delay of each message on one path (equations 6.1, 6.2 and 6.3).

        :param arrival_s: When each message is sent, in order of time.
        :param size_bytes: The size of each message.

        Here the second of two messages waits 1 ms for the first:

        >>> model = DelayModel("latency-rate", delay_ms=5.0, rate_bps=1e6)
        >>> model.delays_ms(np.array([0.0, 0.0]), np.array([125, 125]))
        array([6., 7.])
        """
        if self.rate_bps is None:
            return np.full(len(arrival_s), self.delay_ms or 0.0)
        service_s = 8 * size_bytes / self.rate_bps
        if self.kind == "constant-bandwidth":
            return 1e3 * service_s
        # A message finishes after all the service up to it, and all the time that the link has
        # stood idle. That is the queue's recurrence, in a form that needs no loop.
        busy_s = np.cumsum(service_s)
        idle_s = np.maximum.accumulate(arrival_s - busy_s + service_s)
        finish_s = busy_s + idle_s
        return 1e3 * (finish_s - arrival_s) + (self.delay_ms or 0.0)

    def on_paths_ms(self, path: Ints, arrival_s: Floats, size_bytes: Floats) -> Floats:
        """The delay of each message, on separate paths that each have their own queue.

        :param path: The number of the path that each message takes.
        :param arrival_s: When each message is sent, in any order.
        :param size_bytes: The size of each message.
        """
        if self.kind != "latency-rate" or not self.rate_bps:
            return self.delays_ms(arrival_s, size_bytes)
        delays_ms = np.zeros(len(path))
        by_path_and_time = np.lexsort([arrival_s, path])
        boundaries = np.flatnonzero(np.diff(path[by_path_and_time])) + 1
        for queue in np.split(by_path_and_time, boundaries):
            delays_ms[queue] = self.delays_ms(arrival_s[queue], size_bytes[queue])
        return delays_ms

    def mean_delay_ms(self, rate_hz: Floats, size_bytes: float, duration_s: float) -> Floats:
        """The mean delay of messages of one size that arrive at random.

        The wait is that of an M/D/1 queue, or near overload what can build up within the duration.

        :param rate_hz: The messages each second, for each path.
        :param size_bytes: The size of every message.
        :param duration_s: How long the traffic lasts.
        """
        service_s = 8 * size_bytes / (self.rate_bps or np.inf)
        queued_service_s = service_s if self.kind == "latency-rate" else 0.0
        load = rate_hz * queued_service_s
        steady_wait_s = load * service_s / 2 / np.maximum(1 - load, 1e-9)
        overload_wait_s = np.maximum(load - 1, 0) * duration_s / 2
        random_wait_s = np.sqrt(load * service_s * duration_s) / 2
        wait_s = np.minimum(steady_wait_s, overload_wait_s + random_wait_s)
        return (self.delay_ms or 0.0) + 1e3 * (service_s + wait_s)


class _RateFit(NamedTuple):
    """The best latency for one rate. The error comes first, so the least fit is the best."""

    squared_error_ms2: float
    latency_ms: float
    rate_bps: float


def fit_delay(
    kind: Kind, arrival_s: Floats, size_bytes: Floats, delay_ms: Floats, counted: Bools
) -> DelayModel:
    """Fit a model of one kind to measured delays, by least squares.

    :param arrival_s: When each message was sent, in order of time.
    :param counted: Which messages to fit to. The others still take their turn in the queue.
    """
    sizes = size_bytes[counted]
    measured_ms = delay_ms[counted]
    if kind == "constant-delay":
        return DelayModel(kind, delay_ms=float(measured_ms.mean()))
    # The rate at which sending alone explains the delays; 8e3 turns bytes/ms into bit/s.
    sending_only_bps = float(8e3 * sizes @ sizes / max(sizes @ measured_ms, 1e-12))
    if kind == "constant-bandwidth":
        return DelayModel(kind, rate_bps=sending_only_bps)

    def fit_at(rate_bps: float) -> _RateFit:
        queue = DelayModel(kind, delay_ms=0.0, rate_bps=rate_bps)
        residuals_ms = measured_ms - queue.delays_ms(arrival_s, size_bytes)[counted]
        latency_ms = max(float(residuals_ms.mean()), 0.0)
        return _RateFit(float(np.mean((residuals_ms - latency_ms) ** 2)), latency_ms, rate_bps)

    # The error has many local minima, so a grid that narrows is safer than a descent.
    low_bps = sending_only_bps / 2
    high_bps = sending_only_bps * _FASTEST_RATE_FACTOR
    for _ in range(_GRIDS):
        rates_bps = np.geomspace(low_bps, high_bps, _RATES_PER_GRID).tolist()
        best = min(map(fit_at, rates_bps))
        step = (high_bps / low_bps) ** (1 / _RATES_PER_GRID)
        low_bps = best.rate_bps / step
        high_bps = best.rate_bps * step
    return DelayModel(kind, best.latency_ms, best.rate_bps)
