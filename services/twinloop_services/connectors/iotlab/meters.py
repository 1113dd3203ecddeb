"""Following a node's power trace as it grows, and joining it to reports that came before it."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from twinloop_sim.calibrate.energy.traces import Sample, oml_sample, trace_of
from twinloop_streams.messages.device import Report

MOST_WAIT_S = 60.0  # for the trace, after which a report goes on without energy
_LEAST_COVER = 0.9
_READ_BYTES = 2**23


class Meter:
    def __init__(self, folder: Path, node: str) -> None:
        self._paths = [folder / f"{name}.oml" for name in (node.replace("-", "_"), node)]
        self._read_to = 0
        self._samples: list[Sample] = []  # from just before the last report that went on
        self._waiting: deque[Report] = deque()
        self._last: Report | None = None
        self._energy_j = 0.0

    def hold(self, report: Report) -> None:
        self._waiting.append(report)

    def _read(self) -> None:
        """Only whole lines, because the file often ends in the middle of one."""
        if path := next((path for path in self._paths if path.is_file()), None):
            with path.open("rb") as file:
                file.seek(self._read_to if self._read_to <= path.stat().st_size else 0)
                chunk = file.read(_READ_BYTES)
                whole = chunk[: chunk.rfind(b"\n") + 1]
                self._read_to = file.tell() - len(chunk) + len(whole)
            self._samples += filter(
                None, map(oml_sample, whole.decode(errors="replace").splitlines())
            )

    def _forget_before(self, time: float) -> None:
        later = next(
            (place for place, sample in enumerate(self._samples) if sample[0] > time),
            len(self._samples),
        )
        del self._samples[: max(later - 2, 0)]

    def _metered(self, report: Report) -> Report:
        """A boot's first report only starts the count, since the trace may have begun later."""
        last, self._last, end_s = self._last, report, report.time or 0.0
        trace = trace_of(np.reshape(self._samples, (-1, 3)))
        self._forget_before(end_s)
        if last is None or last.boot != report.boot:
            self._energy_j = 0.0
        elif trace:
            (joules,), (seconds,) = trace.between(np.array([last.time]), np.array([end_s]))
            if seconds >= _LEAST_COVER * (length_s := end_s - (last.time or 0.0)):
                self._energy_j += float(joules * length_s / seconds) if seconds else 0.0
                return replace(report, energy_j=self._energy_j, voltage_v=trace.voltage_v)
        return report

    def release(self, now: float) -> Iterator[Report]:
        """The reports that the trace has caught up with, or that have waited long enough."""
        self._read()
        while self._waiting:
            time = self._waiting[0].time or 0.0
            if now < time + MOST_WAIT_S and not (self._samples and self._samples[-1][0] >= time):
                return
            yield self._metered(self._waiting.popleft())
        if self._last is None or now > (self._last.time or 0.0) + 10 * MOST_WAIT_S:
            self._forget_before(
                now - MOST_WAIT_S
            )  # the node is silent, and its trace would pile up
