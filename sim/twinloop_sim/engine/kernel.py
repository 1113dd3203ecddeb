"""What both kernels are built from: an agenda, random streams, queues and the time ledger."""

import math
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.compiling import step

TX, RX, IDLE, SLEEP = range(4)  # the order of hardware.STATES
PENDING, DELIVERED, QUEUE_FULL, CHANNEL_BUSY, LOST = range(5)  # what became of a packet
NOBODY = -1

# An agenda entry is one integer, so that comparing two compares their times, then their nodes.
_NODE_BITS = 20
NEVER = np.iinfo(np.int64).max >> _NODE_BITS

# The fields that the functions below need in a kernel's node record.
NODE_FIELDS = [
    ("random", np.uint64),
    ("packet", np.int64),  # the one being sent
    ("next_arrival", np.int64),  # the first that has not reached the queue
    ("end_packet", np.int64),
    ("queued", np.int64),
    ("transmissions", np.int64),
    ("state_us", np.int64, 4),
]


def power_of_two(at_least: int) -> int:
    return 1 << max(at_least - 1, 1).bit_length()


def new_agenda(nodes: int) -> Ints:
    """A tournament tree with a leaf for each node, which has at most one event pending."""
    return np.full(2 * power_of_two(nodes), NEVER << _NODE_BITS)


def random_streams(seed: int, count: int) -> Ints:
    """A stream for each node, so that one node's draws never shift another's."""
    return np.random.SeedSequence([seed, 3]).generate_state(count, np.uint64)


@step
def schedule(agenda: Ints, node: int, time: int) -> None:
    place = (len(agenda) >> 1) + node
    earliest = (min(time, NEVER) << _NODE_BITS) | node
    while place > 1:
        agenda[np.uint64(place)] = earliest
        earliest = min(earliest, agenda[np.uint64(place ^ 1)])
        place >>= 1
    agenda[1] = earliest


@step
def next_event(agenda: Ints) -> tuple[int, int]:
    """The time and the node."""
    return agenda[1] >> _NODE_BITS, agenda[1] & ((1 << _NODE_BITS) - 1)


@step
def uniform(node: Any) -> float:
    """SplitMix64, by Steele, Lea and Flood."""
    node.random += np.uint64(0x9E3779B97F4A7C15)
    bits = node.random
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@step
def happens(node: Any, chance: float) -> bool:
    return chance > 0.0 and uniform(node) < chance


@step
def exponential_us(node: Any, mean_us: float) -> int:
    return 1 + int(-mean_us * math.log(1.0 - uniform(node)))


@step
def draw_fade(node: Any, fading_db: float, shape: Floats) -> float:
    """A power ratio. ``shape`` holds the quantiles of its decibels, in standard deviations."""
    if fading_db == 0.0:
        return 1.0
    return math.exp(math.log(10) / 10 * fading_db * shape[int(uniform(node) * len(shape))])


@step
def spend(node: Any, state: int, start: int, end: int, duration_us: int) -> None:
    """Packets still in flight at the end are followed to their fate, but the ledger closes."""
    node.state_us[state] += min(end, duration_us) - min(start, duration_us)


@step
def take_packet(node: Any, packets: Records, now: int, capacity: int) -> int:
    """Leave the present packet for the next. Returns when that one is ready to be sent."""
    while node.next_arrival < node.end_packet and packets[node.next_arrival].created <= now:
        if node.queued < capacity:
            node.queued += 1
        else:
            packets[node.next_arrival].fate = QUEUE_FULL
        node.next_arrival += 1
    if node.queued > 1:
        node.queued -= 1
        node.packet += 1
        while packets[node.packet].fate == QUEUE_FULL:
            node.packet += 1
        return now
    if node.next_arrival == node.end_packet:
        return NEVER
    node.queued = 1
    node.packet = node.next_arrival
    node.next_arrival += 1
    return packets[node.packet].created


@step
def deliver(packet: Any, now: int) -> None:
    if packet.fate != DELIVERED:
        packet.fate = DELIVERED
        packet.latency = now - packet.created


@step
def give_up(packet: Any, fate: int) -> None:
    """A packet that arrived stays delivered, although its sender never heard so."""
    if packet.fate == PENDING:
        packet.fate = fate


PACKET = np.dtype(
    [("created", np.int64), ("latency", np.float32), ("receiver", np.int32), ("fate", np.int8)],
    align=True,
)
