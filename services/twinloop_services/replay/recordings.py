"""Reading recorded telemetry, in whichever of the known forms it is."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.iotlab.links import parse_aggregated
from twinloop_services.connectors.iotlab.serial_logs import Line, Patterns, count_packets
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.registry import connector_of_event
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.text import read_lines, read_text
from twinloop_sim.files.times import parse_time
from twinloop_streams.messages.device import Telemetry
from twinloop_streams.messages.names import check_name

# A recording is held in memory to be sorted, so its size is bounded.
MAX_MESSAGES = 2_000_000
# The fleet of messages that do not name one.
DEFAULT_FLEET = "replay"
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


def _whole_document(path: Path) -> list[Any] | None:
    """The items of a file that is one JSON document, or None if it is not."""
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, list) else [document]


def _entries(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line's text, or each item if the file is one JSON document, after its place in words."""
    lines = read_lines(path)
    first = next(lines, None)
    if first is None:
        return
    _, first_text = first
    opens_array = first_text.startswith("[")
    opens_long_object = first_text.startswith("{") and not first_text.endswith("}")
    items = _whole_document(path) if opens_array or opens_long_object else None
    if items is not None:
        yield from ((f"item {number}", item) for number, item in enumerate(items, start=1))
    else:
        yield from ((f"line {number}", text) for number, text in chain([first], lines))


def _parse(line: str) -> Any:
    """Parse a line: a JSON object, after its topic if ``mosquitto_sub -v`` wrote it."""
    topic, brace, rest = line.partition("{")
    try:
        body = msgspec.json.decode(brace + rest)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"not JSON ({error})" if brace else "not a JSON object") from error
    return {"topic": topic.strip(), "payload": body} if "/" in topic else body


def _decode(entry: Any, last_time: float) -> Telemetry | None:
    """Decode a network server's event or a device's message. None means that it is not telemetry.

    :param last_time: that of the message before, for one without a plausible time of its own
    """
    record = _parse(entry) if isinstance(entry, str) else entry
    if not isinstance(record, dict):
        raise InputError("not a JSON object")
    wrapper_key = "payload" if "topic" in record else "result"
    body = record.get(wrapper_key, record)
    if isinstance(body, str):
        body = _parse(body)
    if not isinstance(body, dict):
        raise InputError("the payload is not a JSON object")
    if connector := connector_of_event(body):
        return connector.decode_event(body, DEFAULT_FLEET, last_time)

    if "topic" in record:
        topic = str(record["topic"])
    elif "device" in record:
        fleet = check_name("fleet", str(record.get("fleet", DEFAULT_FLEET)))
        device = check_name("device", str(record["device"]))
        topic = f"twin/{fleet}/{device}/up"
    else:
        raise InputError("neither a network server's event, nor a report with a device or a topic")
    if topic.endswith("/cmd"):
        return None

    # "tst" is the time in the JSON output of mosquitto_sub.
    stamp = record.get("received", record.get("tst", body.get("time")))
    time = parse_time(stamp) if isinstance(stamp, str | int | float) else 0.0
    if not _EARLIEST_TIME < time < _LATEST_TIME:
        time = last_time
    return decode_device_message(topic, json.dumps(body).encode(), time)


def _add_entries(recording: Recording, path: Path) -> tuple[list[Line], str | None]:
    """Add a file's messages. Return its serial lines, and its first problem if it had any."""
    serial_lines: list[Line] = []
    first_problem = None
    last_time = 0.0
    for place, entry in _entries(path):
        try:
            serial_line = parse_aggregated(entry) if isinstance(entry, str) else None
            if serial_line:
                serial_lines.append(serial_line)
                time, node, text = serial_line
                message = SerialAgents(DEFAULT_FLEET).decode(node, text.encode(), time)
            else:
                message = _decode(entry, last_time)
        except (InputError, OverflowError) as error:
            first_problem = first_problem or f"{place}: {error}"
            recording.rejected += 1
            if len(recording.problems) < _KEPT_PROBLEMS:
                recording.problems.append(f"{path}, {place}: {error}")
            continue
        if message and (message.report or message.ack):
            last_time = message.received
            recording.messages.append(message)
        else:
            recording.ignored += 1
        if len(recording.messages) + len(serial_lines) > MAX_MESSAGES:
            raise LimitError(f"{path}: a replay takes at most {MAX_MESSAGES:,} messages")
    return serial_lines, first_problem


def _add_packet_log(recording: Recording, serial_lines: list[Line], patterns: Patterns) -> None:
    """Make reports of serial lines that hold none, by counting the packets that they tell of."""
    first_time, _, _ = serial_lines[0]
    packets = list(count_packets(serial_lines, patterns, DEFAULT_FLEET, str(first_time)))
    recording.messages += packets
    recording.ignored -= len(packets)
    recording.packet_logs.add(DEFAULT_FLEET)


def _add_file(recording: Recording, path: Path, patterns: Patterns | None) -> None:
    count_before = len(recording.messages)
    serial_lines, first_problem = _add_entries(recording, path)
    hint = f" ({first_problem})" if first_problem else ""
    if serial_lines and len(recording.messages) == count_before:
        _add_packet_log(recording, serial_lines, patterns or Patterns())
        hint = "; no line matches `sent` under [replay] in the configuration"
    if len(recording.messages) == count_before:
        raise InputError(f"{path}: holds no uplink or report{hint}")


def read_recordings(paths: Iterable[Path], patterns: Patterns | None = None) -> Recording:
    """Read files of telemetry into one recording, in order of time.

    Lines that cannot be used are counted and described. A file with no usable line is an error.

    :param patterns: how to recognise packets in the serial log of firmware without our agent
    """
    recording = Recording()
    for path in paths:
        _add_file(recording, path, patterns)
    recording.messages.sort(key=lambda message: message.received)
    return recording
