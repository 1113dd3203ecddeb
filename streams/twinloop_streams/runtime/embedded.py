"""The embedded runtime: each stage is a worker that takes one batch from the log at a time."""

from collections.abc import Callable, Iterable

from twinloop_streams.log.catalogue import DEVICE_STATE, SUMMARIES, TELEMETRY
from twinloop_streams.log.protocol import Log, Reader, Record
from twinloop_streams.runtime.devices import Devices
from twinloop_streams.runtime.fleets import Fleets

_BATCH = 2_000


class StageWorker:
    """After an error its memory is ahead of the log, so it must be replaced, not reused."""

    is_ready = True

    def __init__(
        self, reader: Reader, process: Callable[[Iterable[tuple[str, bytes]]], list[Record]]
    ) -> None:
        self.reader, self._process = reader, process

    def step(self, timeout_s: float = 0.0) -> bool:
        """Returns whether there was anything to do."""
        if batch := self.reader.poll(_BATCH, timeout_s):
            self.reader.commit(self._process(batch))
        return bool(batch)

    def lag(self) -> int:
        return self.reader.lag()

    def close(self) -> None:
        self.reader.close()


def drain(*workers: StageWorker) -> None:
    for worker in workers:
        while worker.step():
            pass


def device_worker(log: Log, devices: Devices) -> StageWorker:
    devices.restore(DEVICE_STATE.values(log))
    return StageWorker(log.reader(TELEMETRY, "device-stage"), devices.process)


def fleet_worker(log: Log) -> StageWorker:
    return StageWorker(log.reader(SUMMARIES, "fleet-stage"), Fleets(log).process)
