"""The one reader for tables of numbers, whichever way a spreadsheet saved them."""

import csv
import math
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats, Records
from twinloop_sim.errors import InputError
from twinloop_sim.files.text import read_text
from twinloop_sim.files.times import parse_time

_UNIT = re.compile(r"|pct|bytes|db[mi]?|[km]?bps|[km]?[msvawj]")
_SEPARATORS = ("\t", ";", "|", ",")  # the comma is last, because it may be a decimal mark
_WORDS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*([.,]\d+)?")
_ONE_MARK = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_SPACES = str.maketrans({" ": "", "\u00a0": "", "\u202f": "", "'": "", "\u2212": "-"})

Row = tuple[int, list[str]]


def column_name(heading: str) -> str:
    """Spell a heading as Twinloop does: ``Power (mW)`` becomes ``power_mw``."""
    return re.sub(r"\W+", "_", heading.lower().replace("%", " pct")).strip("_")


@dataclass(frozen=True)
class Table:
    path: Path
    names: tuple[str, ...]
    rows: list[Row]
    decimal_mark: str | None  # None where no cell shows which it is

    def numbers(self, name: str, *, required: bool = False) -> Floats:
        """One column, with NaN for a missing value unless every value is required."""
        index = self.names.index(name)
        if self.decimal_mark == ".":  # a clean column, at the speed of numpy
            with suppress(ValueError):
                values = np.array([cells[index] for _, cells in self.rows], dtype=float)
                if np.isfinite(values).all():
                    return values
        values = np.empty(len(self.rows))
        for position, (line, cells) in enumerate(self.rows):
            try:
                values[position] = _number(cells[index], self.decimal_mark)
                if required and math.isnan(values[position]):
                    raise ValueError("the value is missing")
            except ValueError as error:
                raise InputError(f"{self.path}, line {line}, column {name}: {error}") from error
        return values

    def times(self, name: str) -> Floats:
        """A column of numbers, or of dates and times, which become seconds since 1970."""
        index = self.names.index(name)
        if ":" not in self.rows[0][1][index]:
            return self.numbers(name, required=True)
        seconds = []
        for line, cells in self.rows:
            try:
                seconds.append(parse_time(cells[index]))
            except InputError as error:
                raise InputError(f"{self.path}, line {line}, column {name}: {error}") from error
        return np.array(seconds)

    def numbers_or_names(self, name: str) -> Records:
        """One column without gaps. It is text if most of its cells are words."""
        cells = [cells[self.names.index(name)] for _, cells in self.rows]
        words = sum(
            cell[:1].isalpha() and cell.lower() not in (*_WORDS, *_MISSING) for cell in cells
        )
        return np.array(cells) if 2 * words >= len(cells) else self.numbers(name, required=True)


def _number(cell: str, decimal_mark: str | None) -> float:
    text = cell.lower().translate(_SPACES).removesuffix("%")
    if text in _MISSING:
        return math.nan
    if text in _WORDS:
        return _WORDS[text]
    if decimal_mark is None and _ONE_MARK.fullmatch(text):
        raise ValueError(f"{cell!r} could be a decimal or thousands; save it without grouping")
    grouping = "." if decimal_mark == "," else ","
    if _GROUPED.fullmatch(text):
        text = text.replace(grouping, "")
    elif grouping in text:
        raise ValueError(f"{cell[:40]!r} does not use the decimal mark of the other cells")
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.inf
    if math.isinf(value):
        raise ValueError(f"{cell[:40]!r} is not a number")
    return value


def _decimal_mark(rows: list[Row], separator: str) -> str | None:
    votes: Counter[str] = Counter()
    for _, cells in rows[:5_000]:
        for cell in cells:
            found = re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?", cell)
            if found and not _ONE_MARK.fullmatch(cell) and cell.count(found[1]) == 1:
                votes[found[1]] += 1
    if votes:
        return votes.most_common(1)[0][0]
    return "." if separator == "," else None


def _split(lines: list[str], separator: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _filled_width(cells: list[str]) -> int:
    return max(index for index, cell in enumerate(cells, start=1) if cell)


def _separator(lines: list[str]) -> str:
    for separator in _SEPARATORS:
        rows = _split(lines[:50], separator)
        if 2 * sum(len(cells) > 1 for _, cells in rows) > len(rows):
            return separator
    return ","


def _is_numeric(cell: str) -> bool:
    return re.fullmatch(r"[-+\u2212]?[\d.,]*\d([eE][-+]?\d+)?", cell) is not None


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(column_name(cell)) for cell in cells if cell)


def _names(above: list[list[str]]) -> tuple[str, ...]:
    """From the last row above the numbers; or the last two, if one holds only units."""
    if len(above) == 1 or not _is_units(above[-1]):
        return tuple(map(column_name, above[-1][: _filled_width(above[-1])]))
    pairs = zip(_names(above[:-1]), chain(map(column_name, above[-1]), repeat("")), strict=False)
    return tuple(
        name if not unit or name.endswith(f"_{unit}") else f"{name}_{unit}" for name, unit in pairs
    )


def read_table(path: Path, *, default_names: tuple[str, ...] = ()) -> Table:
    """Read a delimited file. ``default_names`` serve where it has no header row."""
    lines = [
        "" if line.startswith(("# ", "sep=")) else line for line in read_text(path).split("\n")
    ]
    try:
        separator = _separator(lines)
        rows = _split(lines, separator)
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error})") from error
    wide = [index for index, (_, cells) in enumerate(rows) if sum(map(bool, cells)) > 1]
    first = next((index for index in wide if any(map(_is_numeric, rows[index][1]))), None)
    if first is None:
        raise InputError(f"{path}: no rows of numbers in two or more columns")

    above = [cells for _, cells in rows[:first] if sum(map(bool, cells)) > 1 or _is_units(cells)]
    if above:
        names = _names(above)
    elif default_names:
        names = default_names[: _filled_width(rows[first][1])]
    else:
        raise InputError(f"{path}, line {rows[first][0]}: a header row must name the columns")
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{path}: two columns are named {repeated[0]!r}")

    body = [(line, cells) for line, cells in rows[first:] if cells not in above]
    for line, cells in body:
        if len(cells) < len(names) or _filled_width(cells) > len(names):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, not {len(names)}")
    return Table(path, names, body, _decimal_mark(body, separator))
