"""The one reader for tables of numbers, whichever way a spreadsheet saved them; and a writer."""

import csv
import math
import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats, Records
from twinloop_sim.errors import InputError, warn
from twinloop_sim.files.text import read_text, write_text
from twinloop_sim.files.times import parse_time

# A unit as ``column_name`` spells it, or nothing.
_UNIT = re.compile(r"|pct|bytes|db[mi]?|[km]?bps|[kmunµμ]?[msvawj]")
_SEPARATORS = ("\t", ";", "|", ",")  # the comma is last, because it may be a decimal mark
# Lines that are no part of the table: a comment, and Excel's note of the separator.
_SKIPPED_PREFIXES = ("# ", "sep=")
# The first cell of a row that sums up the others.
_SUMMARY = re.compile(
    r"(grand |sub-?)?(totals?|sums?|summe|gesamt|average|avg|mean|median):?", re.I
)
_BOOLEANS = {"true": 1.0, "false": 0.0, "yes": 1.0, "no": 0.0}
_MISSING = {"", "-", "na", "n/a", "#n/a", "nan", "null", "none"}
# A number with either decimal mark, or none.
_NUMERIC = re.compile(r"[-+\u2212]?[\d.,]*\d([eE][-+]?\d+)?")
_ANGLE = re.compile(r"[NSEW]?\s*[-+]?[\d.,]*\d\s*(°|[NSEW]$)")
# A number with a point or a comma in it. The first group is the last such mark.
_MARKED = re.compile(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?")
# A number with its thousands grouped, such as 1,234,567.8 or 1.234,5.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*([.,]\d+)?")
# A number such as 1,234, whose one mark could be for decimals or for thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
# Drops the spaces and apostrophes that group digits, and turns a typeset minus into a plain one.
_PLAIN_DIGITS = str.maketrans({" ": "", "\u00a0": "", "\u202f": "", "'": "", "\u2212": "-"})
# The format is guessed from the start of a file. Reading further would be surer, and slower.
_SEPARATOR_SAMPLE_LINES = 50
_DECIMAL_MARK_SAMPLE_ROWS = 5_000

Row = tuple[int, list[str]]  # the number of its line, and its cells


def column_name(heading: str) -> str:
    """Spell a heading as Twinloop does.

    >>> column_name("Power (mW)"), column_name("Loss %")
    ('power_mw', 'loss_pct')
    """
    return re.sub(r"\W+", "_", heading.lower().replace("%", " pct")).strip("_")


@dataclass(frozen=True)
class Table:
    """The cells of a file, as text. A column is parsed when it is asked for."""

    path: Path
    names: tuple[str, ...]  # as ``column_name`` spells them
    rows: list[Row]
    decimal_mark: str | None  # None where no cell shows which it is
    separator: str = ","

    def first_of(self, names: Iterable[str]) -> str | None:
        """The first of these names that is a column of the table, or None."""
        return next((name for name in names if name in self.names), None)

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

    def texts(self, name: str) -> list[str]:
        """One column as it was written, with "" for a missing value."""
        index = self.names.index(name)
        return ["" if cells[index].lower() in _MISSING else cells[index] for _, cells in self.rows]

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
        index = self.names.index(name)
        column = [cells[index] for _, cells in self.rows]
        not_names = {*_BOOLEANS, *_MISSING}
        words = sum(cell[:1].isalpha() and cell.lower() not in not_names for cell in column)
        if 2 * words >= len(column):
            return np.array(column)
        return self.numbers(name, required=True)


def _number(cell: str, decimal_mark: str | None) -> float:
    """Parse one cell. A missing value is NaN, and anything else unreadable is a ``ValueError``.

    >>> _number("1.234,5", ","), _number("12 %", "."), _number("n/a", ".")
    (1234.5, 12.0, nan)
    """
    text = cell.lower().translate(_PLAIN_DIGITS).removesuffix("%")
    if text in _MISSING:
        return math.nan
    if text in _BOOLEANS:
        return _BOOLEANS[text]
    if decimal_mark is None and _AMBIGUOUS.fullmatch(text):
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
    """The decimal mark that most cells show, or None if it cannot be told."""
    votes: Counter[str] = Counter()
    for _, cells in rows[:_DECIMAL_MARK_SAMPLE_ROWS]:
        for cell in cells:
            marked = _MARKED.fullmatch(cell)
            if not marked or _AMBIGUOUS.fullmatch(cell):
                continue
            mark = marked[1]
            if cell.count(mark) == 1:  # a mark that repeats groups thousands
                votes[mark] += 1
    if votes:
        return votes.most_common(1)[0][0]
    return "." if separator == "," else None


def split_rows(lines: list[str], separator: str, lines_before: int = 0) -> list[Row]:
    """Split lines into cells, and leave out the rows that are empty."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    rows = ((lines_before + reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    return [(line, cells) for line, cells in rows if any(cells)]


def _filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return max(index for index, cell in enumerate(cells, start=1) if cell)


def _has_several_values(cells: list[str]) -> bool:
    return len(cells) - cells.count("") > 1


def _separator(lines: list[str]) -> str:
    """The first separator that splits most of the opening lines."""
    for separator in _SEPARATORS:
        rows = split_rows(lines[:_SEPARATOR_SAMPLE_LINES], separator)
        rows_with_several = sum(len(cells) > 1 for _, cells in rows)
        if 2 * rows_with_several > len(rows):
            return separator
    return ","


def _is_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(column_name(cell)) for cell in cells if cell)


def _with_unit(name: str, unit: str) -> str:
    if not unit or name.endswith(f"_{unit}"):
        return name
    return f"{name}_{unit}"


def _column_names(headers: list[list[str]]) -> tuple[str, ...]:
    """Name the columns from the last header row; or the last two, if one holds only units.

    >>> _column_names([["Time", "Power"], ["s", "mW"]])
    ('time_s', 'power_mw')
    """
    *earlier, last = headers
    if not earlier or not _is_units(last):
        return tuple(map(column_name, last[: _filled_width(last)]))
    units = chain(map(column_name, last), repeat(""))
    return tuple(map(_with_unit, _column_names(earlier), units))


def _rows_of(path: Path, lines: list[str]) -> tuple[list[Row], str]:
    """Every row of a file, and the separator of its cells."""
    # A skipped line is blanked rather than dropped, so that the others keep their numbers.
    lines = ["" if line.startswith(_SKIPPED_PREFIXES) else line for line in lines]
    try:
        separator = _separator(lines)
        return split_rows(lines, separator), separator
    except csv.Error as error:
        raise InputError(f"{path}: not a table ({error})") from error


def _first_data_row(path: Path, rows: list[Row]) -> int:
    """The index of the first row that has several values, and a number among them."""
    for index, (_, cells) in enumerate(rows):
        if _has_several_values(cells) and any(
            _NUMERIC.fullmatch(c) or _ANGLE.match(c) for c in cells
        ):
            return index
    raise InputError(f"{path}: no rows of numbers in two or more columns")


def check_shape(path: Path, names: tuple[str, ...], body: list[Row]) -> None:
    """Refuse a name that repeats, and a row that does not have a cell for each name."""
    repeated = [name for name, count in Counter(names).items() if name and count > 1]
    if repeated:
        raise InputError(f"{path}: two columns are named {repeated[0]!r}")
    for line, cells in body:
        if len(cells) < len(names) or _filled_width(cells) > len(names):
            raise InputError(f"{path}, line {line}: {len(cells)} cells, not {len(names)}")


def read_table(path: Path, *, default_names: tuple[str, ...] = ()) -> Table:
    """Read a delimited file, and work out its separator, header and decimal mark.

    Titles above the header are passed over, and so is a header that repeats further down.

    :param default_names: The names of the columns, if the file has no header row.
    """
    return parse_table(path, read_text(path).split("\n"), default_names)


def _without_summaries(path: Path, body: list[Row]) -> list[Row]:
    """Leave out the rows at the end that hold totals or means."""
    kept = len(body)
    while kept > 1 and _SUMMARY.fullmatch(label := next(filter(None, body[kept - 1][1]))):
        kept -= 1
        warn(f"{path}, line {body[kept][0]}: the row {label!r} sums up the others, and is left out")
    return body[:kept]


def parse_table(path: Path, lines: list[str], default_names: tuple[str, ...] = ()) -> Table:
    """As ``read_table``, from the lines of the file or of its beginning."""
    rows, separator = _rows_of(path, lines)
    first = _first_data_row(path, rows)
    first_line, first_cells = rows[first]
    headers = [cells for _, cells in rows[:first] if _has_several_values(cells) or _is_units(cells)]
    if headers:
        names = _column_names(headers)
    elif default_names:
        names = default_names[: _filled_width(first_cells)]
    else:
        raise InputError(f"{path}, line {first_line}: a header row must name the columns")
    body = [(line, cells) for line, cells in rows[first:] if cells not in headers]
    body = _without_summaries(path, body)
    check_shape(path, names, body)
    return Table(path, names, body, _decimal_mark(body, separator), separator)


def write_table(path: Path, names: Iterable[str], rows: Floats) -> None:
    """Write rows of numbers as CSV, under a header of names that need no quoting."""
    lines = [",".join(names)]
    lines += [",".join(map(str, row)) for row in rows.tolist()]
    write_text(path, "\n".join(lines) + "\n")
