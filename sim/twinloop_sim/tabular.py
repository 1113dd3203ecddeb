"""Results that print as a table, in a terminal or a notebook, and convert to a data frame."""

from html import escape
from typing import Any

from twinloop_sim.errors import UnavailableError

_SHOWN_ROWS = 30


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    return "" if value is None else str(value)


class Tabular:
    """A subclass gives ``rows``, and may give ``notes``."""

    def rows(self) -> list[dict[str, Any]]:
        """The result as records, which all have the same keys."""
        raise NotImplementedError

    def notes(self) -> list[str]:
        """What is printed under the table."""
        return []

    def to_frame(self) -> Any:
        """The rows as a pandas data frame."""
        try:
            import pandas
        except ImportError as error:
            raise UnavailableError("to_frame needs pandas; rows() gives plain records") from error
        return pandas.DataFrame(self.rows())

    def _cells(self) -> list[list[str]]:
        rows = self.rows()
        cells = [list(map(_cell, row.values())) for row in rows[:_SHOWN_ROWS]]
        return [list(rows[0]), *cells] if rows else []

    def _footnotes(self) -> list[str]:
        hidden = len(self.rows()) - _SHOWN_ROWS
        return [f"There are {hidden:,} more rows."] * (hidden > 0) + self.notes()

    def __str__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        return "\n".join([*lines, *self._footnotes()])

    def _repr_html_(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for place, row in enumerate(self._cells())
            for tag in ["td" if place else "th"]
        )
        return f"<table>{rows}</table>" + "".join(f"<p>{escape(n)}</p>" for n in self._footnotes())
