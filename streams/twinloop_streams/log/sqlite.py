"""The embedded log: one SQLite file in WAL mode.

Python gives up the interpreter's lock for each row that it sends or fetches, and must then wait for
it behind the other roles. So the hot paths move many rows as one.
"""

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
_ROWS_AT_ONCE = 1_024
_MOST_BYTES = 2**27  # of a value, and so of a batch that is fetched as one
# Keys are names and values are JSON, so neither holds a line feed.
_FETCH = """
SELECT max(position), CAST(group_concat(key || char(10) || value, char(10)) AS BLOB) FROM (
    SELECT * FROM streams WHERE topic = ? AND position > ? ORDER BY position LIMIT ?
)
"""


class SqliteLog:
    """Safe to share between threads. Without a path it lives in memory."""

    def __init__(self, path: Path | None = None) -> None:
        self._path = path
        self._writing = threading.RLock()
        self._appended = threading.Condition()
        self._writer = self._connect()
        with self._translated():
            (version,) = self._writer.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format {version}, which needs a newer Twinloop")
            self._writer.execute("PRAGMA journal_mode = WAL")
            self._writer.execute("PRAGMA journal_size_limit = 67108864")
            if version == 0:
                self._writer.executescript(_SCHEMA)
        # With a connection of their own, queries never wait for a write, nor hold one up.
        self._reader = self._connect() if path else self._writer
        self._reading = threading.RLock() if path else self._writing

    def _connect(self) -> sqlite3.Connection:
        with self._translated():
            connection = sqlite3.connect(
                self._path or ":memory:", timeout=30, isolation_level=None, check_same_thread=False
            )
            connection.execute("PRAGMA synchronous = FULL")
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, _MOST_BYTES)
            return connection

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise UnavailableError(f"{self._path or 'the log'}: {error}") from error

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._writing, self._translated(), self._writer:
            self._writer.execute("BEGIN IMMEDIATE")
            yield self._writer
        with self._appended:
            self._appended.notify_all()

    def _query(self, statement: str, *values: object) -> list[Any]:
        with self._reading, self._translated():
            return self._reader.execute(statement, values).fetchall()

    def append(self, records: Sequence[Record]) -> None:
        with self._transaction() as connection:
            _write(connection, records)

    def reader(self, topic: Topic[object], name: str) -> "_Reader":
        return _Reader(self, topic, name)

    def refresh(self) -> None:
        pass

    def get(self, topic: Topic[object], key: str) -> bytes | None:
        rows = self._query("SELECT value FROM tables WHERE topic = ? AND key = ?", topic.name, key)
        return rows[0][0] if rows else None

    def scan(
        self, topic: Topic[object], prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        return self._query(
            "SELECT key, value FROM tables WHERE topic = ? AND key BETWEEN ? AND ? AND key != ? "
            "ORDER BY key LIMIT ?",
            *(topic.name, max(prefix, after), prefix + LAST_CHARACTER, after, limit or -1),
        )

    def count(self, topic: Topic[object], prefix: str = "") -> int:
        statement = "SELECT count(*) FROM tables WHERE topic = ? AND key BETWEEN ? AND ?"
        return self._query(statement, topic.name, prefix, prefix + LAST_CHARACTER)[0][0]

    def close(self) -> None:
        with self._writing, self._reading:
            self._reader.close()
            self._writer.close()


def _insert(connection: sqlite3.Connection, statement: str, rows: list[tuple[Any, ...]]) -> None:
    """In statements of a few sizes, which stay prepared."""
    first, size = 0, _ROWS_AT_ONCE
    while first < len(rows):
        while size > len(rows) - first:
            size //= 4
        places = ",".join([f"({','.join('?' * len(rows[0]))})"] * size)
        connection.execute(statement.format(places), [*chain(*rows[first : first + size])])
        first += size


def _write(connection: sqlite3.Connection, records: Sequence[Record]) -> None:
    by_topic: dict[Topic[object], list[Record]] = defaultdict(list)
    for record in records:
        by_topic[record.topic].append(record)
    for topic, batch in by_topic.items():
        name = topic.name
        if topic.is_table:
            latest = {key: value for _, key, value in batch}
            _insert(connection, _UPSERT, [(name, k, v) for k, v in latest.items() if v])
            removed = [(name, key) for key, value in latest.items() if not value]
            connection.executemany("DELETE FROM tables WHERE topic = ? AND key = ?", removed)
            continue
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
    connection.execute(
        "DELETE FROM streams WHERE topic = ? AND position <= ?", (topic.name, position)
    )


class _Reader:
    """The only worker of its name, so it owns every key."""

    share, has_joined = 1.0, True

    def __init__(self, log: SqliteLog, topic: Topic[object], name: str) -> None:
        self._log, self._topic, self._name = log, topic, name
        self._polled, self._is_new = self._committed(), True
        with log._transaction() as connection:  # from now on, records are kept for it
            connection.execute("INSERT OR IGNORE INTO readers VALUES (?, ?, 0)", (topic.name, name))

    def _committed(self) -> int:
        statement = "SELECT position FROM readers WHERE topic = ? AND name = ?"
        rows = self._log._query(statement, self._topic.name, self._name)
        return rows[0][0] if rows else 0

    def owns(self, key: str) -> bool:
        return True

    def was_reassigned(self) -> bool:
        was, self._is_new = self._is_new, False
        return was

    def recover(self, table: Topic[object]) -> list[bytes]:
        return [value for _, value in self._log.scan(table)]

    def write(self, owner: str, outputs: Sequence[Record]) -> None:
        self._log.append(outputs)

    def _fetch(self, limit: int) -> list[tuple[str, bytes]]:
        try:
            ((last, text),) = self._log._query(_FETCH, self._topic.name, self._polled, limit)
        except UnavailableError as error:
            if limit > 1 and isinstance(error.__cause__, sqlite3.DataError):
                return self._fetch(limit // 2)
            raise
        if last is None:
            return []
        self._polled, lines = last, text.split(b"\n")
        return list(zip(map(bytes.decode, lines[::2]), lines[1::2], strict=True))

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        records = self._fetch(limit)
        if not records and timeout_s:
            with self._log._appended:
                records = self._log._appended.wait_for(lambda: self._fetch(limit), timeout_s)
        return records

    def commit(self, outputs: Sequence[Record] = ()) -> None:
        """State, outputs and position share a transaction, so a crash loses all or none."""
        with self._log._transaction() as connection:
            _write(connection, outputs)
            place = (self._topic.name, self._name, self._polled)
            connection.execute("INSERT OR REPLACE INTO readers VALUES (?, ?, ?)", place)
            if not self._topic.retained:
                statement = "SELECT min(position), max(position) FROM readers WHERE topic = ?"
                slowest, fastest = connection.execute(statement, (self._topic.name,)).fetchone()
                _trim(connection, self._topic, max(slowest, fastest - MAX_READER_LEAD))

    def lag(self) -> int:
        rows = self._log._query("SELECT position FROM ends WHERE topic = ?", self._topic.name)
        return min(rows[0][0] - self._committed(), self._topic.retained or 2**62) if rows else 0

    def close(self) -> None:
        pass
