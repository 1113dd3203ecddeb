"""The embedded runtime's data folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from twinloop_sim.errors import ConflictError, InputError
from twinloop_streams.log.sqlite import SqliteLog

LOG_FILE = "log.sqlite"


@contextmanager
def open_data(folder: Path, *, is_owner: bool = True) -> Iterator[SqliteLog]:
    """Two controllers must never share a fleet. The lock dies with its process, on any system."""
    if not is_owner:
        if not (folder / LOG_FILE).exists():
            raise InputError(f"{folder}: not a Twinloop data folder")
        with closing(SqliteLog(folder / LOG_FILE)) as log:
            yield log
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=2, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{folder}: cannot be used as the data folder ({error})") from error
    with closing(lock):
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise ConflictError(f"{folder}: in use by another Twinloop, or read-only") from error
        with closing(SqliteLog(folder / LOG_FILE)) as log:
            yield log
