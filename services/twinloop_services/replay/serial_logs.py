"""``serial_aggregator`` logs: an agent's lines, and other firmware's by pattern."""

import re
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator

from pydantic import field_validator

from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section
from twinloop_streams.messages.device import Report, Telemetry

Line = tuple[float, str, str]  # time, node, text

_TOGETHER_S = 0.1  # a packet's two lines are this near in time, in either order


class Patterns(Section):
    """The defaults are for the UDP examples of RIOT and Contiki-NG."""

    sent: str = r"Success: sent \d+ byte|Sending request \d+"
    # The packet is that of the node which prints this, unless the group ``sender`` matches.
    received: str = r"Received response|source address: (?P<sender>[0-9a-f:]+)"

    @field_validator("sent", "received")
    @classmethod
    def _compiles(cls, pattern: str) -> str:
        try:
            re.compile(pattern)
        except re.error as error:
            raise InputError(f"not a regular expression ({error})") from error
        return pattern


def _node_behind(receipts: list[float], sendings: dict[str, list[float]]) -> str:
    """An address belongs to the node whose sendings keep coinciding with its receipts."""
    votes: Counter[str] = Counter()
    for node, times in sendings.items():
        nearby = (
            bisect_left(times, t + _TOGETHER_S) > bisect_left(times, t - _TOGETHER_S)
            for t in receipts
        )
        votes[node] = sum(nearby)
    node, count = votes.most_common(1)[0]
    return node if count else ""


def count_packets(
    lines: Iterable[Line], patterns: Patterns, fleet: str, boot: str
) -> Iterator[Telemetry]:
    """A report for each packet sent, with what had arrived by the time of the next."""
    sent, received = re.compile(patterns.sent), re.compile(patterns.received)
    sendings: dict[str, list[float]] = defaultdict(list)
    receipts: dict[str, list[float]] = defaultdict(list)
    for time, node, text in sorted(lines):
        if sent.search(text):
            sendings[node].append(time)
        elif found := received.search(text):
            receipts[found.groupdict().get("sender") or node].append(time)
    for address in [name for name in receipts if name not in sendings and sendings]:
        receipts[_node_behind(receipts[address], sendings)] += receipts.pop(address)
    for node, times in sendings.items():
        arrivals = sorted(receipts[node])
        for seq, (time, until) in enumerate(
            zip(times, [*times[1:], float("inf")], strict=True), start=1
        ):
            delivered = min(bisect_left(arrivals, until - _TOGETHER_S), seq)
            yield Telemetry(
                fleet, node, time, Report(boot, seq, time, sent=seq, delivered=delivered)
            )
