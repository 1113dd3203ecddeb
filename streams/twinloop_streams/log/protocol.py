"""What a log does. One contract suite runs on every implementation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import msgspec

FORMAT_VERSION = 1  # of everything stored. A new field with a default needs no new version.
LAST_CHARACTER = "\U0010ffff"  # so every key with a prefix sorts before prefix + this

# The hook turns numpy's scalars, which msgspec does not know, into Python's.
_encode = msgspec.json.Encoder(enc_hook=lambda scalar: scalar.item()).encode


class Record(NamedTuple):
    """A key and its encoded value, ready to be written to a topic."""

    topic: "Topic[object]"
    key: str
    value: bytes | None  # None removes the key from a table


class Reader(Protocol):
    """A named consumer's place in a stream."""

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        """The next keys and values, in order.

        :param limit: the most records to return
        :param timeout_s: how long to wait if there are none
        """

    @property
    def share(self) -> float:
        """The part of the stream's keys that this worker is given."""

    @property
    def has_joined(self) -> bool:
        """Whether it has been told its keys, even if there are none."""

    def owns(self, key: str) -> bool:
        """Whether records with this key are given to this worker."""

    def was_reassigned(self) -> bool:
        """True once after its keys change. Any state in memory must then be recovered."""

    def recover(self, table: "Topic[object]") -> list[bytes]:
        """A table's values for the keys that it owns."""

    def write(self, owner: str, outputs: Sequence[Record]) -> None:
        """Store all the outputs or none, provided that the key ``owner`` is still this worker's."""

    def commit(self, outputs: Sequence[Record] = ()) -> None:
        """Store the outputs, and move past all that was polled, in one transaction."""

    def lag(self) -> int:
        """How many records have not been committed."""

    def close(self) -> None:
        """Stop reading, without committing."""


class Log(Protocol):
    """Durable streams and tables, through which the services talk to each other."""

    def append(self, records: Sequence[Record]) -> None:
        """Write records to their topics. They are durable when this returns."""

    def reader(self, topic: "Topic[object]", name: str) -> Reader:
        """A reader of a stream, which resumes where readers of this name last committed."""

    def refresh(self) -> None:
        """Wait until tables show everything that anyone has written so far."""

    def get(self, topic: "Topic[object]", key: str) -> bytes | None:
        """A table's latest value for a key."""

    def get_many(self, topic: "Topic[object]", keys: Sequence[str]) -> dict[str, bytes]:
        """A table's latest values for those of the keys that have one."""

    def scan(
        self, topic: "Topic[object]", prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        """A table's keys and latest values, in order of key.

        :param prefix: only the keys that start with this
        :param after: only the keys that sort after this, to continue from an earlier page
        :param limit: the most entries to return
        """

    def count(self, topic: "Topic[object]", prefix: str = "") -> int:
        """How many keys a table has."""

    def close(self) -> None:
        """Release the log's files or connections."""


Item = TypeVar("Item", covariant=True)


@dataclass(frozen=True, eq=False)
class Topic(Generic[Item]):
    """A named stream or table, and the type of its values.

    A stream is read once, in order. A table keeps the latest value for each key.

    >>> counts = Topic("counts", list[int], is_table=True)
    >>> record = counts.record("factory", [1, 2])
    >>> record.value
    b'[1,2]'
    >>> counts.decode(record.value)
    [1, 2]
    """

    name: str
    kind: type[Item]
    is_table: bool = False
    retained: int = 0  # a stream keeps this many of its newest records; by default, the unread
    _decoder: msgspec.json.Decoder[Item] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_decoder", msgspec.json.Decoder(self.kind))

    def record(self, key: str, value: object) -> Record:
        """Encode a value for this topic. None removes the key from a table."""
        return Record(self, key, None if value is None else _encode(value))

    def decode(self, value: bytes) -> Item:
        """The item that a stored value holds."""
        return self._decoder.decode(value)

    def get(self, log: Log, key: str) -> Item | None:
        """This table's latest item for a key, if it has one."""
        value = log.get(self, key)
        return None if value is None else self._decoder.decode(value)

    def get_many(self, log: Log, keys: Sequence[str]) -> dict[str, Item]:
        """This table's latest items for those of the keys that have one, in one query."""
        return {key: self._decoder.decode(value) for key, value in log.get_many(self, keys).items()}

    def values(
        self, log: Log, prefix: str = "", after: str = "", limit: int | None = None
    ) -> Iterator[Item]:
        """This table's items, in order of key. The parameters are those of ``Log.scan``."""
        return (self._decoder.decode(value) for _, value in log.scan(self, prefix, after, limit))


def ring_key(fleet: str, number: int, kept: int) -> str:
    """The key of a fleet's numbered item, of which only the last ``kept`` are stored.

    The items take turns at a fixed set of keys, which bounds their history.

    >>> ring_key("factory", 7, kept=200), ring_key("factory", 207, kept=200)
    ('factory/0007', 'factory/0007')
    """
    return f"{fleet}/{number % kept:04d}"
