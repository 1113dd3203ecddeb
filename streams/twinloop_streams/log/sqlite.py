"""The embedded log: one SQLite file in WAL mode.

Python gives up the interpreter's lock for each row that it sends or fetches, and must then wait for
it behind the other roles. So the hot paths move many rows as one.
"""

import json
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.limits import MAX_READER_LEAD
from twinloop_streams.log.protocol import FORMAT_VERSION, LAST_CHARACTER, Record, Topic

_SCHEMA = f"""
BEGIN;
CREATE TABLE streams (
    topic TEXT, position INTEGER, key TEXT NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (topic, position)
) WITHOUT ROWID;
CREATE TABLE tables (topic TEXT, key TEXT, value BLOB NOT NULL, PRIMARY KEY (topic, key));
CREATE TABLE ends (topic TEXT PRIMARY KEY, position INTEGER NOT NULL);
CREATE TABLE readers (topic TEXT, name TEXT, position INTEGER NOT NULL, PRIMARY KEY (topic, name));
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""
_UPSERT = "INSERT INTO tables VALUES {} ON CONFLICT DO UPDATE SET value = excluded.value"
# Fetches a batch as one row: its last position, and its keys and values on alternate lines.
# Keys are names and values are JSON, so neither holds a line feed.
_FETCH = """
SELECT max(position), CAST(group_concat(key || char(10) || value, char(10)) AS BLOB) FROM (
    SELECT * FROM streams WHERE topic = ? AND position > ? ORDER BY position LIMIT ?
)
"""
_AS_ONE_ROW = "SELECT CAST(group_concat(key || char(10) || value, char(10)) AS BLOB) FROM ({})"

# In the largest INSERT. Smaller ones take a quarter as many each time, so it is a power of 4.
_ROWS_AT_ONCE = 1_024
# Of a value, and so of a batch that is fetched as one. It bounds the memory that a poll takes.
_MOST_BYTES = 2**27
# What the write-ahead file is cut back to after a burst. More would keep disk space from others.
_JOURNAL_BYTES = 64 * 2**20
# A batch of a large fleet touches tens of megabytes. With SQLite's defaults of 2 and 4 MB, it would
# be spilled and copied several times over.
_CACHE_KIB = 64 * 2**10
_CHECKPOINT_PAGES = 12_000
# How long to wait for another process's lock before the log counts as unavailable.
_BUSY_TIMEOUT_S = 30
_PAGE_ROWS = 2_000  # of a scan; other queries get their turn between pages


class SqliteLog:
    """The log in an SQLite file, or in memory if there is no path. Threads may share it."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._write_lock = threading.RLock()
        self._appended = threading.Condition()
        self._writer = self._connect()
        self._prepare_file()
        # With a connection of their own, queries never wait for a write, nor hold one up.
        self._reader = self._connect() if path else self._writer
        self._read_lock = threading.RLock() if path else self._write_lock

    def _prepare_file(self) -> None:
        """Refuse a newer format, set up the journal, and give a new file its tables."""
        with self._translating_errors():
            (version,) = self._writer.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                raise InputError(f"{self._path} has format {version}, which needs a newer Twinloop")
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute(f"PRAGMA journal_size_limit = {_JOURNAL_BYTES}")
            self._writer.execute(f"PRAGMA cache_size = -{_CACHE_KIB}")
            self._writer.execute(f"PRAGMA wal_autocheckpoint = {_CHECKPOINT_PAGES}")
            if version == 0:
                self._writer.executescript(_SCHEMA)

    def _connect(self) -> sqlite3.Connection:
        with self._translating_errors():
            connection = sqlite3.connect(
                self._path or ":memory:",
                timeout=_BUSY_TIMEOUT_S,
                isolation_level=None,
                check_same_thread=False,
            )
            connection.execute("PRAGMA synchronous = FULL")
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _MOST_BYTES)
            return connection

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise UnavailableError(f"{self._path or 'the log'}: {error}") from error

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        """Commit the block's writes or roll them back. A commit wakes the readers that wait."""
        with self._write_lock, self._translating_errors(), self._writer:
            self._writer.execute("BEGIN IMMEDIATE")
            yield self._writer
        with self._appended:
            self._appended.notify_all()

    def _query(self, statement: str, *values: object) -> list[Any]:
        with self._read_lock, self._translating_errors():
            return self._reader.execute(statement, values).fetchall()

    def append(self, records: Sequence[Record]) -> None:
        with self._transaction() as connection:
            _write(connection, records)

    def reader(self, topic: Topic[object], name: str) -> "_Reader":
        return _Reader(self, topic, name)

    def refresh(self) -> None:
        """There is nothing to wait for, because every query reads the file."""

    def get(self, topic: Topic[object], key: str) -> bytes | None:
        rows = self._query("SELECT value FROM tables WHERE topic = ? AND key = ?", topic.name, key)
        return rows[0][0] if rows else None

    def _pairs(self, selection: str, *values: object) -> list[tuple[str, bytes]]:
        """The keys and values that a query selects, fetched as one row unless that is too large."""
        try:
            ((text,),) = self._query(_AS_ONE_ROW.format(selection), *values)
        except UnavailableError as error:
            if isinstance(error.__cause__, sqlite3.DataError):
                return self._query(selection, *values)
            raise
        return _split(text) if text else []

    def get_many(self, topic: Topic[object], keys: Sequence[str]) -> dict[str, bytes]:
        selection = (
            "SELECT key, value FROM tables WHERE topic = ? "
            "AND key IN (SELECT value FROM json_each(?))"
        )
        return dict(self._pairs(selection, topic.name, json.dumps(keys)))

    def scan(
        self, topic: Topic[object], prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        selection = (
            "SELECT key, value FROM tables WHERE topic = ? AND key BETWEEN ? AND ? AND key != ? "
            "ORDER BY key LIMIT ?"
        )
        found: list[tuple[str, bytes]] = []
        while True:
            wanted = min(limit - len(found), _PAGE_ROWS) if limit else _PAGE_ROWS
            bounds = max(prefix, after), prefix + LAST_CHARACTER
            page = self._pairs(selection, topic.name, *bounds, after, wanted)
            found += page
            if len(page) < _PAGE_ROWS:
                return found
            after, _ = page[-1]

    def count(self, topic: Topic[object], prefix: str = "") -> int:
        statement = "SELECT count(*) FROM tables WHERE topic = ? AND key BETWEEN ? AND ?"
        return self._query(statement, topic.name, prefix, prefix + LAST_CHARACTER)[0][0]

    def close(self) -> None:
        with self._write_lock, self._read_lock:
            self._reader.close()
            self._writer.close()


def _split(text: bytes) -> list[tuple[str, bytes]]:
    """The keys and values that are on alternate lines."""
    lines = text.split(b"\n")
    return list(zip(map(bytes.decode, lines[::2]), lines[1::2], strict=True))


def _insert(connection: sqlite3.Connection, statement: str, rows: list[tuple[Any, ...]]) -> None:
    """Insert many rows at a time, in statements of only a few sizes so that they stay prepared.

    :param statement: with ``{}`` where the rows' placeholders go
    """
    first = 0
    size = _ROWS_AT_ONCE
    while first < len(rows):
        while size > len(rows) - first:
            size //= 4
        one_row = ",".join("?" * len(rows[0]))
        placeholders = ",".join([f"({one_row})"] * size)
        values = list(chain(*rows[first : first + size]))
        connection.execute(statement.format(placeholders), values)
        first += size


def _write(connection: sqlite3.Connection, records: Sequence[Record]) -> None:
    """Write records to their topics, within the caller's transaction."""
    by_topic: dict[Topic[object], list[Record]] = defaultdict(list)
    for record in records:
        by_topic[record.topic].append(record)
    for topic, batch in by_topic.items():
        if topic.is_table:
            _update_table(connection, topic, batch)
        else:
            _extend_stream(connection, topic, batch)


def _update_table(
    connection: sqlite3.Connection, topic: Topic[object], batch: list[Record]
) -> None:
    """Store each key's last value in the batch, or remove the key if that is None."""
    name = topic.name
    latest = {key: value for _, key, value in batch}
    stored = [(name, key, value) for key, value in latest.items() if value]
    _insert(connection, _UPSERT, stored)
    removed = [(name, key) for key, value in latest.items() if not value]
    connection.executemany("DELETE FROM tables WHERE topic = ? AND key = ?", removed)


def _extend_stream(
    connection: sqlite3.Connection, topic: Topic[object], batch: list[Record]
) -> None:
    """Give the records the stream's next positions, and drop those that it no longer retains."""
    name = topic.name
    (end,) = connection.execute(
        "INSERT INTO ends VALUES (?1, ?2) "
        "ON CONFLICT DO UPDATE SET position = position + ?2 RETURNING position",
        (name, len(batch)),
    ).fetchone()
    numbered = enumerate(batch, start=end - len(batch) + 1)
    rows = [(name, position, key, value) for position, (_, key, value) in numbered]
    _insert(connection, "INSERT INTO streams VALUES {}", rows)
    if topic.retained:
        _trim(connection, topic, end - topic.retained)


def _trim(connection: sqlite3.Connection, topic: Topic[object], position: int) -> None:
    """Delete a stream's records up to and including a position."""
    connection.execute(
        "DELETE FROM streams WHERE topic = ? AND position <= ?", (topic.name, position)
    )


class _Reader:
    """A place in an embedded stream. As the only worker of its name, it owns every key."""

    share = 1.0
    has_joined = True

    def __init__(self, log: SqliteLog, topic: Topic[object], name: str) -> None:
        self._log = log
        self._topic = topic
        self._name = name
        self._polled_position = self._committed_position()
        self._is_new = True
        with log._transaction() as connection:  # from now on, records are kept for it
            connection.execute("INSERT OR IGNORE INTO readers VALUES (?, ?, 0)", (topic.name, name))

    def _committed_position(self) -> int:
        statement = "SELECT position FROM readers WHERE topic = ? AND name = ?"
        rows = self._log._query(statement, self._topic.name, self._name)
        return rows[0][0] if rows else 0

    def owns(self, key: str) -> bool:
        return True

    def was_reassigned(self) -> bool:
        was_new = self._is_new
        self._is_new = False
        return was_new

    def recover(self, table: Topic[object]) -> list[bytes]:
        return [value for _, value in self._log.scan(table)]

    def write(self, owner: str, outputs: Sequence[Record]) -> None:
        self._log.append(outputs)

    def _fetch(self, limit: int) -> list[tuple[str, bytes]]:
        """The next records, without waiting. A batch that is too large to fetch is halved."""
        try:
            rows = self._log._query(_FETCH, self._topic.name, self._polled_position, limit)
        except UnavailableError as error:
            if limit > 1 and isinstance(error.__cause__, sqlite3.DataError):
                return self._fetch(limit // 2)
            raise
        last_position, text = rows[0]
        if last_position is None:
            return []
        self._polled_position = last_position
        return _split(text)

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        records = self._fetch(limit)
        if not records and timeout_s:
            with self._log._appended:
                records = self._log._appended.wait_for(lambda: self._fetch(limit), timeout_s)
        return records

    def commit(self, outputs: Sequence[Record] = ()) -> None:
        """Store the outputs and the position in one transaction, so a crash loses all or none."""
        with self._log._transaction() as connection:
            _write(connection, outputs)
            row = (self._topic.name, self._name, self._polled_position)
            connection.execute("INSERT OR REPLACE INTO readers VALUES (?, ?, ?)", row)
            if not self._topic.retained:
                self._trim_read_records(connection)

    def _trim_read_records(self, connection: sqlite3.Connection) -> None:
        """Delete what every reader has passed, and what the fastest has left too far behind."""
        statement = "SELECT min(position), max(position) FROM readers WHERE topic = ?"
        slowest, fastest = connection.execute(statement, (self._topic.name,)).fetchone()
        _trim(connection, self._topic, max(slowest, fastest - MAX_READER_LEAD))

    def lag(self) -> int:
        rows = self._log._query("SELECT position FROM ends WHERE topic = ?", self._topic.name)
        if not rows:
            return 0
        behind = rows[0][0] - self._committed_position()
        return min(behind, self._topic.retained) if self._topic.retained else behind

    def close(self) -> None:
        pass
