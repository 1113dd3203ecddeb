"""Counting the packets in a ``serial_aggregator`` log of firmware without our agent."""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np
from msgspec.structs import replace

from twinloop_services.connectors.iotlab.log_events import (
    Events,
    Line,
    Patterns,
    Receipt,
    Sending,
    read_events,
)
from twinloop_sim.arrays import Floats
from twinloop_streams.messages.device import Report, Telemetry
from twinloop_streams.twin.notices import Notice

Times = dict[str, list[float]]  # by node or address

_TOGETHER_S = 0.1  # a packet's two lines are this near in time, in either order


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


def _nodes_by_marks(events: Events) -> dict[str, str]:
    """The node behind each address whose packets bear marks that only that node has sent."""
    senders = defaultdict(set)
    for node, sendings in events.sendings.items():
        for sending in sendings:
            senders[sending.mark].add(node)
    only = {mark: nodes.pop() for mark, nodes in senders.items() if mark and len(nodes) == 1}
    votes = {
        address: Counter(only[each.mark] for each in receipts if each.mark in only)
        for address, receipts in events.receipts.items()
        if address not in events.sendings
    }
    return {address: count.most_common(1)[0][0] for address, count in votes.items() if count}


def _name_senders(events: Events) -> None:
    """File the receipts from each address under its node, where that can be found."""

    def rename(nodes: dict[str, str]) -> None:
        for address, node in nodes.items():
            events.receipts[node] += events.receipts.pop(address)

    rename(marked := _nodes_by_marks(events))
    received = {name: [each.time for each in seen] for name, seen in events.receipts.items()}
    sent = {name: [each.time for each in seen] for name, seen in events.sendings.items()}
    for node in set(marked.values()):
        del received[node], sent[node]
    rename(_nodes_behind(received, sent))


def _count_distinct(receipts: list[Receipt]) -> int:
    """How many packets some receipts stand for.

    A frame whose acknowledgement was lost arrives again at once, and prints the same line.
    """
    repeats = sum(
        first.text == second.text and second.time - first.time < _TOGETHER_S
        for first, second in pairwise(receipts)
    )
    return len(receipts) - repeats


def _arrivals_by_time(sendings: list[Sending], receipts: list[Receipt]) -> Iterator[int]:
    """For each sending, how many packets arrived before the next."""
    times = [each.time for each in receipts]
    counted = 0
    for time, next_time in pairwise([*(each.time for each in sendings), np.inf]):
        # A receipt that is printed just before the next sending belongs to that one.
        arrived = bisect_left(times, next_time - min(_TOGETHER_S, (next_time - time) / 2))
        yield _count_distinct(receipts[counted:arrived])
        counted = arrived


def _arrivals_by_mark(sendings: list[Sending], receipts: list[Receipt]) -> list[int]:
    """Whether each sending arrived. A receipt is of the latest sending with its mark."""
    places = defaultdict(list)
    for place, sending in enumerate(sendings):
        places[sending.mark].append(place)
    arrivals = [0] * len(sendings)
    for receipt in receipts:
        alike = places[receipt.mark]
        earlier = bisect_right(alike, receipt.time + _TOGETHER_S, key=lambda n: sendings[n].time)
        if alike:
            arrivals[alike[max(earlier - 1, 0)]] = 1
    return arrivals


def _reports(node: str, events: Events, absences: list[list[float]], boot: str) -> Iterator[Report]:
    """One node's reports, without the packets that it sent while the sink was absent."""
    sendings = events.sendings[node]
    receipts = sorted(events.receipts[node], key=lambda receipt: receipt.time)
    is_marked = all(each.mark for each in sendings) and any(each.mark for each in receipts)
    arrivals = (_arrivals_by_mark if is_marked else _arrivals_by_time)(sendings, receipts)
    boots = [time for time in events.boots[node] if time > sendings[0].time]
    sent = delivered = restarts = 0
    for (time, _), arrived in zip(sendings, arrivals, strict=True):
        if restarts < (restarts_now := bisect_left(boots, time)):
            sent, delivered, restarts = 0, 0, restarts_now
        if any(start < time < end - _TOGETHER_S for start, end in absences):
            continue
        sent += 1
        # More receipts than sendings must not make up for a later loss.
        delivered = min(delivered + arrived, sent)
        name = f"{boot}+{restarts}" if restarts else boot
        yield Report(name, sent, time, sent=sent, delivered=delivered)


def _troubles(events: Events, start: float) -> Iterator[Notice]:
    for node, time in events.crashes.items():
        message = f"{node} crashed {time - start:.0f} s in; what it relays may be lost from then on"
        yield Notice("node_crashed", message, node)
    for node, sendings in events.sendings.items():
        if boots := [time for time in events.boots[node] if time > sendings[0].time]:
            yield Notice("node_rebooted", f"{node} rebooted {boots[0] - start:.0f} s in", node)


def count_packets(
    lines: Iterable[Line], patterns: Patterns, fleet: str, start: float
) -> tuple[list[Telemetry], list[Notice]]:
    """A report for each packet sent, and warnings of what the log cannot tell.

    :param start: the time of the log's first line
    """
    events = read_events(lines, patterns)
    _name_senders(events)
    notices = list(_troubles(events, start))
    times = [each.time for sendings in events.sendings.values() for each in sendings]
    sinks = {
        each.receiver
        for name, seen in events.receipts.items()
        for each in seen
        if each.receiver != name
    }
    absences = []
    for sink in sorted(sinks):
        for first, last in events.absences[sink]:
            if count := sum(first < time < last - _TOGETHER_S for time in times):
                absences.append([first, last])
                message = f"{sink} was not heard to listen while {count:,} packets were sent"
                notices.append(Notice("sink_absent", f"{message}, so they are left out", sink))
    strangers = sorted(events.receipts.keys() - events.sendings.keys())
    is_in_doubt = bool(strangers) or not events.receipts
    if strangers:
        message = f"no node was found behind the receipts from {', '.join(strangers[:5])}"
        notices.append(Notice("unknown_sender", f"{message}; a node with none has no delivery"))
    elif is_in_doubt:
        message = "no line matches `received` under [replay], so delivery is unknown"
        notices.append(Notice("no_receipts", message))
    messages = []
    for node in events.sendings:
        is_unknown = is_in_doubt and not events.receipts[node]
        for counted in _reports(node, events, absences, str(start)):
            report = replace(counted, delivered=None) if is_unknown else counted
            messages.append(Telemetry(fleet, node, report.time or start, report))
    return messages, notices
