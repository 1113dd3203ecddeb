"""Power traces, and the energy between two moments."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Floats

# Nothing is assumed about the power in a gap of more than this many usual intervals. A lower value
# would take a meter's jitter for gaps; a higher one would invent more energy.
_GAP_INTERVALS = 10.0
# The cells in a row of IoT-LAB's consumption schema, which ``oml_sample`` lists.
_OML_CELLS = 8

Sample = tuple[float, float, float]  # seconds, watts, volts


@dataclass(frozen=True)
class PowerTrace:
    """Samples of a device's power, and its median voltage if that was measured."""

    time_s: Floats  # rising
    power_w: Floats
    voltage_v: float | None

    @property
    def samples(self) -> int:
        return len(self.time_s)

    @cached_property
    def running_totals(self) -> tuple[Floats, Floats]:
        """Joules and measured seconds up to each sample.

        Simpson's rule takes two intervals at a time. Where they differ more than twofold its
        weights turn negative, so those, and an odd one at the end, take the trapezoid rule.
        """
        step_s = np.diff(self.time_s)
        is_measured = step_s <= _GAP_INTERVALS * np.median(step_s)
        joules = step_s * (self.power_w[:-1] + self.power_w[1:]) / 2

        first = np.arange(0, len(step_s) - 1, 2)  # of each pair of intervals
        are_alike = np.abs(np.log(step_s[first] / step_s[first + 1])) <= math.log(2)
        first = first[are_alike & is_measured[first] & is_measured[first + 1]]
        second = first + 1
        slope = np.diff(self.power_w) / step_s
        curvature = (slope[second] - slope[first]) / (step_s[first] + step_s[second])
        for half in (first, second):  # turn the area under the chord into that under the parabola
            joules[half] -= curvature * step_s[half] ** 3 / 6

        total_j = np.cumsum(joules * is_measured)
        total_s = np.cumsum(step_s * is_measured)
        return np.append(0.0, total_j), np.append(0.0, total_s)

    def between(self, start_s: Floats, end_s: Floats) -> tuple[Floats, Floats]:
        """The joules in each window, and how many of its seconds the trace covers.

        >>> trace = PowerTrace(np.array([0.0, 1.0, 2.0]), np.array([3.0, 3.0, 3.0]), None)
        >>> trace.between(np.array([1.0]), np.array([5.0]))
        (array([3.]), array([1.]))
        """

        def increase(total: Floats) -> Floats:
            return np.interp(end_s, self.time_s, total) - np.interp(start_s, self.time_s, total)

        total_j, total_s = self.running_totals
        return increase(total_j), increase(total_s)

    def equal_windows(self, count: int) -> tuple[Floats, Floats]:
        """The starts and ends of ``count`` equal windows, or fewer if there are fewer intervals."""
        edges_s = np.linspace(self.time_s[0], self.time_s[-1], min(len(self.time_s), count + 1))
        return edges_s[:-1], edges_s[1:]


@dataclass(frozen=True)
class ThinnedTrace(PowerTrace):
    """A long trace. Every sample counts in its totals, but they are kept only at some."""

    totals: tuple[Floats, Floats]
    all_samples: int

    @property
    def samples(self) -> int:
        return self.all_samples

    @cached_property
    def running_totals(self) -> tuple[Floats, Floats]:
        return self.totals


def oml_sample(line: str) -> Sample | None:
    """Parse a row of IoT-LAB's consumption schema, or return None for any other line.

    The cells are OML time, schema, row, seconds, microseconds, watts, volts and amperes.

    >>> oml_sample("0.1 1 7 1000 500000 nan 3.0 0.5")
    (1000.5, 1.5, 3.0)
    """
    try:
        cells = list(map(float, line.split()))
    except ValueError:
        return None
    if len(cells) != _OML_CELLS:
        return None
    _, _, _, seconds, microseconds, watts, volts, amperes = cells
    if math.isnan(watts):
        watts = volts * amperes
    return seconds + microseconds / 1e6, watts, volts


def trace_of(rows: Floats) -> PowerTrace | None:
    """Make a trace from rows of ``Sample``, in order of time, without repeats or missing values.

    :returns: None if fewer than two samples are left.
    """
    rows = rows[np.isfinite(rows[:, :2]).all(axis=1)]
    seconds, watts, volts = rows.T
    time_s, first = np.unique(seconds, return_index=True)
    if len(time_s) < 2:
        return None
    volts = volts[np.isfinite(volts)]
    voltage_v = float(np.median(volts)) if len(volts) else None
    return PowerTrace(time_s, watts[first], voltage_v)
