"""The thesis's three formulas for delay, and fitting them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints

Kind = Literal["constant-delay", "constant-bandwidth", "latency-rate"]
KINDS: tuple[Kind, ...] = ("constant-delay", "constant-bandwidth", "latency-rate")
_RATES_TRIED = 60


@dataclass(frozen=True)
class DelayModel:
    kind: Kind
    delay_ms: float | None = None
    rate_bps: float | None = None

    def delays_ms(self, arrival_s: Floats, size_bytes: Floats) -> Floats:
        """Equations 6.1, 6.2 and 6.3. Arrivals are in order of time."""
        if self.rate_bps is None:
            return np.full(len(arrival_s), self.delay_ms or 0.0)
        service_s = 8 * size_bytes / self.rate_bps
        if self.kind == "constant-bandwidth":
            return 1e3 * service_s
        # Unrolled, a message finishes when the worst run of messages that ends with it has.
        served_s = np.cumsum(service_s)
        finish_s = served_s + np.maximum.accumulate(arrival_s - served_s + service_s)
        return 1e3 * (finish_s - arrival_s) + (self.delay_ms or 0.0)

    def on_paths_ms(self, path: Ints, arrival_s: Floats, size_bytes: Floats) -> Floats:
        """Messages in any order, on separate paths that each have their own queue."""
        if self.kind != "latency-rate" or not self.rate_bps:
            return self.delays_ms(arrival_s, size_bytes)
        delays_ms, order = np.zeros(len(path)), np.lexsort([arrival_s, path])
        for queue in np.split(order, np.flatnonzero(np.diff(path[order])) + 1):
            delays_ms[queue] = self.delays_ms(arrival_s[queue], size_bytes[queue])
        return delays_ms

    def mean_delay_ms(self, rate_hz: Floats, size_bytes: float, duration_s: float) -> Floats:
        """For random arrivals: M/D/1, or near overload what can build up within the duration."""
        service_s = 8 * size_bytes / (self.rate_bps or np.inf)
        load = rate_hz * service_s * (self.kind == "latency-rate")
        steady_s = load * service_s / 2 / np.maximum(1 - load, 1e-9)
        building_s = (
            np.maximum(load - 1, 0) * duration_s / 2 + np.sqrt(load * service_s * duration_s) / 2
        )
        return (self.delay_ms or 0.0) + 1e3 * (service_s + np.minimum(steady_s, building_s))


def fit_delay(
    kind: Kind, arrival_s: Floats, size_bytes: Floats, delay_ms: Floats, counted: Bools
) -> DelayModel:
    """Least squares on the ``counted`` messages. The others still take their turn in the queue."""
    sizes, delays = size_bytes[counted], delay_ms[counted]
    slowest_bps = float(8e3 * sizes @ sizes / max(sizes @ delays, 1e-12))
    if kind == "constant-delay":
        return DelayModel(kind, delay_ms=float(delays.mean()))
    if kind == "constant-bandwidth":
        return DelayModel(kind, rate_bps=slowest_bps)

    def at(rate_bps: float) -> tuple[float, float, float]:
        rest_ms = delays - DelayModel(kind, 0.0, rate_bps).delays_ms(arrival_s, size_bytes)[counted]
        latency_ms = max(float(rest_ms.mean()), 0.0)
        return float(np.mean((rest_ms - latency_ms) ** 2)), latency_ms, rate_bps

    low, high = slowest_bps / 2, slowest_bps * 1e5
    for _ in range(3):  # the error has many dips, so a grid that narrows is safer than a descent
        best, step = (
            min(map(at, np.geomspace(low, high, _RATES_TRIED).tolist())),
            (high / low) ** (1 / _RATES_TRIED),
        )
        low, high = best[2] / step, best[2] * step
    return DelayModel(kind, best[1], best[2])
