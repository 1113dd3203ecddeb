"""Following a node's power trace as it grows, and joining it to reports that came before it."""

from collections import deque
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from twinloop_sim.calibrate.energy.traces import Sample, oml_sample, trace_of
from twinloop_streams.messages.device import Report

MOST_WAIT_S = 60.0  # for the trace, after which a report goes on without energy
# The share of the time between two reports that the trace must cover. The rest is extrapolated,
# so a lower share gives more reports an energy, and a less certain one.
_LEAST_COVER = 0.9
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
        self._samples: list[Sample] = []  # from just before the last report that was released
        self._waiting: deque[Report] = deque()
        self._last_released: Report | None = None
        self._energy_j = 0.0  # since the first report of this boot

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
        """The report with energy and voltage, if the trace covers the time since the last one.

        A boot's first report only starts the count, since the trace may have begun later.
        """
        previous = self._last_released
        self._last_released = report
        end_s = report.time or 0.0
        trace = trace_of(np.reshape(self._samples, (-1, 3)))
        self._forget_before(end_s)
        if previous is None or previous.boot != report.boot:
            self._energy_j = 0.0
            return report
        if not trace:
            return report
        (joules,), (covered_s,) = trace.between(np.array([previous.time]), np.array([end_s]))
        length_s = end_s - (previous.time or 0.0)
        if covered_s >= _LEAST_COVER * length_s:
            if covered_s:
                self._energy_j += float(joules * length_s / covered_s)
            return replace(report, energy_j=self._energy_j, voltage_v=trace.voltage_v)
        return report

    def release(self, now: float) -> Iterator[Report]:
        """The reports that the trace has caught up with, or that have waited long enough."""
        self._read_new_samples()
        while self._waiting:
            time = self._waiting[0].time or 0.0
            if now < time + MOST_WAIT_S and not self._trace_reaches(time):
                return
            yield self._metered(self._waiting.popleft())
        last = self._last_released
        is_silent = last is None or now > (last.time or 0.0) + _SILENT_AFTER_S
        if is_silent:  # its trace would pile up
            self._forget_before(now - MOST_WAIT_S)
