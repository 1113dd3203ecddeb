"""Twinloop's own JSON messages, whether they are live or recorded."""

import msgspec

from twinloop_services.connectors.decoding import decode_json
from twinloop_services.connectors.topics import split_topic
from twinloop_sim.errors import InputError
from twinloop_streams.messages.device import Ack, Command, Report, Telemetry

# Not strict, so that 3, 3.0 and "3" are the same number: the schema fixes the type.
_REPORTS = msgspec.json.Decoder(Report, strict=False)
_ACKS = msgspec.json.Decoder(Ack, strict=False)
_COMMANDS = msgspec.json.Decoder(Command)


def check_counts(report: Report) -> Report:
    """Return the report, unless it has delivered more than it has sent."""
    if report.sent is not None and (report.delivered or 0) > report.sent:
        raise InputError(f"delivered ({report.delivered}) is more than sent ({report.sent})")
    return report


def decode_device_message(topic: str, payload: bytes, received: float) -> Telemetry:
    """Read a device's report or acknowledgement. The topic says which it is, and whose.

    >>> telemetry = decode_device_message("twin/factory/node-1/up", b'{"boot": 1, "seq": 7}', 0.0)
    >>> telemetry.device, telemetry.report.seq
    ('node-1', 7)
    """
    fleet, device, kind = split_topic(topic)
    if kind == "up":
        return Telemetry(fleet, device, received, check_counts(decode_json(_REPORTS, payload)))
    if kind == "ack":
        return Telemetry(fleet, device, received, ack=decode_json(_ACKS, payload))
    raise InputError(f"the topic ends in {kind[:40]!r}, not in 'up' or 'ack'")


def decode_command(payload: bytes) -> Command:
    """Read a command, as it is published on a device's ``cmd`` topic."""
    return decode_json(_COMMANDS, payload)
