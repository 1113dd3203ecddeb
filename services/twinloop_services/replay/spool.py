"""Sorting a recording by time in bounded memory: sorted runs on disk, merged as they are read."""

import heapq
import tempfile
from collections.abc import Callable, Iterator
from typing import IO

import msgspec

from twinloop_sim.errors import UnavailableError
from twinloop_streams.messages.device import Telemetry

RUN_MESSAGES = 200_000  # in memory at once, at about a kilobyte each
_BLOCK_MESSAGES = 500  # of each run that are in memory while merging

Item = tuple[Telemetry, str]  # with the server's application that it is from, if it says
_BLOCKS = msgspec.msgpack.Decoder(list[Item])


def _received(item: Item) -> float:
    return item[0].received


class Spool:
    """Takes messages in any order. Those with the same time keep the order that they came in."""

    def __init__(self) -> None:
        self._items: list[Item] = []
        self._file: IO[bytes] | None = None
        self._runs: list[list[tuple[int, int]]] = []  # the place and the size of each block
        self._count = 0
        self.finish: Callable[[Telemetry, str], Telemetry] = lambda message, _: message

    def __len__(self) -> int:
        return self._count

    @property
    def is_on_disk(self) -> bool:
        return bool(self._runs)

    def add(self, message: Telemetry, application: str = "") -> None:
        """Take one message."""
        self._items.append((message, application))
        self._count += 1
        if len(self._items) >= RUN_MESSAGES:
            try:
                self._write_run()
            except OSError as error:
                raise UnavailableError(
                    f"a long recording is sorted in {tempfile.gettempdir()}: {error.strerror}; "
                    "TMPDIR can name another folder"
                ) from error

    def _write_run(self) -> None:
        self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115 (it goes with the spool)
        self._items.sort(key=_received)
        blocks = []
        for first in range(0, len(self._items), _BLOCK_MESSAGES):
            block = msgspec.msgpack.encode(self._items[first : first + _BLOCK_MESSAGES])
            blocks.append((self._file.tell(), self._file.write(block)))
        self._runs.append(blocks)
        self._items = []

    def _read_run(self, blocks: list[tuple[int, int]]) -> Iterator[Item]:
        assert self._file is not None
        for place, size in blocks:
            self._file.seek(place)
            yield from _BLOCKS.decode(self._file.read(size))

    def __iter__(self) -> Iterator[Telemetry]:
        """The messages in order of time, each passed through ``finish``."""
        self._items.sort(key=_received)
        merged = heapq.merge(*map(self._read_run, self._runs), self._items, key=_received)
        return (self.finish(message, application) for message, application in merged)

    def __del__(self) -> None:
        if self._file:
            self._file.close()
