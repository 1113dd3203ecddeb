"""The stages as workers, which take one batch from the log at a time.

After an error a worker's memory is ahead of the log, so it must be replaced, not reused.
"""

from abc import ABC, abstractmethod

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

DEVICE_READER, FLEET_READER, SINK_READER = "device-stage", "fleet-stage", "sink"


class StageWorker(ABC):
    batch = 4_000

    def __init__(self, reader: Reader) -> None:
        self._reader = reader

    def step(self, timeout_s: float = 0.0) -> bool:
        """Returns whether there was anything to do."""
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
        return self._reader.lag()

    def close(self) -> None:
        self._reader.close()

    @abstractmethod
    def _recover(self) -> None: ...

    @abstractmethod
    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]: ...


class DeviceWorker(StageWorker):
    batch = 30_000  # in a backlog, a device's state is then saved once for several reports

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
        self._fleets = Fleets(
            log, lambda fleet: (CALIBRATION.get(log, fleet), MEMBERS.values(log, f"{fleet}/"))
        )

    def _recover(self) -> None:
        self._fleets.forget()

    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        return self._fleets.process(batch)


def drain(*workers: StageWorker) -> None:
    for worker in workers:
        while worker.step():
            pass
