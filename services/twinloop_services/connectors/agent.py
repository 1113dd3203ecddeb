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

# The first byte of each kind of message, from "Wire format" in docs/agent.md.
_REPORT = 0x11
_APPLIED = 0x12
_REJECTED = 0x13
_COMMAND = 0x14

# In the order of the agent's ``enum tl_parameter``.
_PARAMETERS = (
    "tx_power_dbm",
    "min_be",
    "max_be",
    "csma_backoffs",
    "frame_retries",
    "spreading_factor",
    "coding_rate",
    "crc",
    "confirmed",
)
_BOOLEAN_PARAMETERS = ("crc", "confirmed")
# In the order of ``enum tl_counter``: each counter's name here, and the factor to our unit.
_COUNTERS = {
    "sent": 1,
    "delivered": 1,
    "transmissions": 1,
    "energy_j": 1e-3,  # from mJ
    "tx": 1e-3,  # this and the next two, from ms to s
    "rx": 1e-3,
    "idle": 1e-3,
    "latency_ms": 1e-3,  # from microseconds
    "rssi_dbm": -1,  # it is sent negated
    "voltage_v": 1e-3,  # from mV
    "address": 1,
    "parent": 1,
    "hop_sent": 1,
    "hop_acked": 1,
}
_AWAKE_STATES = ("tx", "rx", "idle")
_DECISECONDS_PER_S = 10

# Numbers are unsigned LEB128: seven bits to a byte, the lowest first.
_LOW_BITS = 0x7F
_MORE_FOLLOWS = 0x80
_LARGEST_NUMBER = 2**32 - 1  # the agent counts in 32 bits
_SHIFTS = (0, 7, 14, 21, 28)  # five bytes are enough for those

_CRC_START = 0xFFFF  # of CRC-16/CCITT-FALSE
_CRC_BYTES = 2
_LINE = re.compile(r"TL:([A-Za-z0-9+/]{4,144})\s*$")


@dataclass(frozen=True)
class _Cursor:
    """Reads the parts of a message, one after another."""

    stream: io.BytesIO

    def byte(self) -> int:
        """Read an unsigned byte."""
        byte = self.stream.read(1)
        if not byte:
            raise InputError("the agent's message is cut short")
        return byte[0]

    def number(self) -> int:
        """Read an unsigned LEB128 number."""
        number = 0
        for shift in _SHIFTS:
            byte = self.byte()
            number |= (byte & _LOW_BITS) << shift
            if not byte & _MORE_FOLLOWS:
                return number
        raise InputError("a number in the agent's message is too long")

    def config(self) -> dict[str, Any]:
        """Read a mask of the parameters that are present, and then a signed byte for each."""
        present = self.number()
        config: dict[str, Any] = {}
        for bit, name in enumerate(_PARAMETERS):
            if present >> bit & 1:
                byte = self.byte()
                value = byte - 256 if byte > 127 else byte  # two's complement
                config[name] = bool(value) if name in _BOOLEAN_PARAMETERS else value
        return config

    def counters(self) -> dict[str, Any]:
        """Read a mask of the counters that are present, and then each, converted to our unit."""
        present = self.number()
        return {
            name: self.number() * factor
            for bit, (name, factor) in enumerate(_COUNTERS.items())
            if present >> bit & 1
        }


def _read_report(cursor: _Cursor) -> Report:
    """Read the rest of a report. The agent counts its time awake, so the remainder is sleep."""
    boot = cursor.number()
    seq = cursor.number()
    uptime_s = cursor.number() / _DECISECONDS_PER_S
    version = cursor.number()
    config = cursor.config()
    fields = cursor.counters()
    awake_s = {state: fields[state] for state in _AWAKE_STATES if state in fields}
    if len(awake_s) == len(_AWAKE_STATES):
        sleep_s = max(uptime_s - sum(awake_s.values()), 0.0)
        fields["state_s"] = awake_s | {"sleep": sleep_s}
    fields |= {
        "boot": boot,
        "seq": seq,
        "uptime_s": uptime_s,
        "config": config,
        "config_version": version,
    }
    try:
        return msgspec.convert(fields, Report)
    except msgspec.ValidationError as error:
        raise InputError(str(error)) from error


