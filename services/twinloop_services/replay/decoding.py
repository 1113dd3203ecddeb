"""Turning the entries of a recording into telemetry, in whichever of the known forms they are."""

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import chain, islice, repeat
from typing import Any

import msgspec

from twinloop_services.connectors.lorawan.exports import read_export
from twinloop_services.connectors.lorawan.uplinks import ServerUplink, as_telemetry
from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.registry import connector_of_event
from twinloop_services.replay.entries import unwrapped
from twinloop_services.replay.processes import Process, in_order, usable_cores
from twinloop_services.replay.spool import Item
from twinloop_sim.errors import InputError
from twinloop_sim.files.times import parse_time
from twinloop_streams.messages.device import Telemetry
from twinloop_streams.messages.names import check_name

# The fleet of messages that do not name one.
DEFAULT_FLEET = "replay"
# A time outside these bounds is taken to come from a clock that was never set.
_EARLIEST_TIME = 1e9  # in 2001
_LATEST_TIME = 4.1e9  # just before 2100
LONG_FILE_ENTRIES = 100_000  # it takes about as long to read these as to start other processes
_BLOCK_ENTRIES = 2_000
_BLOCKS_AHEAD = 16  # more would even out pauses, and take more memory
_DECODERS = 3  # at most; one process can sort no more than they decode
_BLOCKS = msgspec.msgpack.Decoder(list[Item | None])

Placed = tuple[str, Any]  # an entry, after its place in words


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


def decode_entry(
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
    for mapped in mappings:
        if mapped.matches(topic):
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


def _decoded_alone(entry: Any) -> Item | None:
    """An entry's message, if it has one with a time of its own, and nothing is wrong with it."""
    try:
        message, application = decode_entry(entry, 0.0, ())
    except (InputError, OverflowError):
        return None
    return (message, application) if message and message.received else None


def _decode_block(entries: list[Any]) -> bytes:
    return msgspec.msgpack.encode([_decoded_alone(entry) for entry in entries])


def decoded_ahead(entries: Iterator[Placed]) -> Iterator[tuple[Placed, Item | None]]:
    """Each entry, with its message if another process has decoded it. Only a long file has any.

    An entry that needs the one before it, or that has a fault to report, is left to the caller.
    """
    yield from zip(islice(entries, LONG_FILE_ENTRIES), repeat(None))
    blocks = iter(lambda: list(islice(entries, _BLOCK_ENTRIES)), [])
    first = next(blocks, [])
    count = min(usable_cores(), _DECODERS)
    if count == 1 or len(first) < _BLOCK_ENTRIES:
        yield from zip(chain(first, entries), repeat(None))
        return
    tasks = ((block, [entry for _, entry in block]) for block in chain([first], blocks))
    with ExitStack() as stack:
        processes = [stack.enter_context(closing(Process())) for _ in range(count)]
        for block, decoded in in_order(processes, _decode_block, tasks, _BLOCKS_AHEAD):
            yield from zip(block, _BLOCKS.decode(decoded), strict=True)
