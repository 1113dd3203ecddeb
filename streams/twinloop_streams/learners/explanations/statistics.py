"""The figures by which a simulated site is compared with the real one."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.outcome import Outcome
from twinloop_streams.learners.explanations.experiments import SUMS, column

# A second try takes at least as long again as the first, and then the wait for the acknowledgement.
LATE_WAIT = 1.2
_LONGEST_WAIT = 100.0  # so that one stuck packet does not outweigh the rest
_LEAST_SAMPLES = 20
_SMALL_GROUP = 15  # devices; with fewer, where each stands matters as much as the model's error


@dataclass(frozen=True)
class Statistic:
    """A ratio of two of the ``SUMS``."""

    part: str
    whole: str
    is_share: bool
    # How far the simulator may be off although it has the site right, on the warped scale. Against
    # ns-3 it is a fifth of this; the rest is for real radios, and for the luck of devices' phases.
    tolerance: float
    variance: float  # of one sample, on that scale

    def of(self, sums: Floats) -> float:
        """Warped: a share by the arcsine of its root, and another by its logarithm."""
        ratio = column(sums, self.part) / max(float(column(sums, self.whole)), 1e-12)
        if self.is_share:
            return float(np.arcsin(np.sqrt(np.clip(ratio, 0.0, 1.0))))
        return float(np.log(ratio + (0.1 if self.part == "wait_sum" else 1e-12)))


STATISTICS = {
    "delivery_pct": Statistic("delivered", "packets_with_known_fate", True, 0.012, 0.5),
    "tries": Statistic("transmissions", "packets_with_known_tries", False, 0.015, 0.5),
    "late": Statistic("late", "latencies", True, 0.015, 0.25),
    "wait": Statistic("wait_sum", "latencies", False, 0.08, 1.0),
}


@dataclass(frozen=True)
class Observation:
    """One statistic of one group of devices."""

    name: str
    group: str
    devices: Bools
    value: float
    noise: float

    @property
    def key(self) -> str:
        return f"{self.name} of {self.group}"


def observations(table: Floats, groups: dict[str, Bools]) -> Iterator[Observation]:
    """Each statistic for which a group has enough samples."""
    for group, devices in groups.items():
        sums = table[devices].sum(axis=0)
        for name, statistic in STATISTICS.items():
            if (samples := float(column(sums, statistic.whole))) >= _LEAST_SAMPLES:
                of_model = statistic.tolerance**2 * (1 + _SMALL_GROUP / devices.sum())
                noise = (of_model + statistic.variance / samples) ** 0.5
                yield Observation(name, group, devices, statistic.of(sums), noise)


def waits(latencies_ms: Floats, least_ms: Floats) -> tuple[Floats, Bools]:
    """Each latency beyond the least possible, as a multiple of that, and whether it is late."""
    wait = np.clip(latencies_ms / least_ms - 1, 0.0, _LONGEST_WAIT)
    return wait, wait > LATE_WAIT


def simulated_table(outcome: Outcome, least_ms: Floats) -> Floats:
    """A row of ``SUMS`` for each device, as its reports would give them."""
    devices = len(outcome.network)
    device = np.repeat(np.arange(devices), outcome.delivered)
    wait, is_late = waits(outcome.latencies_ms, least_ms[device])
    seconds = np.full(devices, outcome.network.duration_s)
    sums = {
        "timed_packets": outcome.sent,
        "timed_s": seconds,
        "packets_with_known_fate": outcome.sent,
        "delivered": outcome.counted,
        "packets_with_known_tries": outcome.sent,
        "transmissions": outcome.transmissions,
        "metered_s": seconds,
        "energy_j": outcome.energy_j,
        "latencies": outcome.delivered,
        "wait_sum": np.bincount(device, wait, devices),
        "late": np.bincount(device, is_late, devices),
    }
    return np.column_stack([sums[name] for name in SUMS]).astype(float)


def weighed_alike(simulated: Floats, observed: Floats) -> Floats:
    """Scale each device's simulated sums to as many samples as were observed of it."""
    scaled = simulated.copy()
    for whole, parts in (
        ("packets_with_known_fate", ["delivered"]),
        ("packets_with_known_tries", ["transmissions"]),
        ("metered_s", ["energy_j"]),
        ("latencies", ["wait_sum", "late"]),
    ):
        share = column(observed, whole) / np.maximum(column(simulated, whole), 1e-12)
        for name in (whole, *parts):
            column(scaled, name)[:] *= share
    return scaled
