"""Tables that are in memory, for functions that read files."""

import csv
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import wraps
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeVar

import numpy as np

from twinloop_sim.errors import InputError

Result = TypeVar("Result")


def is_table(value: Any) -> bool:
    """A data frame, a structured array, a list of records, or a dictionary of columns."""
    if isinstance(value, Mapping):
        return bool(value) and all(
            isinstance(each, list | tuple | np.ndarray) for each in value.values()
        )
    is_records = isinstance(value, list) and bool(value) and isinstance(value[0], Mapping)
    return is_records or hasattr(value, "columns") or isinstance(value, np.ndarray)


def _columns(table: Any) -> dict[str, Any]:
    if isinstance(table, list):
        names = dict.fromkeys(name for record in table for name in record)
        return {name: [record.get(name) for record in table] for name in names}
    if isinstance(table, np.ndarray):
        if not table.dtype.names:
            raise InputError("an array needs names for its columns; give a dictionary of arrays")
        return {name: table[name] for name in table.dtype.names}
    return {name: table[name] for name in getattr(table, "columns", table)}


@contextmanager
def as_file(value: Any, name: str = "table") -> Iterator[Any]:
    """A table as a passing CSV file, so that it is read as any other is. Anything else as it is."""
    if not is_table(value):
        yield value
        return
    columns = _columns(value)
    if len({len(column) for column in columns.values()}) > 1:
        raise InputError(f"the columns of the {name} have different lengths")
    with TemporaryDirectory() as folder:
        path = Path(folder, f"{name}.csv")
        with path.open("w", newline="", encoding="utf-8") as file:
            csv.writer(file).writerow(columns)
            csv.writer(file).writerows(zip(*columns.values(), strict=True))
        yield path


def taking_tables(function: Callable[..., Result], *keywords: str) -> Callable[..., Result]:
    """The function, with a table allowed for its first argument and for these keywords."""

    @wraps(function)
    def wrapper(*arguments: Any, **options: Any) -> Result:
        with ExitStack() as stack:
            first = [stack.enter_context(as_file(each)) for each in arguments[:1]]
            for key in options.keys() & {"file", *keywords}:
                options[key] = stack.enter_context(as_file(options[key], key))
            return function(*first, *arguments[1:], **options)

    return wrapper
