"""What a log does. One contract suite runs on every implementation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, Protocol, TypeVar

import msgspec

FORMAT_VERSION = 1  # of everything stored. A new field with a default needs no new version.
LAST_CHARACTER = "\U0010ffff"  # so every key with a prefix sorts before prefix + this

_encode = msgspec.json.Encoder(enc_hook=lambda scalar: scalar.item()).encode  # for numpy's


class Record(NamedTuple):
    topic: "Topic[object]"
    key: str
    value: bytes | None  # None removes the key from a table


class Reader(Protocol):
    """A named consumer's place in a stream."""

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        """The next keys and values, in order."""

    @property
    def share(self) -> float:
        """The part of the stream's keys that this worker is given."""

    @property
    def has_joined(self) -> bool:
        """Whether it has been told its keys, even if there are none."""

    def owns(self, key: str) -> bool: ...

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

    def close(self) -> None: ...


class Log(Protocol):
    def append(self, records: Sequence[Record]) -> None:
        """The records are durable when this returns."""

    def reader(self, topic: "Topic[object]", name: str) -> Reader: ...

    def refresh(self) -> None:
        """Wait until tables show everything that anyone has written so far."""

    def get(self, topic: "Topic[object]", key: str) -> bytes | None:
        """A table's latest value for a key."""

    def scan(
        self, topic: "Topic[object]", prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        """A table's keys and latest values, in order of key."""

    def count(self, topic: "Topic[object]", prefix: str = "") -> int:
        """How many keys a table has."""

    def close(self) -> None: ...


Item = TypeVar("Item", covariant=True)


@dataclass(frozen=True, eq=False)
class Topic(Generic[Item]):
    """A stream is read once, in order. A table keeps the latest value for each key."""

    name: str
    kind: type[Item]
    is_table: bool = False
    retained: int = 0  # a stream keeps this many of its newest records; by default, the unread
    _decoder: msgspec.json.Decoder[Item] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "_decoder", msgspec.json.Decoder(self.kind))

    def record(self, key: str, value: object) -> Record:
        return Record(self, key, None if value is None else _encode(value))

    def decode(self, value: bytes) -> Item:
        return self._decoder.decode(value)

    def get(self, log: Log, key: str) -> Item | None:
        value = log.get(self, key)
        return None if value is None else self._decoder.decode(value)

    def values(
        self, log: Log, prefix: str = "", after: str = "", limit: int | None = None
    ) -> Iterator[Item]:
        return (self._decoder.decode(value) for _, value in log.scan(self, prefix, after, limit))


def ring_key(fleet: str, number: int, kept: int) -> str:
    """Numbered items take turns at a fixed set of keys, which bounds their history."""
    return f"{fleet}/{number % kept:04d}"
