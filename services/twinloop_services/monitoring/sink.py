"""The sink: history into InfluxDB, at its own pace. Nothing else ever waits for it."""

import logging
from collections.abc import Mapping

from influxdb_client.client.write.point import Point

from twinloop_services.controller.records import CONTROL_STATE, DECISIONS, ControlState, Decision
from twinloop_services.metrics import REFUSED_POINTS
from twinloop_services.monitoring.influxdb import Influx
from twinloop_services.monitoring.promises import load_rollout, promise_of
from twinloop_streams.device_stage.state import Summary
from twinloop_streams.learners.offsets import TRACKED
from twinloop_streams.limits import KEPT_DECISIONS
from twinloop_streams.log.catalogue import CALIBRATION, FLEETS, SUMMARIES
from twinloop_streams.log.protocol import Log, Topic, ring_key
from twinloop_streams.runtime.fleets import load_windows
from twinloop_streams.runtime.workers import SINK_READER
from twinloop_streams.twin.calibration import Window

PROGRESS = Topic("sink-progress", tuple[int, int], is_table=True)  # last window, last decision
_BATCH = 2_000  # summaries in one write; trades the number of requests against their size
# The decisions that end a rollout, each with the outcome that it leads to.
_ENDINGS = {"complete": "completed", "roll_back": "rolled_back", "abort": "aborted"}
_logger = logging.getLogger("twinloop")


def _line(
    measurement: str, tags: dict[str, str], fields: Mapping[str, object], time: float, number: int
) -> str:
    """One point in InfluxDB's line protocol.

    The first value fixes a field's type, so every number is written as a float.

    :param number: the record's sequence number. It fills the timestamp's nanoseconds, because
        a point replaces any other with the same tags and time.

    >>> _line("device", {"fleet": "f"}, {"power_mw": 1.5}, time=2.0, number=7)
    'device,fleet=f power_mw=1.5 2000000007'
    """
    time_ns = round(time * 1e6) * 1_000 + number % 1_000
    point = Point(measurement).time(time_ns)
    for name, text in tags.items():
        # The line protocol cannot escape a backslash, so a look-alike takes its place.
        point.tag(name, text.replace("\\", "\N{SET MINUS}"))
    for name, value in fields.items():
        point.field(name, float(value) if isinstance(value, int | float) else value)
    return point.to_line_protocol()


def _device_line(summary: Summary) -> str:
    profile = summary.profile
    fields = {
        f"config_{name}": value for name, value in profile.config.items() if name.isidentifier()
    }
    fields |= {"config_version": profile.config_version, **summary.latest}
    tags = {"fleet": summary.fleet, "device": summary.device}
    return _line("device", tags, fields, summary.received, summary.number)


def _window_lines(fleet: str, window: Window) -> list[str]:
    lines = []
    for source in ("observed", "predicted", "uncalibrated"):
        tags = {"fleet": fleet, "source": source}
        kpis = getattr(window, source)
        lines.append(_line("fleet", tags, kpis, window.time, window.number))
    return lines


def _event_line(fleet: str, decision: Decision) -> str:
    fields = {"reason": decision.reason, "trigger": decision.trigger, "rollout": decision.rollout}
    tags = {"fleet": fleet, "action": decision.action}
    return _line("event", tags, fields, decision.time, decision.id)


def _rollout_lines(log: Log, fleet: str, decision: Decision) -> list[str]:
    """Promised against delivered, if this decision ends a rollout that was measured."""
    if decision.action not in _ENDINGS or decision.rollout is None:
        return []
    rollout = load_rollout(log, fleet, decision.rollout)
    if rollout is None or (promise := promise_of(rollout)) is None:
        return []
    fields: dict[str, object] = {
        f"{source}_{kpi}": kpis.get(kpi)
        for source, kpis in promise.by_source().items()
        for kpi in TRACKED
    }
    outcome = _ENDINGS[decision.action]
    fields |= {"number": rollout.id, "change": rollout.change, "outcome": outcome}
    return [_line("rollout", {"fleet": fleet}, fields, decision.time, decision.id)]


class Sink:
    """The worker that copies summaries, windows, decisions and rollouts to InfluxDB."""

    def __init__(self, log: Log, influx: Influx) -> None:
        self._log = log
        self._influx = influx
        self._summaries = log.reader(SUMMARIES, SINK_READER)

    def _write(self, lines: list[str]) -> None:
        """Write the lines that are not empty, and count and log those that are refused."""
        for line, reason in self._influx.write([line for line in lines if line]):
            REFUSED_POINTS.inc()
            _logger.warning("sink: InfluxDB refused %.200s: %s", line, reason)

    def _windows_after(self, fleet: str, number: int) -> list[Window]:
        calibration = CALIBRATION.get(self._log, fleet)
        newest = calibration.version if calibration else 0
        return load_windows(self._log, fleet, number + 1, newest)

    def _decisions_after(self, fleet: str, number: int) -> list[Decision]:
        state = CONTROL_STATE.get(self._log, fleet) or ControlState()
        newest = state.decisions
        first = max(number, newest - KEPT_DECISIONS) + 1
        decisions = []
        for wanted in range(first, newest + 1):
            decision = DECISIONS.get(self._log, ring_key(fleet, wanted, KEPT_DECISIONS))
            if decision and decision.id == wanted:
                decisions.append(decision)
        return decisions

    def _follow_fleet(self, fleet: str) -> None:
        """Write a fleet's new windows and decisions, and then record how far it has got."""
        progress = PROGRESS.get(self._log, fleet) or (0, 0)
        last_window, last_decision = progress
        lines: list[str] = []
        for window in self._windows_after(fleet, last_window):
            lines += _window_lines(fleet, window)
            last_window = window.number
        for decision in self._decisions_after(fleet, last_decision):
            lines.append(_event_line(fleet, decision))
            lines += _rollout_lines(self._log, fleet, decision)
            last_decision = decision.id
        new_progress = last_window, last_decision
        if new_progress != progress:
            self._write(lines)
            self._summaries.write(fleet, [PROGRESS.record(fleet, new_progress)])

    def step(self, timeout_s: float = 0.0) -> bool:
        if batch := self._summaries.poll(_BATCH, timeout_s):
            self._write([_device_line(SUMMARIES.decode(value)) for _, value in batch])
            self._summaries.commit()
        for definition in FLEETS.values(self._log):
            if self._summaries.owns(definition.name):
                self._follow_fleet(definition.name)
        return bool(batch)

    @property
    def is_ready(self) -> bool:
        return self._summaries.has_joined

    def lag(self) -> int:
        return self._summaries.lag()

    def close(self) -> None:
        self._summaries.close()
        self._influx.close()
