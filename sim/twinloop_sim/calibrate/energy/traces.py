"""Power traces: reading them, and the energy between two moments."""

import math
from array import array
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.tables import Table, read_table
from twinloop_sim.files.text import read_lines

MAX_SAMPLES = 50_000_000
_GAP = 10.0  # usual intervals, beyond which nothing is assumed about the power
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
    time_s: Floats  # rising
    power_w: Floats
    voltage_v: float | None

    @cached_property
    def _running_totals(self) -> tuple[Floats, Floats]:
        """Joules and measured seconds up to each sample.

        Simpson's rule takes two intervals at a time. Where they differ more than twofold its
        weights turn negative, so those, and an odd one at the end, take the trapezoid rule.
        """
        step, power = np.diff(self.time_s), self.power_w
        is_measured = step <= _GAP * np.median(step)
        joules = step * (power[:-1] + power[1:]) / 2
        pairs = np.arange(0, len(step) - 1, 2)
        is_even = np.abs(np.log(step[pairs] / step[pairs + 1])) <= math.log(2)
        pairs = pairs[is_even & is_measured[pairs] & is_measured[pairs + 1]]
        slope = np.diff(power) / step
        curvature = (slope[pairs + 1] - slope[pairs]) / (step[pairs] + step[pairs + 1])
        for half in (pairs, pairs + 1):  # the parabola's area, less the chord's
            joules[half] -= curvature * step[half] ** 3 / 6
        totals = np.cumsum([joules * is_measured, step * is_measured], axis=1)
        return np.append(0.0, totals[0]), np.append(0.0, totals[1])

    def between(self, start_s: Floats, end_s: Floats) -> tuple[Floats, Floats]:
        """The joules in each window, and how many of its seconds the trace covers."""
        joules, seconds = (
            np.interp(end_s, self.time_s, total) - np.interp(start_s, self.time_s, total)
            for total in self._running_totals
        )
        return joules, seconds


def oml_sample(line: str) -> Sample | None:
    """IoT-LAB's consumption row: OML time, schema, row, seconds, microseconds, W, V and A."""
    try:
        *_, seconds, microseconds, watts, volts, amperes = cells = list(map(float, line.split()))
    except ValueError:
        return None
    watts = volts * amperes if math.isnan(watts) else watts
    return (seconds + microseconds / 1e6, watts, volts) if len(cells) == 8 else None


def _read_oml(path: Path) -> Floats:
    numbers, schemas, decimals = array("d"), [], [0, 0]
    for _, line in read_lines(path):
        if line.startswith("schema:"):
            schemas += line.split()[2:3]
        elif sample := oml_sample(line):
            numbers.extend(sample)
            decimals = [decimals[1], len(line.split()[-1].partition(".")[2])]
            if len(numbers) > 3 * MAX_SAMPLES:
                raise LimitError(f"{path}: more than {MAX_SAMPLES:,} samples")
    if not any("consumption" in schema for schema in schemas):
        raise InputError(
            f"{path}: holds no power trace, only {', '.join(schemas[1:]) or 'a header'}"
        )
    rows = np.frombuffer(numbers).reshape(-1, 3)
    return rows[:-1] if decimals[1] < decimals[0] else rows  # it was cut off in its last number


def _column(table: Table, names: dict[str, float]) -> Floats | None:
    name = next((name for name in names if name in table.names), None)
    if name is None:
        return None
    return table.times(name) * names[name] if names is _TIME else table.numbers(name) * names[name]


def _read_csv(path: Path) -> Floats:
    table = read_table(path)
    time, power, voltage, current = (_column(table, n) for n in (_TIME, _POWER, _VOLTAGE, _CURRENT))
    if voltage is not None and current is not None:
        power = (
            voltage * current
            if power is None
            else np.where(np.isnan(power), voltage * current, power)
        )
    if time is None or power is None:
        raise InputError(
            f"{path}: needs time_s, and power_w, power_mw, or voltage_v with current_a or "
            f"current_ma; it has {', '.join(table.names)}"
        )
    return np.column_stack(
        [time, power, np.full(len(time), np.nan) if voltage is None else voltage]
    )


def trace_of(rows: Floats) -> PowerTrace | None:
    """In order of time, without repeats or missing values. None if fewer than two are left."""
    rows = rows[np.isfinite(rows[:, :2]).all(axis=1)]
    time_s, first = np.unique(rows[:, 0], return_index=True)
    volts = rows[np.isfinite(rows[:, 2]), 2]
    voltage_v = float(np.median(volts)) if len(volts) else None
    return PowerTrace(time_s, rows[first, 1], voltage_v) if len(time_s) > 1 else None


def read_power_trace(path: Path) -> PowerTrace:
    is_oml = any(line.startswith("protocol:") for _, line in islice(read_lines(path), 3))
    rows = _read_oml(path) if is_oml else _read_csv(path)
    if trace := trace_of(rows):
        if trace.power_w.mean() < 0:
            raise InputError(f"{path}: the mean power is negative; is the meter reversed?")
        return trace
    known = sum(not np.isnan(row[1]) for row in rows)
    raise InputError(f"{path}: holds no power trace, which takes two samples; it has {known}")
