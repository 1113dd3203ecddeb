"""Reading recorded telemetry, in whichever of the known forms it is."""

import json
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec import structs

from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.iotlab.links import parse_aggregated
from twinloop_services.connectors.iotlab.log_events import Line, Patterns
from twinloop_services.connectors.iotlab.serial_logs import count_packets
from twinloop_services.connectors.lorawan.exports import read_export
from twinloop_services.connectors.lorawan.uplinks import ServerUplink, as_telemetry
from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.registry import connector_of_event
from twinloop_services.replay.entries import entries_of, unwrapped
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.times import parse_time
from twinloop_streams.messages.device import Telemetry
from twinloop_streams.messages.names import check_name
from twinloop_streams.twin.notices import Notice

# A recording is held in memory to be sorted, so its size is bounded.
MAX_MESSAGES = 2_000_000
# The fleet of messages that do not name one.
DEFAULT_FLEET = "replay"
_FIRST_NUMBERS = 3  # that a restarted device may be first heard with
# How many unusable lines are described: enough to show a pattern, without flooding the output.
_KEPT_PROBLEMS = 20
# A time outside these bounds is taken to come from a clock that was never set.
_EARLIEST_TIME = 1e9  # in 2001
_LATEST_TIME = 4.1e9  # just before 2100


@dataclass
class Recording:
    """The usable messages of some files, and an account of the rest."""

    messages: list[Telemetry] = field(default_factory=list)  # in order of time
    ignored: int = 0  # events that are not uplinks, and commands
    rejected: int = 0
    packet_logs: set[str] = field(default_factory=set)  # fleets whose lines are their packets
    problems: list[str] = field(default_factory=list)  # the first few
    notices: list[Notice] = field(default_factory=list)  # of what serial logs show, or cannot
    applications: dict[int, str] = field(default_factory=dict)  # by message, while files are read


def _native(record: dict[str, Any], body: dict[str, Any], time: float) -> Telemetry | None:
    if "topic" in record:
        topic = str(record["topic"])
    elif record.get("device") is not None:
        fleet = check_name("fleet", str(record.get("fleet") or DEFAULT_FLEET))
        topic = f"twin/{fleet}/{check_name('device', str(record['device']))}/up"
    else:
        raise InputError("neither a network server's event, nor a report with a device or a topic")
    if topic.endswith("/cmd"):
        return None
    if not topic.endswith(("/up", "/ack")):
        raise InputError(
            f"the topic {topic[:80]!r} is not ours; for devices with their own messages, give "
            "--config a file with a [fleets.NAME.mapping]"
        )
    return decode_device_message(topic, json.dumps(body).encode(), time)


def _decode(
    entry: Any, last_time: float, mappings: Sequence[Mapped]
) -> tuple[Telemetry | None, str]:
    """Decode an entry, and name the server's application that it is from, if it says.

    None means that it is not telemetry.

    :param last_time: that of the message before, for one without a plausible time of its own
    """
    if isinstance(entry, ServerUplink):
        return _from_uplink(entry, last_time), ""
    record, body = unwrapped(entry)
    if body is None:
        return None, ""
    # "tst" is the time in the JSON output of mosquitto_sub.
    stamp = record.get("received", record.get("tst"))
    topic = str(record.get("topic", ""))
    if mapped := next((each for each in mappings if each.matches(topic)), None):
        return mapped.decode(topic, json.dumps(body).encode(), _time_of(stamp, last_time)), ""
    if connector := connector_of_event(body):
        return connector.decode_event(body, DEFAULT_FLEET, last_time), _application_of(body)
    try:
        uplink = read_export(body)
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise InputError(f"the uplink is malformed: {error!r}") from error
    if uplink:
        return _from_uplink(uplink, last_time), str(body.get("app_id", ""))
    return _native(record, body, _time_of(stamp or body.get("time"), last_time)), ""


def _from_uplink(uplink: ServerUplink, last_time: float) -> Telemetry:
    try:
        return as_telemetry(uplink, DEFAULT_FLEET, last_time)
    except (TypeError, ValueError) as error:
        raise InputError(f"the uplink is malformed: {error}") from error


def _time_of(stamp: Any, last_time: float) -> float:
    time = parse_time(stamp) if isinstance(stamp, str | int | float) else 0.0
    return time if _EARLIEST_TIME < time < _LATEST_TIME else last_time


def _application_of(event: dict[str, Any]) -> str:
    """Only The Things Stack's ids can be the same in two applications."""
    ids = event.get("end_device_ids")
    application = ids.get("application_ids") if isinstance(ids, dict) else None
    return str(application.get("application_id", "")) if isinstance(application, dict) else ""


