"""Power traces: reading them, and the energy between two moments."""

import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.tables import Table, read_table
from twinloop_sim.files.text import read_lines

# Bounds memory: at three doubles each, this many samples take 1.2 GB.
MAX_SAMPLES = 50_000_000
# Nothing is assumed about the power in a gap of more than this many usual intervals. A lower value
# would take a meter's jitter for gaps; a higher one would invent more energy.
_GAP_INTERVALS = 10.0
# The cells in a row of IoT-LAB's consumption schema, which ``oml_sample`` lists.
_OML_CELLS = 8

# The headings that each column may have, in order of preference, and their factors to SI units.
_TIME = {
    "time_s": 1.0,
    "time": 1.0,
    "timestamp": 1.0,
    "t": 1.0,
    "timestamp_s": 1.0,
    "time_ms": 1e-3,
}
_POWER = {"power_w": 1.0, "power": 1.0, "power_mw": 1e-3}
_VOLTAGE = {"voltage_v": 1.0, "voltage": 1.0}
_CURRENT = {"current_a": 1.0, "current": 1.0, "current_ma": 1e-3}

Sample = tuple[float, float, float]  # seconds, watts, volts


@dataclass(frozen=True)
class PowerTrace:
    """Samples of a device's power, and its median voltage if that was measured."""

    time_s: Floats  # rising
    power_w: Floats
    voltage_v: float | None

    @cached_property
    def _running_totals(self) -> tuple[Floats, Floats]:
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

        total_j, total_s = self._running_totals
        return increase(total_j), increase(total_s)

    def equal_windows(self, count: int) -> tuple[Floats, Floats]:
        """The starts and ends of ``count`` equal windows, or fewer if there are fewer intervals."""
        edges_s = np.linspace(self.time_s[0], self.time_s[-1], min(len(self.time_s), count + 1))
        return edges_s[:-1], edges_s[1:]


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


def _final_decimals(line: str) -> int:
    """How many decimal places the last number on a line has."""
    last_cell = line.rsplit(maxsplit=1)[-1] if line else ""
    return len(last_cell.partition(".")[2])


def _read_oml(path: Path) -> Floats:
    """Read an IoT-LAB file as rows of ``Sample``."""
    numbers = array("d")
    schemas = []
    previous_line = last_line = ""
    for _, line in read_lines(path):
        if line.startswith("schema:"):
            schemas += line.split()[2:3]  # its name, if it has one
        elif sample := oml_sample(line):
            numbers.extend(sample)
            previous_line = last_line
            last_line = line
            if len(numbers) > 3 * MAX_SAMPLES:
                raise LimitError(f"{path}: more than {MAX_SAMPLES:,} samples")
    if not any("consumption" in schema for schema in schemas):
        raise InputError(
            f"{path}: holds no power trace, only {', '.join(schemas[1:]) or 'a header'}"
        )
    rows = np.frombuffer(numbers).reshape(-1, 3)
    is_cut_short = _final_decimals(last_line) < _final_decimals(previous_line)
    return rows[:-1] if is_cut_short else rows


def _column(
    table: Table, factors: dict[str, float], read: Callable[[str], Floats]
) -> Floats | None:
    """Read the first column that ``factors`` names, in SI units; None if there is none."""
    name = table.first_of(factors)
    return read(name) * factors[name] if name else None


def _read_csv(path: Path) -> Floats:
    """Read a table as rows of ``Sample``. Voltage times current stands in for a missing power."""
    table = read_table(path)
    time_s = _column(table, _TIME, table.times)
    power_w = _column(table, _POWER, table.numbers)
    voltage_v = _column(table, _VOLTAGE, table.numbers)
    current_a = _column(table, _CURRENT, table.numbers)
    if voltage_v is not None and current_a is not None:
        product_w = voltage_v * current_a
        power_w = product_w if power_w is None else np.where(np.isnan(power_w), product_w, power_w)
    if time_s is None or power_w is None:
        raise InputError(
            f"{path}: needs time_s, and power_w, power_mw, or voltage_v with current_a or "
            f"current_ma; it has {', '.join(table.names)}"
        )
    if voltage_v is None:
        voltage_v = np.full(len(time_s), np.nan)
    return np.column_stack([time_s, power_w, voltage_v])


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


def read_power_trace(path: Path) -> PowerTrace:
    """Read an IoT-LAB ``.oml`` file or a table. Its first lines tell which it is, not its name."""
    is_oml = any(line.startswith("protocol:") for _, line in islice(read_lines(path), 3))
    rows = _read_oml(path) if is_oml else _read_csv(path)
    trace = trace_of(rows)
    if trace is None:
        known = np.count_nonzero(~np.isnan(rows[:, 1]))
        raise InputError(f"{path}: holds no power trace, which takes two samples; it has {known}")
    if trace.power_w.mean() < 0:
        raise InputError(f"{path}: the mean power is negative; is the meter reversed?")
    return trace
