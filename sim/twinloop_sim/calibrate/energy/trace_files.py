"""Reading a power trace of any length in bounded memory."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.energy.traces import (
    PowerTrace,
    Sample,
    ThinnedTrace,
    oml_sample,
    trace_of,
)
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.pieces import LongTable
from twinloop_sim.files.text import read_lines

MAX_SAMPLES = 50_000_000  # bounds the time that reading takes
_KEPT_SAMPLES = 500_000  # a longer trace must be in order of time, and is thinned to about this
_OML_PIECE = 50_000

# A heading is one of these words, perhaps after others, and then perhaps a unit.
_QUANTITIES = {
    "time": ("time|timestamp|t|elapsed", "s"),
    "power": ("power|p", "w"),
    "voltage": ("voltage|v|u", "v"),
    "current": ("current|i", "a"),
}
_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9}


def _find_column(names: tuple[str, ...], quantity: str) -> tuple[str, float] | None:
    """The column of a quantity, and its factor to SI units.

    >>> _find_column(("timestamp_ms", "main_current_ua"), "current")
    ('main_current_ua', 1e-06)
    >>> _find_column(("current_u_a",), "current")
    ('current_u_a', 1e-06)
    """
    words, unit = _QUANTITIES[quantity]
    pattern = re.compile(rf"(?:\w+_(?=\w{{4}}))?(?:{words})(?:_([munµμ]?)_?{unit})?")
    found = [(name, match[1] or "") for name in names if (match := pattern.fullmatch(name))]
    if not found:
        return None
    name, prefix = min(found, key=lambda each: len(each[0]))
    return name, _PREFIXES[prefix]


def _table_pieces(path: Path, voltage_v: float | None) -> Iterator[Floats]:
    """Rows of ``Sample``. Voltage times current stands in for a missing power."""
    table = LongTable(path)
    names = table.head.names
    found = {each: column for each in _QUANTITIES if (column := _find_column(names, each))}
    if "time" not in found or not found.keys() & {"power", "current"}:
        raise InputError(
            f"{path}: needs a time, and a power or a current, with headings such as time_s, "
            f"power_mw or Current (uA); it has {', '.join(names)}"
        )
    if not (found.keys() & {"power", "voltage"} or voltage_v):
        raise InputError(f"{path}: has a current but no voltage; give one with --voltage")
    time, *others = (name for name, _ in found.values())
    for piece in table.pieces(time, others):
        columns = dict(zip(found, (piece * [each for _, each in found.values()]).T, strict=True))
        nothing = np.full(len(piece), np.nan)
        volts = np.full(len(piece), voltage_v) if voltage_v else columns.get("voltage", nothing)
        watts = columns.get("power", nothing)
        watts = np.where(np.isnan(watts), volts * columns.get("current", nothing), watts)
        yield np.column_stack([columns["time"], watts, volts])


def _final_decimals(line: str) -> int:
    """How many decimal places the last number on a line has."""
    last_cell = line.rsplit(maxsplit=1)[-1] if line else ""
    return len(last_cell.partition(".")[2])


def _oml_pieces(path: Path) -> Iterator[Floats]:
    """Rows of ``Sample`` from an IoT-LAB file."""
    samples: list[Sample] = []
    schemas = []
    previous_line = last_line = ""
    for _, line in read_lines(path):
        if line.startswith("schema:"):
            schemas += line.split()[2:3]  # its name, if it has one
        elif sample := oml_sample(line):
            if len(samples) == _OML_PIECE:
                yield np.array(samples)
                samples.clear()
            samples.append(sample)
            previous_line, last_line = last_line, line
    if not any("consumption" in schema for schema in schemas):
        raise InputError(
            f"{path}: holds no power trace, only {', '.join(schemas[1:]) or 'a header'}"
        )
    is_cut_short = _final_decimals(last_line) < _final_decimals(previous_line)
    yield np.reshape(samples[:-1] if is_cut_short else samples, (-1, 3))


def _thinned(path: Path, first: PowerTrace, pieces: Iterator[Floats]) -> ThinnedTrace:
    """Integrate piece by piece. Each begins with the last sample of the one before."""
    kept = [np.column_stack([first.time_s, first.power_w, *first.running_totals])]
    voltages_v, samples, stride = [first.voltage_v], first.samples, 1
    for rows in pieces:
        last = kept[-1][-1]
        if (rows[:, 0] < last[0]).any():
            raise InputError(
                f"{path}: the time goes back after {last[0]:g} s; "
                f"a trace of over {_KEPT_SAMPLES:,} samples must be in order"
            )
        if trace := trace_of(np.vstack([[last[0], last[1], np.nan], rows])):
            totals = np.column_stack(trace.running_totals) + last[2:]
            kept.append(
                np.column_stack([trace.time_s, trace.power_w, totals])[:0:-stride][::-1].copy()
            )
            voltages_v.append(trace.voltage_v)
            samples += trace.samples - 1
        if sum(map(len, kept)) > 2 * _KEPT_SAMPLES:
            every = np.vstack(kept)
            kept, stride = [np.vstack([every[:-1:2], every[-1:]])], 2 * stride
    time_s, power_w, total_j, total_s = np.vstack(kept).T
    known_v = [each for each in voltages_v if each is not None]
    voltage_v = float(np.median(known_v)) if known_v else None
    return ThinnedTrace(time_s, power_w, voltage_v, (total_j, total_s), samples)


def _within_limit(path: Path, pieces: Iterator[Floats]) -> Iterator[Floats]:
    samples = 0
    for rows in pieces:
        samples += len(rows)
        if samples > MAX_SAMPLES:
            raise LimitError(f"{path}: more than {MAX_SAMPLES:,} samples")
        yield rows


def read_power_trace(path: Path, voltage_v: float | None = None) -> PowerTrace:
    """Read an IoT-LAB ``.oml`` file or a table. Its first lines tell which it is, not its name.

    :param voltage_v: of the supply, in place of any that a table has
    """
    is_oml = any(line.startswith("protocol:") for _, line in islice(read_lines(path), 3))
    pieces = _within_limit(path, _oml_pieces(path) if is_oml else _table_pieces(path, voltage_v))
    opening: list[Floats] = []
    while sum(map(len, opening)) < _KEPT_SAMPLES and (piece := next(pieces, None)) is not None:
        opening.append(piece)
    rows = np.vstack(opening)
    trace = trace_of(rows)
    if trace is None:
        known = np.count_nonzero(~np.isnan(rows[:, 1]))
        raise InputError(f"{path}: holds no power trace, which takes two samples; it has {known}")
    if (following := next(pieces, None)) is not None:
        trace = _thinned(path, trace, chain([following], pieces))
    if trace.power_w.mean() < 0:
        raise InputError(f"{path}: the mean power is negative; is the meter reversed?")
    return trace
