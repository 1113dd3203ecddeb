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
Times = dict[str, list[float]]  # by node or address

_TOGETHER_S = 0.1  # a packet's two lines are this near in time, in either order


class Patterns(Section):
    """Regular expressions for the lines that tell of a packet sent, and of one received.

    The defaults are for the UDP examples of RIOT and Contiki-NG.
    """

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
    to_next_s = padded[after] - times
    to_previous_s = times - padded[after - 1]
    return np.minimum(np.minimum(to_next_s, to_previous_s), _TOGETHER_S)


def _closeness(sent_times: list[float], received_times: list[float]) -> float:
    """How well receipts coincide with sendings. It is 0 if no sending has a receipt near it."""
    return np.sum(_TOGETHER_S**2 - _gaps_s(sent_times, received_times) ** 2)


def _nodes_behind(receipts: Times, sendings: Times) -> dict[str, str]:
    """Pairs addresses with nodes, one to one, so that receipts lie nearest to sendings."""
    from scipy.optimize import linear_sum_assignment

    addresses = [name for name in receipts if name not in sendings]
    nodes = list(sendings)
    if not (addresses and nodes):
        return {}
    closeness = np.empty((len(addresses), len(nodes)))
    for row, address in enumerate(addresses):
        closeness[row] = [_closeness(sendings[node], receipts[address]) for node in nodes]
    pairs = zip(*linear_sum_assignment(closeness, maximize=True), strict=True)
    return {addresses[row]: nodes[column] for row, column in pairs if closeness[row, column] > 0}


def _count_distinct(receipts: list[Line]) -> int:
    """How many packets some receipts stand for.

    A frame whose acknowledgement was lost arrives again at once, and prints the same line.
    """
    repeats = sum(
        text == next_text and next_time - time < _TOGETHER_S
        for (time, _, text), (next_time, _, next_text) in pairwise(receipts)
    )
    return len(receipts) - repeats


def _sendings_and_receipts(
    lines: Iterable[Line], patterns: Patterns
) -> tuple[Times, dict[str, list[Line]]]:
    """When each node sent, and the lines of receipts, by their sender's name or address."""
    sent = re.compile(patterns.sent)
    received = re.compile(patterns.received)
    sendings: Times = defaultdict(list)
    receipts: dict[str, list[Line]] = defaultdict(list)
    for time, node, text in sorted(lines):
        if sent.search(text):
            sendings[node].append(time)
        elif found := received.search(text):
            sender = found.groupdict().get("sender") or node
            receipts[sender].append((time, node, text))
    return sendings, receipts


def _reports(sent_times: list[float], arrivals: list[Line], boot: str) -> Iterator[Report]:
    """One node's reports, from its sendings and the receipts of its packets, both in order."""
    delivered = 0
    counted = 0  # how many of the arrivals have been looked at
    for seq, (time, next_time) in enumerate(pairwise([*sent_times, np.inf]), start=1):
        # A receipt that is printed just before the next sending belongs to that one.
        cutoff = next_time - min(_TOGETHER_S, (next_time - time) / 2)
        arrived = bisect_left(arrivals, (cutoff,))
        # More receipts than sendings must not make up for a later loss.
        delivered = min(delivered + _count_distinct(arrivals[counted:arrived]), seq)
        counted = arrived
        yield Report(boot, seq, time, sent=seq, delivered=delivered)


def count_packets(
    lines: Iterable[Line], patterns: Patterns, fleet: str, boot: str
) -> Iterator[Telemetry]:
    """A report for each packet sent, with what had arrived by the time of the next.

    :param boot: the boot that every report is to name, since the lines tell of none
    """
    sendings, receipts = _sendings_and_receipts(lines, patterns)
    receipt_times = {sender: [time for time, _, _ in seen] for sender, seen in receipts.items()}
    for address, node in _nodes_behind(receipt_times, sendings).items():
        receipts[node] += receipts.pop(address)
    for node, times in sendings.items():
        reports = _reports(times, sorted(receipts[node]), boot)
        for time, report in zip(times, reports, strict=True):
            yield Telemetry(fleet, node, time, report)
