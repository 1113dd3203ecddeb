"""The embedded fleet stage in a second process, so that a large fleet can use two cores.

That process only reads the log. What it returns is committed by the first, as any other output is.
"""

from pathlib import Path

from twinloop_streams.log.catalogue import CALIBRATION, FLEETS, MEMBERS, WINDOWS
from twinloop_streams.log.protocol import Record
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.processes import Processes
from twinloop_streams.runtime.fleets import Fleets

_OUTPUTS = {topic.name: topic for topic in (CALIBRATION, FLEETS, MEMBERS, WINDOWS)}
_fleets_of_this_process: Fleets


def _open(path: Path) -> None:
    global _fleets_of_this_process
    _fleets_of_this_process = Fleets(SqliteLog(path))


def _process(batch: list[tuple[str, bytes]]) -> list[tuple[str, str, bytes | None]]:
    records = _fleets_of_this_process.process(batch)
    return [(topic.name, key, value) for topic, key, value in records]


class FleetsBeside:
    """Does what ``Fleets`` does, for the log in this file."""

    def __init__(self, path: Path) -> None:
        self._process = Processes(1, _open, path)

    def process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        """Apply a batch of summaries, and return the records to save."""
        outputs = self._process.call(_process, batch)
        return [Record(_OUTPUTS[name], key, value) for name, key, value in outputs]

    def close(self) -> None:
        """End the process. All that it has learned is in the log."""
        self._process.close()
