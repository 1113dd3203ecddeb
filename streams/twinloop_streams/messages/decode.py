"""Bytes from outside become telemetry here, whether they are live or recorded."""

from typing import TypeVar

import msgspec

from twinloop_sim.errors import InputError, LimitError
from twinloop_streams.limits import MAX_MESSAGE_BYTES
from twinloop_streams.messages.device import Ack, Command, Report, Telemetry
from twinloop_streams.messages.topics import split_topic

Message = TypeVar("Message")

# Not strict, so that 3, 3.0 and "3" are the same number: the schema fixes the type.
_REPORTS = msgspec.json.Decoder(Report, strict=False)
_ACKS = msgspec.json.Decoder(Ack, strict=False)
_COMMANDS = msgspec.json.Decoder(Command)


def decode_json(decoder: msgspec.json.Decoder[Message], payload: bytes) -> Message:
    if not payload:
        raise InputError("the message is empty")
    if len(payload) > MAX_MESSAGE_BYTES:
        raise LimitError(f"{len(payload):,} bytes are past the limit of {MAX_MESSAGE_BYTES:,}")
    try:
        return decoder.decode(payload)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(str(error)) from error
    except RecursionError as error:
        raise LimitError("the message is nested too deeply") from error


def decode_device_message(topic: str, payload: bytes, received: float) -> Telemetry:
    fleet, device, kind = split_topic(topic)
    if kind == "up":
        report = decode_json(_REPORTS, payload)
        if report.sent is not None and (report.delivered or 0) > report.sent:
            raise InputError(f"delivered ({report.delivered}) is more than sent ({report.sent})")
        return Telemetry(fleet, device, received, report)
    if kind == "ack":
        return Telemetry(fleet, device, received, ack=decode_json(_ACKS, payload))
    raise InputError(f"the topic ends in {kind[:40]!r}, not in 'up' or 'ack'")


def decode_command(payload: bytes) -> Command:
    return decode_json(_COMMANDS, payload)
