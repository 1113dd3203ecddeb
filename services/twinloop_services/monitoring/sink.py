"""The sink: history into InfluxDB, at its own pace. Nothing else ever waits for it."""

import logging
from collections.abc import Mapping

from influxdb_client.client.write.point import Point

from twinloop_services.controller.records import CONTROL_STATE, DECISIONS, ControlState, Decision
from twinloop_services.metrics import REFUSED_POINTS
from twinloop_services.monitoring.influxdb import Influx
from twinloop_streams.device_stage.state import Summary
from twinloop_streams.limits import KEPT_DECISIONS
from twinloop_streams.log.catalogue import CALIBRATION, FLEETS, SUMMARIES
from twinloop_streams.log.protocol import Log, Topic, ring_key
from twinloop_streams.runtime.fleets import load_windows
from twinloop_streams.runtime.workers import SINK_READER
from twinloop_streams.twin.calibration import Window

_PROGRESS = Topic("sink-progress", tuple[int, int], is_table=True)  # last window, last decision
_BATCH = 2_000
_logger = logging.getLogger("twinloop")


def _line(
    measurement: str, tags: dict[str, str], fields: Mapping[str, object], time: float, number: int
) -> str:
    """The first value fixes a field's type, so every number is a float."""
    point = Point(measurement).time(round(time * 1e6) * 1_000 + number % 1_000)  # no two alike
    for name, text in tags.items():
        point.tag(name, text.replace("\\", "\u2216"))  # the line protocol cannot escape one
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
    return [
        _line(
            "fleet",
            {"fleet": fleet, "source": source},
            getattr(window, source),
            window.time,
            window.number,
        )
        for source in ("observed", "predicted", "uncalibrated")
    ]


def _event_line(fleet: str, decision: Decision) -> str:
    fields = {"reason": decision.reason, "trigger": decision.trigger, "rollout": decision.rollout}
    return _line(
        "event", {"fleet": fleet, "action": decision.action}, fields, decision.time, decision.id
    )


class Sink:
    def __init__(self, log: Log, influx: Influx) -> None:
        self._log, self._influx = log, influx
        self._summaries = log.reader(SUMMARIES, SINK_READER)

    def _write(self, lines: list[str]) -> None:
        for line, reason in self._influx.write([line for line in lines if line]):
            REFUSED_POINTS.inc()
            _logger.warning("sink: InfluxDB refused %.200s: %s", line, reason)

    def _follow_fleet(self, fleet: str) -> None:
        log, calibration = self._log, CALIBRATION.get(self._log, fleet)
        window, decision = progress = _PROGRESS.get(log, fleet) or (0, 0)
        last = (CONTROL_STATE.get(log, fleet) or ControlState()).decisions
        lines: list[str] = []
        for each in load_windows(log, fleet, window + 1, calibration.version if calibration else 0):
            lines, window = lines + _window_lines(fleet, each), each.number
        for number in range(max(decision, last - KEPT_DECISIONS) + 1, last + 1):
            found = DECISIONS.get(log, ring_key(fleet, number, KEPT_DECISIONS))
            if found and found.id == number:
                lines, decision = [*lines, _event_line(fleet, found)], number
        if (window, decision) != progress:
            self._write(lines)
            self._summaries.write(fleet, [_PROGRESS.record(fleet, (window, decision))])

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
