"""Long tables of numbers, read a piece at a time."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.files.tables import Table, check_shape, column_name, parse_table, split_rows
from twinloop_sim.files.text import read_blocks

_PIECE_CHARACTERS = 2**20


class LongTable:
    """Its first piece is read as any table is, and settles the form of the rest."""

    def __init__(self, path: Path) -> None:
        self._blocks = read_blocks(path, _PIECE_CHARACTERS)
        lines = next(self._blocks, [])
        self._lines_read = len(lines)
        self.head = parse_table(path, lines)

    def _quickly(self, lines: list[str], names: Sequence[str]) -> Floats | None:
        """None unless every cell is a plain number."""
        head = self.head
        if head.decimal_mark == "," and head.separator != ",":
            lines = [line.replace(",", ".").replace(head.separator, ",") for line in lines]
            head = replace(head, decimal_mark=".", separator=",")
        if head.decimal_mark == "." and any(lines):
            with suppress(ValueError):
                columns = [head.names.index(name) for name in names]
                rows = np.loadtxt(lines, delimiter=head.separator, usecols=columns, ndmin=2)
                return None if np.isinf(rows).any() else rows
        return None

    def _as_table(self, lines: list[str]) -> Table:
        head = self.head
        lines = ["" if line.startswith("# ") else line for line in lines]
        rows = split_rows(lines, head.separator, self._lines_read)
        rows = [row for row in rows if column_name(row[1][0]) != head.names[0]]
        check_shape(head.path, head.names, rows)
        return replace(head, rows=rows)

    def pieces(self, time: str, others: Sequence[str]) -> Iterator[Floats]:
        """Rows of a column of times, and of other columns with NaN where a value is missing."""

        def carefully(table: Table) -> Floats:
            return np.column_stack([table.times(time), *map(table.numbers, others)])

        yield carefully(self.head)
        for lines in self._blocks:
            rows = self._quickly(lines, [time, *others])
            if rows is None and (table := self._as_table(lines)).rows:
                rows = carefully(table)
            if rows is not None:
                yield rows
            self._lines_read += len(lines)
