"""The C agent's binary messages, and the serial line that carries one. See docs/agent.md."""

import base64
import binascii
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import msgspec

from twinloop_sim.errors import InputError
from twinloop_streams.messages.device import Ack, AgentClock, Command, Report

_REPORT, _APPLIED, _REJECTED, _COMMAND = range(0x11, 0x15)
_PARAMETERS = (
    *("tx_power_dbm", "min_be", "max_be", "csma_backoffs", "frame_retries"),
    *("spreading_factor", "coding_rate", "crc", "confirmed"),
)
_SWITCHES = ("crc", "confirmed")
# Each counter's name here, and what to multiply it by.
_COUNTERS = {
    **{"sent": 1, "delivered": 1, "transmissions": 1, "energy_j": 1e-3},
    **{"tx": 1e-3, "rx": 1e-3, "idle": 1e-3, "latency_ms": 1e-3, "rssi_dbm": -1, "voltage_v": 1e-3},
}
_MOST = 2**32 - 1
_LINE = re.compile(r"TL:([A-Za-z0-9+/]{4,120})\s*$")


@dataclass(frozen=True)
class _Cursor:
    stream: io.BytesIO

    def byte(self) -> int:
        if not (byte := self.stream.read(1)):
            raise InputError("the agent's message is cut short")
        return byte[0]

    def number(self) -> int:
        number = 0
        for shift in range(0, 35, 7):
            number |= ((byte := self.byte()) & 0x7F) << shift
            if byte < 0x80:
                return number
        raise InputError("a number in the agent's message is too long")

    def config(self) -> dict[str, Any]:
        present = self.number()
        values = {
            name: (self.byte() ^ 0x80) - 0x80
            for bit, name in enumerate(_PARAMETERS)
            if present >> bit & 1
        }
        return {name: bool(value) if name in _SWITCHES else value for name, value in values.items()}


def _report(cursor: _Cursor) -> Report:
    boot, seq, uptime_ds, version = (cursor.number() for _ in range(4))
    config, present = cursor.config(), cursor.number()
    fields: dict[str, Any] = {
        name: cursor.number() * unit
        for bit, (name, unit) in enumerate(_COUNTERS.items())
        if present >> bit & 1
    }
    if {"tx", "rx", "idle"} <= fields.keys():
        awake_s = {state: fields[state] for state in ("tx", "rx", "idle")}
        fields["state_s"] = awake_s | {"sleep": max(uptime_ds / 10 - sum(awake_s.values()), 0.0)}
    fields |= {
        "boot": boot,
        "seq": seq,
        "uptime_s": uptime_ds / 10,
        "config": config,
        "config_version": version,
    }
    try:
        return msgspec.convert(fields, Report)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from error


def decode_compact(message: bytes) -> Report | Ack:
    cursor = _Cursor(io.BytesIO(message))
    if (kind := cursor.byte()) == _REPORT:
        return _report(cursor)
    if kind in (_APPLIED, _REJECTED):
        return Ack(cursor.number(), "applied" if kind == _APPLIED else "rejected", cursor.config())
    raise InputError(f"{kind:#04x} is not a kind of message that an agent sends")


def _number(value: float) -> bytes:
    number, out = min(max(round(value), 0), _MOST), bytearray()
    while number >= 0x80:
        out.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*out, number])


def _config(config: Mapping[str, float]) -> bytes:
    for name, value in config.items():
        if name not in _PARAMETERS or not -128 <= value <= 127:
            raise InputError(f"an agent cannot be told {name[:40]}={value}")
    present = [name for name in _PARAMETERS if name in config]
    mask = sum(1 << _PARAMETERS.index(name) for name in present)
    return _number(mask) + bytes(round(config[name]) & 0xFF for name in present)


def encode_command(command: Command, clock: AgentClock | None) -> bytes:
    """Its expiry becomes the agent's own uptime, and ties it to that boot of that device."""
    if command.version > _MOST:
        raise InputError(f"an agent cannot hold version {command.version}")
    expires_ds = 0.0
    if clock and command.expires is not None:
        expires_ds = max(10 * (command.expires - clock.booted), 1)
    numbers = command.version, clock.boot if clock else 0, expires_ds, command.revert_after_s or 0
    return bytes([_COMMAND]) + b"".join(map(_number, numbers)) + _config(command.config)


def clock_of(report: Report, received: float) -> AgentClock:
    return AgentClock(int(report.boot), received - (report.uptime_s or 0.0))


def to_line(message: bytes) -> str:
    """It holds no ``;``, which would make ``serial_aggregator`` send it to every node."""
    checked = message + binascii.crc_hqx(message, 0xFFFF).to_bytes(2)
    return "TL:" + base64.b64encode(checked).decode().rstrip("=")


def from_line(text: str) -> bytes | None:
    """None for a line that is the firmware's own chatter. A prompt may come before ours."""
    if not (found := _LINE.search(text)):
        return None
    try:
        checked = base64.b64decode(found[1] + "==")
    except binascii.Error:
        checked = b"?"
    if binascii.crc_hqx(checked, 0xFFFF):
        raise InputError("the line's checksum is wrong")
    return checked[:-2]
