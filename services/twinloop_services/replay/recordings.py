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

MAX_MESSAGES = 2_000_000
DEFAULT_FLEET = "replay"
_KEPT_PROBLEMS = 20
_YEARS_2001_TO_2100 = (1e9, 4.1e9)


@dataclass
class Recording:
    messages: list[Telemetry] = field(default_factory=list)  # in order of time
    ignored: int = 0  # events that are not uplinks, and commands
    rejected: int = 0
    packet_logs: set[str] = field(default_factory=set)  # fleets whose lines are their packets
    problems: list[str] = field(default_factory=list)  # the first few


def _whole_document(path: Path) -> list[Any] | None:
    try:
        document = json.loads(read_text(path))
    except (ValueError, RecursionError):
        return None
    return document if isinstance(document, list) else [document]


def _entries(path: Path) -> Iterator[tuple[str, Any]]:
    """Each line's text; or each item, if the file is one JSON document."""
    lines = read_lines(path)
    for first in lines:
        is_document = first[1][0] == "[" or (first[1][0] == "{" and first[1][-1] != "}")
        if is_document and (items := _whole_document(path)) is not None:
            yield from ((f"item {number}", item) for number, item in enumerate(items, start=1))
        else:
            yield from ((f"line {number}", text) for number, text in chain([first], lines))
        return


def _parse(line: str) -> Any:
    """A line is a JSON object, after its topic if ``mosquitto_sub -v`` wrote it."""
    topic, brace, rest = line.partition("{")
    try:
        body = msgspec.json.decode(brace + rest)
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"not JSON ({error})" if brace else "not a JSON object") from error
    return {"topic": topic.strip(), "payload": body} if "/" in topic else body


def _decode(entry: Any, last_time: float) -> Telemetry | None:
    record = _parse(entry) if isinstance(entry, str) else entry
    if not isinstance(record, dict):
        raise InputError("not a JSON object")
    body = record.get("payload" if "topic" in record else "result", record)
    body = _parse(body) if isinstance(body, str) else body
    if not isinstance(body, dict):
        raise InputError("the payload is not a JSON object")
    if connector := connector_of_event(body):
        return connector.decode_event(body, DEFAULT_FLEET, last_time)
    if "topic" in record:
        topic = str(record["topic"])
    elif "device" in record:
        fleet = check_name("fleet", str(record.get("fleet", DEFAULT_FLEET)))
        topic = f"twin/{fleet}/{check_name('device', str(record['device']))}/up"
    else:
        raise InputError("neither a network server's event, nor a report with a device or a topic")
    if topic.endswith("/cmd"):
        return None
    stamp = record.get("received", record.get("tst", body.get("time")))
    time = parse_time(stamp) if isinstance(stamp, str | int | float) else 0.0
    is_plausible = _YEARS_2001_TO_2100[0] < time < _YEARS_2001_TO_2100[1]
    return decode_device_message(
        topic, json.dumps(body).encode(), time if is_plausible else last_time
    )


def read_recordings(paths: Iterable[Path], patterns: Patterns | None = None) -> Recording:
    """Lines that cannot be used are counted and described. A file with no other is an error."""
    recording = Recording()
    for path in paths:
        count, last_time, first_problem = len(recording.messages), 0.0, ""
        serial: list[Line] = []
        for place, entry in _entries(path):
            try:
                if line := isinstance(entry, str) and parse_aggregated(entry):
                    serial.append(line)
                    time, node, text = line
                    message = SerialAgents(DEFAULT_FLEET).decode(node, text.encode(), time)
                else:
                    message = _decode(entry, last_time)
            except (InputError, OverflowError) as error:
                first_problem = first_problem or f" ({place}: {error})"
                recording.rejected += 1
                if len(recording.problems) < _KEPT_PROBLEMS:
                    recording.problems.append(f"{path}, {place}: {error}")
                continue
            if message and (message.report or message.ack):
                last_time = message.received
                recording.messages.append(message)
            else:
                recording.ignored += 1
            if len(recording.messages) + len(serial) > MAX_MESSAGES:
                raise LimitError(f"{path}: a replay takes at most {MAX_MESSAGES:,} messages")
        if serial and len(recording.messages) == count:
            packets = list(
                count_packets(serial, patterns or Patterns(), DEFAULT_FLEET, f"{serial[0][0]}")
            )
            recording.messages += packets
            recording.ignored -= len(packets)
            recording.packet_logs.add(DEFAULT_FLEET)
            first_problem = "; no line matches `sent` under [replay] in the configuration"
        if len(recording.messages) == count:
            raise InputError(f"{path}: holds no uplink or report{first_problem}")
    recording.messages.sort(key=lambda message: message.received)
    return recording
