"""Reading what RIOT prints. Only numbers and parsed addresses leave here, never its text."""

import re
from contextlib import suppress
from ipaddress import IPv6Address
from typing import NamedTuple

# Our parameters, by their names in `ifconfig N set`.
KEYS = {"frame_retries": "retrans", "csma_backoffs": "csma_retries", "tx_power_dbm": "power"}
DUMPED_BYTES = 16  # in the first line of a hex dump

BOOT = re.compile(r"This is RIOT!")
CRASH = re.compile(r"FAILED ASSERTION|RIOT kernel panic")
SERVER_STARTED = re.compile(r"Success: started UDP server")
RSSI = re.compile(r"if_pid: \d+ +rssi: (-\d{1,3})\b")  # the oldest releases print a raw level

_PROMPTS_AND_COLOURS = re.compile(r"^(?:>\s+)+|\x1b\[[0-9;]*[A-Za-z]")
_DUMP = re.compile(r"0{8}((?: {1,2}[0-9A-Fa-f]{2}\b){1,16})")
_ECHOED_SENDING = re.compile(r"udp send (?:\S+:\d+|\S+ \d+) (\S+)(?: \d+){0,2}$")
_VALUES = {
    "frame_retries": r"max\. Retrans\.: (\d{1,3})",
    "csma_backoffs": r"CSMA Retries: (\d{1,3})",
    "tx_power_dbm": r"TX-Power: (-?\d{1,3})dBm",
}


class Interface(NamedTuple):
    """A radio, as ``ifconfig`` shows it. ``values`` lacks what the radio cannot set."""

    number: int
    addresses: list[IPv6Address]
    values: dict[str, int]


def without_prompt(line: str) -> str:
    """A line without the prompts that may come before it.

    >>> without_prompt("> > Success: sent 5 byte")
    'Success: sent 5 byte'
    """
    return _PROMPTS_AND_COLOURS.sub("", line.strip())


def dumped_payload(text: str) -> bytes | None:
    """The start of a packet that has arrived, if this is the first line of its hex dump.

    >>> dumped_payload("00000000  6D  33  2F  37")
    b'm3/7'
    """
    found = _DUMP.match(text)
    return bytes.fromhex(found[1]) if found else None


def echoed_payload(text: str) -> bytes | None:
    """The start of a packet, if this is the echo of the command that sends it.

    >>> echoed_payload("udp send [fd00::1]:8888 m3/7"), echoed_payload("udp send fd00::1 88 a 3")
    (b'm3/7', b'a')
    """
    found = _ECHOED_SENDING.match(text)
    return found[1].encode()[:DUMPED_BYTES] if found else None


def _addresses(text: str) -> list[IPv6Address]:
    addresses = []
    for candidate in re.findall(r"inet6 addr: ([0-9a-f:]{2,39})", text):
        with suppress(ValueError):
            addresses.append(IPv6Address(candidate))
    return addresses


def read_parent(text: str) -> IPv6Address | None:
    """The preferred parent in the output of ``rpl``, which lists it first.

    >>> read_parent("parent [addr: fe80::2 | rank: 512]")
    IPv6Address('fe80::2')
    """
    if found := re.search(r"parent \[addr: ([0-9a-f:]{2,39})", text):
        with suppress(ValueError):
            return IPv6Address(found[1])
    return None


def read_interface(text: str) -> Interface | None:
    """The first radio in the output of ``ifconfig`` that has an address."""
    for number, section in re.findall(r"Iface +(\d{1,3})((?:(?!Iface)[\s\S])*)", text):
        found = {name: re.search(pattern, section) for name, pattern in _VALUES.items()}
        values = {name: int(value[1]) for name, value in found.items() if value}
        if values and (addresses := _addresses(section)):
            return Interface(int(number), addresses, values)
    return None
