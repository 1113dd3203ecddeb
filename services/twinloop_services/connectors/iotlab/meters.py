"""Following a node's power trace as it grows, and joining it to reports that came before it."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from twinloop_sim.calibrate.energy.traces import Sample, oml_sample, trace_of
from twinloop_streams.messages.device import Report

MOST_WAIT_S = 60.0  # for the trace, after which a report goes on without energy
_LEAST_COVER = 0.995  # of the time between two reports; with less, the trace has a hole
_SILENT_AFTER_S = 10 * MOST_WAIT_S  # without a report, after which old samples are dropped
_READ_BYTES = 2**23  # at one time, so that a long trace cannot hold up the gateway
_SAMPLES_KEPT_BEFORE = 2  # so that the trace still reaches back over the start of an interval


class Meter:
    """Holds one node's reports until its power trace has caught up, and adds their energy.

    :param folder: where the testbed writes the traces, in an OML file for each node
    """

    def __init__(self, folder: Path, node: str) -> None:
        self._paths = [folder / f"{name}.oml" for name in (node.replace("-", "_"), node)]
        self._read_to = 0  # the offset in the file
        self._samples: list[Sample] = []  # from just before the report that was last counted to
        self._waiting: deque[Report] = deque()
        self._counted_to: Report | None = None
        self._energy_j = 0.0
        self._is_broken = False  # by a hole, since energy was last given
        self._last_time = 0.0  # of a report that was released

    def hold(self, report: Report) -> None:
        """Keep a report until ``release`` gives it back."""
        self._waiting.append(report)

    def _read_new_samples(self) -> None:
        """Read on in the trace. Only whole lines count, because it often ends in mid line."""
        path = next((path for path in self._paths if path.is_file()), None)
        if path is None:
            return
        with path.open("rb") as file:
            has_shrunk = path.stat().st_size < self._read_to
            start = 0 if has_shrunk else self._read_to
            file.seek(start)
            chunk = file.read(_READ_BYTES)
        whole_lines = chunk[: chunk.rfind(b"\n") + 1]
        self._read_to = start + len(whole_lines)
        lines = whole_lines.decode(errors="replace").splitlines()
        self._samples += filter(None, map(oml_sample, lines))

    def _forget_before(self, time: float) -> None:
        later = (index for index, sample in enumerate(self._samples) if sample[0] > time)
        first_later = next(later, len(self._samples))
        del self._samples[: max(first_later - _SAMPLES_KEPT_BEFORE, 0)]

    def _trace_reaches(self, time: float) -> bool:
        if not self._samples:
            return False
        last_time, _, _ = self._samples[-1]
        return last_time >= time

    def _metered(self, report: Report) -> Report:
        """The report with energy and voltage, if the trace reaches it.

        The twin divides the energy between two reports by all the time between them. So the count
        runs on over reports that could not wait, and starts afresh after a hole in the trace.
        """
        start, end_s = self._counted_to, report.time or 0.0
        self._last_time = end_s
        if start is None or start.boot != report.boot:  # the trace may have begun later
            self._counted_to, self._energy_j, self._is_broken = report, 0.0, False
            self._forget_before(end_s)
            return report
        if not self._trace_reaches(end_s):
            return report
        trace = trace_of(np.reshape(self._samples, (-1, 3)))
        start_s = start.time or 0.0
        self._counted_to = report
        self._forget_before(end_s)
        joules = covered_s = 0.0
        if trace:
            (joules,), (covered_s,) = trace.between(np.array([start_s]), np.array([end_s]))
        if not trace or covered_s < _LEAST_COVER * (end_s - start_s):
            self._is_broken = self._energy_j > 0
            return report
        # A count that has fallen tells the twin that it is a new one.
        self._energy_j = self._energy_j / 2 if self._is_broken else self._energy_j + float(joules)
        self._is_broken = False
        return replace(report, energy_j=self._energy_j, voltage_v=trace.voltage_v)

    def release(self, now: float) -> Iterator[Report]:
        """The reports that the trace has caught up with, or that have waited long enough."""
        self._read_new_samples()
        while self._waiting:
            time = self._waiting[0].time or 0.0
            if now < time + MOST_WAIT_S and not self._trace_reaches(time):
                return
            yield self._metered(self._waiting.popleft())
        if now > self._last_time + _SILENT_AFTER_S:  # its trace would pile up
            self._forget_before(now - MOST_WAIT_S)
