"""Results go to standard output, and progress to standard error. Users' text is never markup."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import msgspec
from rich import box
from rich.console import Console
from rich.progress import Progress, TextColumn
from rich.table import Table

_PIPED_WIDTH = 120  # columns when there is no terminal; trades folded cells against long lines

_width = None if sys.stdout.isatty() else _PIPED_WIDTH
out = Console(markup=False, emoji=False, highlight=False, width=_width)
err = Console(markup=False, emoji=False, highlight=False, stderr=True)


def printable(text: str) -> str:
    """Replace control characters, except tab and newline, so that text cannot steer a terminal.

    >>> printable("device" + chr(27) + "[2J")
    'device?[2J'
    """
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def print_json(result: object) -> None:
    """Print a result as one line of JSON. NumPy's scalars become plain numbers."""
    print(msgspec.json.encode(result, enc_hook=lambda scalar: scalar.item()).decode(), flush=True)


def print_table(rows: Sequence[Sequence[str]], title: str | None = None) -> None:
    """Print a table whose first row holds the headings."""
    table = Table(box=box.SIMPLE_HEAD, title=title, title_justify="left", pad_edge=False)
    for heading in rows[0]:
        table.add_column(printable(heading), overflow="fold")
    for row in rows[1:]:
        table.add_row(*map(printable, row))
    out.print(table)


@contextmanager
def progress_bar(doing: str, at_first: str | None = None) -> Iterator[Callable[[int, int], None]]:
    """Show a bar while the block runs, if standard error is a terminal.

    It yields a function to call with the steps done and the steps planned, or 0 if not known.

    :param doing: the bar's label, such as "Searching"
    :param at_first: its label until the steps planned are known, if that is another
    """
    columns = *Progress.get_default_columns(), TextColumn("{task.completed:,.0f}")
    with Progress(*columns, console=err, transient=True, disable=not err.is_terminal) as progress:
        task = progress.add_task(at_first or doing, total=None)

        def show(done: int, planned: int) -> None:
            label = doing if planned else None  # None leaves the label, and the total, as it is
            progress.update(task, completed=done, total=planned or None, description=label)

        yield show
