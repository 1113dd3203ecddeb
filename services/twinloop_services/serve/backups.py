"""A backup is one SQLite file, whichever runtime it is of."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from twinloop_services.controller.audit import Entry, audit_record
from twinloop_services.serve.connections import open_log
from twinloop_services.serve.data_folder import LOG_FILE, locked
from twinloop_services.serve.settings import Settings
from twinloop_services.serve.topics import TOPICS
from twinloop_sim.errors import ConflictError, InputError
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log, Record
from twinloop_streams.log.sqlite import SqliteLog

_BATCH = 500
_TABLES = [topic for topic in TOPICS if topic.is_table]


def _snapshot(source: Path, target: Path) -> None:
    """SQLite's own backup, which is of one moment although another process is writing."""
    try:
        with (
            closing(sqlite3.connect(f"{source.absolute().as_uri()}?mode=ro", uri=True)) as reading,
            closing(sqlite3.connect(target)) as writing,
        ):
            reading.execute("SELECT count(*) FROM tables, ends WHERE 0")
            reading.backup(writing)
            writing.execute("PRAGMA journal_mode = DELETE")  # so that it is one file
            (verdict,) = writing.execute("PRAGMA quick_check").fetchone()
    except sqlite3.Error as error:
        raise InputError(f"{source}: cannot be copied as a log of Twinloop ({error})") from error
    if verdict != "ok":
        raise InputError(f"{source}: it is damaged ({verdict})")


def _copy_tables(source: Log, target: Log) -> None:
    for topic in _TABLES:
        after = ""
        while rows := source.scan(topic, "", after, _BATCH):
            target.append([Record(topic, key, value) for key, value in rows])
            after = rows[-1][0]


@contextmanager
def _scratch(folder: Path | None) -> Iterator[Path]:
    """A file's path in a passing folder, so that a failure leaves nothing half written."""
    try:
        with TemporaryDirectory(dir=folder) as scratch:
            yield Path(scratch, LOG_FILE)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from error


def back_up(settings: Settings, out: Path) -> None:
    """Of Kafka it holds the tables, and not what still waits in the streams."""
    if out.exists():
        raise InputError(f"{out}: it exists already, and a backup replaces nothing")
    with _scratch(out.absolute().parent) as copy, open_log(settings, is_owner=False) as log:
        source = Path(settings.data, LOG_FILE)
        if settings.kafka.servers:
            source = copy.with_name("tables")
            with closing(SqliteLog(source)) as tables:
                _copy_tables(log, tables)
        _snapshot(source, copy)
        copy.rename(out)


def _prepare(backup: Path, copy: Path) -> None:
    """Check a backup, and note the restore in a copy of it."""
    _snapshot(backup, copy)
    with closing(SqliteLog(copy)) as log:
        entry = Entry(time.time(), "command line", "restore", details={"file": backup.name})
        log.append([audit_record(fleet.name, entry) for fleet in FLEETS.values(log)])


def restore(settings: Settings, backup: Path) -> Path | None:
    """Returns where the log that was there has been put, if there was one."""
    if settings.kafka.servers:
        with _scratch(None) as copy, open_log(settings) as log:
            _prepare(backup, copy)
            if any(log.count(topic) for topic in _TABLES):
                raise ConflictError("these topics are in use; restore under a new [kafka] prefix")
            with closing(SqliteLog(copy)) as tables:
                _copy_tables(tables, log)
        return None
    folder = Path(settings.data)
    with locked(folder), _scratch(folder) as copy:
        _prepare(backup, copy)
        aside = None
        if present := list(folder.glob(f"{LOG_FILE}*")):
            aside = folder / f"before-restore-{time.time_ns()}"
            aside.mkdir()
            for path in present:
                path.rename(aside / path.name)
        copy.rename(folder / LOG_FILE)
    return aside