def decode_compact(message: bytes) -> Report | Ack:
    """Read a binary message from an agent.

    >>> decode_compact(bytes.fromhex("12 07 01 fd"))
    Ack(version=7, status='applied', config={'tx_power_dbm': -3})
    """
    cursor = _Cursor(io.BytesIO(message))
    kind = cursor.byte()
    if kind == _REPORT:
        return _read_report(cursor)
    if kind in (_APPLIED, _REJECTED):
        version = cursor.number()
        status = "applied" if kind == _APPLIED else "rejected"
        return Ack(version, status, cursor.config())
    raise InputError(f"{kind:#04x} is not a kind of message that an agent sends")


def _encode_number(value: float) -> bytes:
    """A value in unsigned LEB128, rounded and clamped to what an agent can hold."""
    number = min(max(round(value), 0), _LARGEST_NUMBER)
    encoded = bytearray()
    while number > _LOW_BITS:
        encoded.append(number & _LOW_BITS | _MORE_FOLLOWS)
        number >>= 7
    encoded.append(number)
    return bytes(encoded)


def _encode_config(config: Mapping[str, float]) -> bytes:
    """A mask of the parameters that are present, and then a signed byte for each."""
    for name, value in config.items():
        if name not in _PARAMETERS or not -128 <= value <= 127:
            raise InputError(f"an agent cannot be told {name[:40]}={value}")
    present = [name for name in _PARAMETERS if name in config]
    mask = sum(1 << _PARAMETERS.index(name) for name in present)
    return _encode_number(mask) + bytes(round(config[name]) & 0xFF for name in present)


def encode_command(command: Command, clock: AgentClock | None) -> bytes:
    """Write a command as a binary message for an agent.

    :param clock: the agent's, if it is known. It ties the command to that boot of that device, and
        turns the expiry into the agent's own uptime. Without it the command never expires.

    >>> encode_command(Command(7, {"tx_power_dbm": -3}), None).hex(" ")
    '14 07 00 00 00 01 fd'
    """
    if command.version > _LARGEST_NUMBER:
        raise InputError(f"an agent cannot hold version {command.version}")
    # In each of the next three, 0 means none.
    boot = clock.boot if clock else 0
    trial_s = command.revert_after_s or 0
    expires_ds = 0.0
    if clock and command.expires is not None:
        expires_ds = max(_DECISECONDS_PER_S * (command.expires - clock.booted), 1)
    numbers = b"".join(map(_encode_number, (command.version, boot, expires_ds, trial_s)))
    return bytes([_COMMAND]) + numbers + _encode_config(command.config)


def clock_of(report: Report, received: float) -> AgentClock:
    """Which boot an agent's report is from, and when that boot began by our clock."""
    return AgentClock(int(report.boot), received - (report.uptime_s or 0.0))


def to_line(message: bytes) -> str:
    """Wrap a message and its checksum as a line for a serial port.

    The line holds no ``;``, which would make ``serial_aggregator`` send it to every node.
    """
    checksum = binascii.crc_hqx(message, _CRC_START).to_bytes(_CRC_BYTES)
    return "TL:" + base64.b64encode(message + checksum).decode().rstrip("=")


def from_line(text: str) -> bytes | None:
    """The message in a serial line, or None for a line that is the firmware's own output.

    Other text, such as a prompt, may come before the message.

    >>> from_line("> " + to_line(b"hello"))
    b'hello'
    >>> from_line("radio is up") is None
    True
    """
    found = _LINE.search(text)
    if not found:
        return None
    try:
        checked = base64.b64decode(found[1] + "==")
    except binascii.Error:
        checked = None
    # The CRC of a message followed by its own CRC is 0.
    if checked is None or binascii.crc_hqx(checked, _CRC_START) != 0:
        raise InputError("the line's checksum is wrong")
    return checked[:-_CRC_BYTES]
