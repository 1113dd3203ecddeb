"""What both kernels are built from: an agenda, random streams, queues and the time ledger."""

import math
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.compiling import step

# A radio's states, in the order of hardware.STATES.
TX = 0
RX = 1
IDLE = 2
SLEEP = 3

# What became of a packet.
PENDING = 0
DELIVERED = 1
QUEUE_FULL = 2
CHANNEL_BUSY = 3
LOST = 4

NOBODY = -1  # in place of the number of a node, a frame or a link

# An agenda entry is one integer, so that comparing two compares their times, then their nodes.
_NODE_BITS = 20  # room for a million nodes; the other bits hold the time in microseconds
_NODE_MASK = (1 << _NODE_BITS) - 1
NEVER = np.iinfo(np.int64).max >> _NODE_BITS
BEFORE_START = -1  # the time of each node's first event

_NODE_STREAMS = 3  # sets the nodes' random numbers apart from others that share their seed

PACKET = np.dtype(
    [
        ("created", np.int64),  # in microseconds, like every time in a kernel
        ("latency", np.float32),
        ("receiver", np.int32),
        ("fate", np.int8),
    ],
    align=True,
)

# The fields that the functions below need in a kernel's node record.
NODE_FIELDS = [
    ("random", np.uint64),  # the state of its random stream
    ("packet", np.int64),  # the one being sent
    ("next_arrival", np.int64),  # the first that has not reached the queue
    ("end_packet", np.int64),  # one past its last
    ("queued", np.int64),  # how many, with the one being sent
    ("transmissions", np.int64),
    ("state_us", np.int64, 4),  # the ledger: its time in TX, RX, IDLE and SLEEP
]


def power_of_two(at_least: int) -> int:
    """Round up to a power of two, which is 2 or more.

    >>> power_of_two(5), power_of_two(8)
    (8, 8)
    """
    return 1 << max(at_least - 1, 1).bit_length()


def new_agenda(nodes: int) -> Ints:
    """Make an empty agenda, in which each node can have one event pending.

    It is a tournament tree: a leaf for each node, and in each parent the earlier of its children.
    """
    return np.full(2 * power_of_two(nodes), NEVER << _NODE_BITS)


def random_streams(seed: int, count: int) -> Ints:
    """Seed a random stream for each node, so that one node's draws never shift another's."""
    return np.random.SeedSequence([seed, _NODE_STREAMS]).generate_state(count, np.uint64)


@step
def schedule(agenda: Ints, node: int, time: int) -> None:
    """Set the time of a node's next event, and update the tree from its leaf to the root."""
    place = (len(agenda) >> 1) + node
    earliest = (min(time, NEVER) << _NODE_BITS) | node
    while place > 1:
        agenda[np.uint64(place)] = earliest
        sibling = agenda[np.uint64(place ^ 1)]
        earliest = min(earliest, sibling)
        place >>= 1
    agenda[1] = earliest


@step
def next_event(agenda: Ints) -> tuple[int, int]:
    """The time and the node of the earliest event."""
    return agenda[1] >> _NODE_BITS, agenda[1] & _NODE_MASK


@step
def uniform(node: Any) -> float:
    """Draw from [0, 1) with the node's own stream.

    The generator and its constants are SplitMix64, by Steele, Lea and Flood.
    """
    node.random += np.uint64(0x9E3779B97F4A7C15)
    bits = node.random
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    bits = bits ^ (bits >> np.uint64(31))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53  # the 53 bits that a float can hold


@step
def happens(node: Any, chance: float) -> bool:
    """Draw whether something with this chance happens. A chance of zero uses no draw."""
    return chance > 0.0 and uniform(node) < chance


@step
def exponential_us(node: Any, mean_us: float) -> int:
    """Draw an exponential duration, of at least one microsecond."""
    return 1 + int(-mean_us * math.log(1.0 - uniform(node)))


@step
def draw_fade(node: Any, fading_db: float, shape: Floats) -> float:
    """Draw one frame's fading, as a power ratio.

    :param fading_db: the standard deviation of the fading.
    :param shape: the quantiles of its decibels, in standard deviations.
    """
    if fading_db == 0.0:
        return 1.0
    deviations = shape[int(uniform(node) * len(shape))]
    return math.exp(math.log(10) / 10 * fading_db * deviations)


@step
def spend(node: Any, state: int, start: int, end: int, duration_us: int) -> None:
    """Add the time from ``start`` to ``end`` to the node's ledger for a radio state.

    Time after ``duration_us`` is left out, although packets are followed to their fate beyond it.
    """
    node.state_us[state] += min(end, duration_us) - min(start, duration_us)


@step
def _queue_arrivals(node: Any, packets: Records, now: int, capacity: int) -> None:
    """Queue the packets that were created by now, and drop those that find no room."""
    while node.next_arrival < node.end_packet and packets[node.next_arrival].created <= now:
        if node.queued < capacity:
            node.queued += 1
        else:
            packets[node.next_arrival].fate = QUEUE_FULL
        node.next_arrival += 1


@step
def take_packet(node: Any, packets: Records, now: int, capacity: int) -> int:
    """Move on to the node's next packet. Returns when it is ready, or ``NEVER`` if none is left."""
    _queue_arrivals(node, packets, now, capacity)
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
    """Mark a packet as delivered. Only its first arrival sets its latency."""
    if packet.fate != DELIVERED:
        packet.fate = DELIVERED
        packet.latency = now - packet.created


@step
def give_up(packet: Any, fate: int) -> None:
    """Record why a packet failed, unless it arrived and its sender only never heard so."""
    if packet.fate == PENDING:
        packet.fate = fate
