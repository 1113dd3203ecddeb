"""The embedded runtime's data folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path

from twinloop_sim.errors import ConflictError, InputError
from twinloop_streams.log.sqlite import SqliteLog

LOG_FILE = "log.sqlite"
_LOCK_WAIT_S = 2  # trades waiting for an owner that is exiting against a prompt error


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Create the folder if need be, and keep other owners out of it during the block.

    The lock is an SQLite transaction, because that ends with its process on any system.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(folder / "lock", timeout=_LOCK_WAIT_S, isolation_level=None)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"{folder}: cannot be used as the data folder ({error})") from error
    with closing(lock):
        try:
            lock.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            raise ConflictError(f"{folder}: in use by another Twinloop, or read-only") from error
        yield


@contextmanager
def open_data(folder: Path, *, is_owner: bool = True) -> Iterator[SqliteLog]:
    """Open the log in a data folder.

    :param is_owner: whether to create and lock the folder, so that two controllers never share
        a fleet. Otherwise the log must exist already, and may be in use.
    """
    if not is_owner and not (folder / LOG_FILE).exists():
        raise InputError(f"{folder}: not a Twinloop data folder")
    lock = locked(folder) if is_owner else nullcontext()
    with lock, closing(SqliteLog(folder / LOG_FILE)) as log:
        yield log