class _Restarts:
    """Tells the boots of one file apart, where a device has no clock and always the same boot id.

    Live, such a report may be a broker's repeat. A file has each in the order that it was sent.
    """

    def __init__(self) -> None:
        self._newest: dict[tuple[str, str, object], tuple[int, int]] = {}  # its seq, and its life

    def renamed(self, message: Telemetry) -> Telemetry:
        report = message.report
        if report is None or report.time is not None or message.region or message.is_unnumbered:
            return message
        key = message.fleet, message.device, report.boot
        newest, life = self._newest.get(key, (0, 0))
        if report.seq <= _FIRST_NUMBERS and newest > report.seq + _FIRST_NUMBERS:
            newest, life = 0, life + 1
        self._newest[key] = max(newest, report.seq), life
        boot = f"{str(report.boot)[:100]}#{life}" if life else report.boot
        return structs.replace(message, report=structs.replace(report, boot=boot))


def _add_entries(
    recording: Recording, path: Path, mappings: Sequence[Mapped]
) -> tuple[list[Line], str | None]:
    """Add a file's messages. Return its serial lines, and its first problem if it had any."""
    serial_lines: list[Line] = []
    first_problem = None
    last_time, restarts = 0.0, _Restarts()
    for place, entry in entries_of(path):
        application = ""
        try:
            serial_line = parse_aggregated(entry) if isinstance(entry, str) else None
            if serial_line:
                serial_lines.append(serial_line)
                time, node, text = serial_line
                message = SerialAgents(DEFAULT_FLEET).decode(node, text.encode(), time)
            else:
                message, application = _decode(entry, last_time, mappings)
        except (InputError, OverflowError) as error:
            first_problem = first_problem or f"{place}: {error}"
            recording.rejected += 1
            if len(recording.problems) < _KEPT_PROBLEMS:
                recording.problems.append(f"{path}, {place}: {error}")
            continue
        if message and (message.report or message.ack):
            last_time = message.received
            if application:
                recording.applications[len(recording.messages)] = application
            recording.messages.append(message if serial_line else restarts.renamed(message))
        else:
            recording.ignored += 1
        if len(recording.messages) + len(serial_lines) > MAX_MESSAGES:
            raise LimitError(f"{path}: a replay takes at most {MAX_MESSAGES:,} messages")
    return serial_lines, first_problem


def _tell_namesakes_apart(recording: Recording) -> None:
    """An id that several applications have becomes ``id@application``."""
    messages, applications_of = recording.messages, defaultdict(set)
    for place, application in recording.applications.items():
        applications_of[messages[place].device].add(application)
    for place, application in recording.applications.items():
        if len(applications_of[device := messages[place].device]) > 1:
            name = check_name("device", f"{device}@{application}")
            messages[place] = structs.replace(messages[place], device=name)
    recording.applications = {}


def _add_packet_log(recording: Recording, serial_lines: list[Line], patterns: Patterns) -> None:
    """Make reports of serial lines that hold none, by counting the packets that they tell of."""
    first_time, _, _ = serial_lines[0]
    packets, notices = count_packets(serial_lines, patterns, DEFAULT_FLEET, first_time)
    recording.notices += notices
    recording.messages += packets
    recording.ignored -= len(packets)
    recording.packet_logs.add(DEFAULT_FLEET)


def _add_file(
    recording: Recording, path: Path, patterns: Patterns | None, mappings: Sequence[Mapped]
) -> None:
    count_before = len(recording.messages)
    serial_lines, first_problem = _add_entries(recording, path, mappings)
    hint = f" ({first_problem})" if first_problem else ""
    if serial_lines and len(recording.messages) == count_before:
        _add_packet_log(recording, serial_lines, patterns or Patterns())
        hint = "; no line matches `sent` under [replay] in the configuration"
    if len(recording.messages) == count_before:
        raise InputError(f"{path}: holds no uplink or report{hint}")


def read_recordings(
    paths: Iterable[Path], patterns: Patterns | None = None, mappings: Sequence[Mapped] = ()
) -> Recording:
    """Read files of telemetry into one recording, in order of time.

    Lines that cannot be used are counted and described. A file with no usable line is an error.

    :param patterns: how to recognise packets in the serial log of firmware without our agent
    :param mappings: for devices with their own topics and JSON
    """
    recording = Recording()
    for path in paths:
        _add_file(recording, path, patterns, mappings)
    _tell_namesakes_apart(recording)
    recording.messages.sort(key=lambda message: message.received)
    return recording
