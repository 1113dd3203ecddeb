"""The stages as workers, which take one batch from the log at a time.

After an error a worker's memory is ahead of the log, so it must be replaced, not reused.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator

from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET
from twinloop_streams.log.catalogue import (
    CALIBRATION,
    DEVICE_STATE,
    MEMBERS,
    SUMMARIES,
    TELEMETRY,
)
from twinloop_streams.log.protocol import Log, Reader, Record
from twinloop_streams.runtime.devices import Devices
from twinloop_streams.runtime.fleets import Fleets
from twinloop_streams.twin.calibration import Calibration, Member

# The names under which the log keeps each reader's position.
DEVICE_READER = "device-stage"
FLEET_READER = "fleet-stage"
SINK_READER = "sink"


class StageWorker(ABC):
    """Polls a batch, processes it, and commits its outputs together with its position."""

    batch = 10_000  # the most records in one: more would share a commit, and wait longer for it

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def step(self, timeout_s: float = 0.0) -> bool:
        """Handle one batch, waiting up to ``timeout_s`` for it. Return whether there was one."""
        batch = self._reader.poll(self.batch, timeout_s)
        if self._reader.was_reassigned():
            self._recover()
        if batch:
            self._reader.commit(self._process(batch))
        return bool(batch)

    @property
    def is_ready(self) -> bool:
        return self._reader.has_joined

    def lag(self) -> int:
        """How many records of its input have not been committed."""
        return self._reader.lag()

    def close(self) -> None:
        """Stop reading."""
        self._reader.close()

    @abstractmethod
    def _recover(self) -> None:
        """Bring the state in memory into line with the log, after the worker's keys changed."""

    @abstractmethod
    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        """Apply a batch, and return the records to commit with it."""


class DeviceWorker(StageWorker):
    """The device stage: from telemetry to each device's state and summaries."""

    def __init__(
        self, log: Log, window_s: float = DEFAULT_WINDOW_S, max_devices: int = MAX_DEVICES_PER_FLEET
    ) -> None:
        super().__init__(log.reader(TELEMETRY, DEVICE_READER))
        self._devices = Devices(window_s, max_devices)

    def _recover(self) -> None:
        states = map(DEVICE_STATE.decode, self._reader.recover(DEVICE_STATE))
        self._devices.restore(states, self._reader.share)

    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        return self._devices.process(batch)


class FleetWorker(StageWorker):
    """The embedded runtime's fleet stage. On Kafka, the Faust app takes its place."""

    def __init__(self, log: Log) -> None:
        super().__init__(log.reader(SUMMARIES, FLEET_READER))
        self._log = log
        self._fleets = Fleets(log, self._load)

    def _load(self, fleet: str) -> tuple[Calibration | None, Iterator[Member]]:
        return CALIBRATION.get(self._log, fleet), MEMBERS.values(self._log, f"{fleet}/")

    def _recover(self) -> None:
        self._fleets.forget()

    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        return self._fleets.process(batch)


def drain(*workers: StageWorker) -> None:
    """Step each worker in turn until it has nothing left to do."""
    for worker in workers:
        while worker.step():
            pass
