"""What the lines of a serial log tell of: packets sent and received, and nodes' troubles."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from pydantic import field_validator

from twinloop_services.connectors.iotlab.riot import output
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section

Line = tuple[float, str, str]  # time, node, text

_DUMP_AFTER_S = 1.0  # a receipt and the dump of its payload are this near in time
_CLOSED = re.compile(r"Connection closed$")  # the aggregator says so in the node's name


class Patterns(Section):
    """Regular expressions for the lines that tell of a packet sent, and of one received.

    The defaults are for the UDP examples of RIOT and Contiki-NG. A group ``number`` in both tells
    a node's packets apart.
    """

    sent: str = r"Success: sent \d+ byte|Sending request (?P<number>\d+)"
    # The packet is that of the node which prints this, unless the group ``sender`` matches.
    received: str = (
        r"Received response(?: 'hello (?P<number>\d+))?"
        r"|(?:source address: |Received UDP data from \[)(?P<sender>[0-9a-f:]+)"
    )

    @field_validator("sent", "received")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except re.error as error:
            raise InputError(f"not a regular expression ({error})") from error
        return pattern


class Sending(NamedTuple):
    """A packet sent. Its ``mark`` is its number or the start of its payload, if the log has it."""

    time: float
    mark: str | None


class Receipt(NamedTuple):
    """A packet received, perhaps for the second time."""

    time: float
    receiver: str
    text: str
    mark: str | None


@dataclass
class Events:
    """All that a log tells, in order of time."""

    sendings: dict[str, list[Sending]] = field(default_factory=lambda: defaultdict(list))
    # By the sender's name or address.
    receipts: dict[str, list[Receipt]] = field(default_factory=lambda: defaultdict(list))
    boots: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))
    crashes: dict[str, float] = field(default_factory=dict)
    # When a node could not be heard to receive: from, and until.
    absences: dict[str, list[list[float]]] = field(default_factory=lambda: defaultdict(list))

    def _mark_presence(self, node: str, time: float, is_present: bool) -> None:
        spans = self.absences[node]
        is_absent = bool(spans) and spans[-1][1] == math.inf
        if is_present and is_absent:
            spans[-1][1] = time
        elif not (is_present or is_absent):
            spans.append([time, math.inf])

    def take_trouble(self, time: float, node: str, text: str) -> None:
        """Note a line that is of no packet."""
        if output.CRASH.search(text):
            self.crashes.setdefault(node, time)
        elif output.BOOT.search(text):
            self.boots[node].append(time)
            self._mark_presence(node, time, False)
        elif _CLOSED.match(text):
            self._mark_presence(node, time, False)
        elif output.SERVER_STARTED.search(text):
            self._mark_presence(node, time, True)

    def take_receipt(self, sender: str, receipt: Receipt) -> None:
        """Note a receipt, which also shows that its receiver is there."""
        self.receipts[sender].append(receipt)
        self._mark_presence(receipt.receiver, receipt.time, True)


def read_events(lines: Iterable[Line], patterns: Patterns) -> Events:
    """RIOT dumps a payload after its receipt since 2026.04, and before it until then."""
    sent, received = re.compile(patterns.sent), re.compile(patterns.received)
    events = Events()
    typed: dict[str, str | None] = {}  # the payload of each node's last command
    dumped: dict[str, tuple[float, str]] = {}  # a payload that awaits its receipt
    undumped: dict[str, list[Receipt]] = {}  # the list whose last receipt awaits its payload
    for time, node, printed in sorted(lines, key=lambda line: line[0]):
        line = printed.replace("\N{NO-BREAK SPACE}", " ")  # from a log that was pasted
        text = output.without_prompt(line)
        if found := sent.search(line):
            mark = found.groupdict().get("number") or typed.get(node)
            events.sendings[node].append(Sending(time, mark))
        elif found := received.search(line):
            dump_time, dump = dumped.pop(node, (-math.inf, None))
            mark = dump if time - dump_time < _DUMP_AFTER_S else None
            sender = found.groupdict().get("sender") or node
            events.take_receipt(
                sender, Receipt(time, node, text, found.groupdict().get("number") or mark)
            )
            if text.startswith("Received UDP"):
                undumped[node] = events.receipts[sender]
        elif payload := output.dumped_payload(text):
            if receipts := undumped.pop(node, None):
                receipts[-1] = receipts[-1]._replace(mark=payload.hex())
            else:
                dumped[node] = time, payload.hex()
        elif text.startswith("udp send"):
            payload = output.echoed_payload(text)
            typed[node] = payload.hex() if payload else None
        else:
            events.take_trouble(time, node, text)
    return events
