"""``serial_aggregator`` logs: an agent's lines, and other firmware's by pattern."""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from pydantic import field_validator

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section
from twinloop_streams.messages.device import Report, Telemetry

Line = tuple[float, str, str]  # time, node, text
Times = dict[str, list[float]]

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


def _gaps_s(times: list[float], others: list[float]) -> Floats:
    """From each time to the nearest of the others, and at most ``_TOGETHER_S``."""
    padded = np.array([-np.inf, *others, np.inf])
    after = padded.searchsorted(times)
    return np.minimum(np.minimum(padded[after] - times, times - padded[after - 1]), _TOGETHER_S)


def _nodes_behind(receipts: Times, sendings: Times) -> dict[str, str]:
    """Pairs addresses with nodes, one to one, so that receipts lie nearest to sendings."""
    from scipy.optimize import linear_sum_assignment

    addresses, nodes = [name for name in receipts if name not in sendings], list(sendings)
    if not (addresses and nodes):
        return {}
    closeness = np.array(
        [
            [
                np.sum(_TOGETHER_S**2 - _gaps_s(sendings[node], receipts[address]) ** 2)
                for node in nodes
            ]
            for address in addresses
        ]
    )
    pairs = zip(*linear_sum_assignment(closeness, maximize=True), strict=True)
    return {addresses[row]: nodes[column] for row, column in pairs if closeness[row, column] > 0}


def _distinct(receipts: list[Line]) -> int:
    """A frame whose acknowledgement was lost arrives again at once, and prints the same line."""
    repeats = sum(
        text == again and later - time < _TOGETHER_S
        for (time, _, text), (later, _, again) in pairwise(receipts)
    )
    return len(receipts) - repeats


def count_packets(
    lines: Iterable[Line], patterns: Patterns, fleet: str, boot: str
) -> Iterator[Telemetry]:
    """A report for each packet sent, with what had arrived by the time of the next."""
    sent, received = re.compile(patterns.sent), re.compile(patterns.received)
    sendings: Times = defaultdict(list)
    receipts: dict[str, list[Line]] = defaultdict(list)
    for time, node, text in sorted(lines):
        if sent.search(text):
            sendings[node].append(time)
        elif found := received.search(text):
            receipts[found.groupdict().get("sender") or node].append((time, node, text))
    heard = {sender: [time for time, _, _ in seen] for sender, seen in receipts.items()}
    for address, node in _nodes_behind(heard, sendings).items():
        receipts[node] += receipts.pop(address)
    for node, times in sendings.items():
        arrivals, delivered, counted = sorted(receipts[node]), 0, 0
        for seq, (time, until) in enumerate(zip(times, [*times[1:], np.inf], strict=True), start=1):
            arrived = bisect_left(arrivals, (until - min(_TOGETHER_S, (until - time) / 2),))
            # More receipts than sendings must not make up for a later loss.
            delivered, counted = min(delivered + _distinct(arrivals[counted:arrived]), seq), arrived
            report = Report(boot, seq, time, sent=seq, delivered=delivered)
            yield Telemetry(fleet, node, time, report)
