"""Forwarding up a tree, hop by hop over the CSMA/CA of ``mac``.

A relay has one queue for its own packets and others'. It takes in a whole packet before it sends
it on, as 6LoWPAN's route-over does. Times are in microseconds.
"""

from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Ints, Records
from twinloop_sim.compiling import kernel, step
from twinloop_sim.engine.kernel import (
    DELIVERED,
    NEVER,
    PENDING,
    QUEUE_FULL,
    deliver,
    give_up,
    happens,
    next_event,
    schedule,
)
from twinloop_sim.technologies.wpan import mac
from twinloop_sim.technologies.wpan.channel import Channel
from twinloop_sim.technologies.wpan.mac import Rules

WAITING = 6  # beside the events of ``mac``: the node has nothing to send

COUNTS = (  # the fields of ``HopCounts`` that a router holds
    "taken",
    "overflowed",
    "passed",
    "open_attempts",
    "frames_arrived",
    "frames_acknowledged",
)
ROUTER = np.dtype(
    [
        ("listens", np.int64),  # whether its receiver stays on
        ("frame_loss", np.float64),
        ("blocked", np.float64),
        ("is_blocked", np.int64),  # for the packet that it is sending
        ("head", np.int64),  # that packet's place in its queue
        ("own_fragments", np.int64),  # of its own packets; the node has those of the one in hand
        ("own_frame_us", np.int64, 3),
        ("own_acknowledged", np.int64),
        *((name, np.int64) for name in COUNTS),
    ]
)


class Forwarding(NamedTuple):
    """What a mesh has beside its nodes. The first three have a row for each node."""

    routers: Records
    hops: Records  # a ``PACKET`` for the hop under way, whose receiver is the node's parent
    queues: Ints  # rings of packets, whose length is a power of two
    capacity: int  # of a queue
    origins: Ints  # the node that made each packet
    drops_duplicates: bool


@step
def _rules_for(router: Any, rules: Rules) -> Rules:
    """The rules as they hold on one node's link."""
    loss_chance = 1 - (1 - rules.loss_chance) * (1 - router.frame_loss)
    return Rules(
        rules.duration_us,
        rules.queue_packets,
        rules.backoff_unit_us,
        router.listens != 0,
        rules.busy_chance,
        1.0 if router.is_blocked else loss_chance,
        rules.burst_us,
        rules.gap_us,
        rules.jammer_swing,
    )


@step
def _in_ring(mesh: Forwarding, place: int) -> int:
    return place & (mesh.queues.shape[1] - 1)


@step
def _enqueue(mesh: Forwarding, node: Any, packets: Records, packet: int) -> None:
    """Put a packet at the end of a node's queue, or drop it if there is no room."""
    router = mesh.routers[node.number]
    if node.queued == mesh.capacity:
        router.overflowed += 1
        give_up(packets[packet], QUEUE_FULL)
    else:
        mesh.queues[node.number, _in_ring(mesh, router.head + node.queued)] = packet
        node.queued += 1


@step
def _enqueue_own(mesh: Forwarding, node: Any, packets: Records, now: int) -> None:
    """Queue the packets that the node has made by now. It is done before any other change."""
    while node.next_arrival < node.end_packet and packets[node.next_arrival].created <= now:
        _enqueue(mesh, node, packets, node.next_arrival)
        node.next_arrival += 1


@step
def _finish_packet(mesh: Forwarding, node: Any, packets: Records, now: int) -> None:
    """Take the packet in hand out of the queue, and record what came of its hop."""
    router = mesh.routers[node.number]
    fate = mesh.hops[node.number].fate
    if fate == DELIVERED:
        router.passed += 1
    else:
        give_up(packets[node.packet], fate)
    if node.fragment == node.fragments and mesh.origins[node.packet] == node.number:
        router.own_acknowledged += 1
    _enqueue_own(mesh, node, packets, now)
    router.head = _in_ring(mesh, router.head + 1)
    node.queued -= 1
    node.event = WAITING


@step
def _begin_packet(mesh: Forwarding, node: Any) -> None:
    """Take the first packet of the queue in hand."""
    router = mesh.routers[node.number]
    node.packet = mesh.queues[node.number, router.head]
    origin = mesh.routers[mesh.origins[node.packet]]
    node.fragments = origin.own_fragments
    for kind in range(len(origin.own_frame_us)):
        node.frame_us[kind] = origin.own_frame_us[kind]
    node.fragment = 0
    node.retries = 0
    node.backoffs = 0
    mesh.hops[node.number].fate = PENDING
    router.taken += 1
    router.is_blocked = happens(node, router.blocked)


@step
def _frame_ends(
    channel: Channel,
    mesh: Forwarding,
    node: Any,
    nodes: Records,
    packets: Records,
    now: int,
    rules: Rules,
) -> tuple[int, bool]:
    """End a data frame. Returns the node's next event, and whether its parent must be woken."""
    router = mesh.routers[node.number]
    hop = mesh.hops[node.number]
    is_duplicate = hop.fate == DELIVERED
    router.open_attempts += not router.is_blocked
    next_time = mac.reception_ends(channel, node, nodes, hop, now, rules)
    if node.event != mac.ACK_ENDS:
        return next_time, False
    router.frames_arrived += 1
    if node.fragment < node.fragments - 1 or (is_duplicate and mesh.drops_duplicates):
        return next_time, False
    parent = nodes[hop.receiver]
    if parent.is_gateway:
        deliver(packets[node.packet], now)
        return next_time, False
    _enqueue_own(mesh, parent, packets, now)
    _enqueue(mesh, parent, packets, node.packet)
    return next_time, parent.event == WAITING


@step
def _send_next(mesh: Forwarding, node: Any, packets: Records, now: int, rules: Rules) -> int:
    """Back off for the first packet of the queue, or wait for the node's own next one."""
    _enqueue_own(mesh, node, packets, now)
    if node.queued:
        _begin_packet(mesh, node)
        return mac.back_off(node, now, rules)
    return packets[node.next_arrival].created if node.next_arrival < node.end_packet else NEVER


@step
def _advance(
    channel: Channel,
    mesh: Forwarding,
    node: Any,
    nodes: Records,
    packets: Records,
    now: int,
    rules: Rules,
) -> tuple[int, bool]:
    """Handle a node's event. Returns the time of its next, and whether its parent must be woken."""
    router = mesh.routers[node.number]
    hop = mesh.hops[node.number]
    rules = _rules_for(router, rules)
    wakes_parent = False
    if node.event == mac.ASSESSMENT_ENDS:
        now = mac.assessment_ends(channel, node, nodes, hop, now, rules)
    elif node.event == mac.FRAME_ENDS:
        now, wakes_parent = _frame_ends(channel, mesh, node, nodes, packets, now, rules)
    elif node.event == mac.ACK_ENDS:
        fragment = node.fragment
        now = mac.reception_ends(channel, node, nodes, hop, now, rules)
        router.frames_acknowledged += node.fragment - fragment
    if node.event == mac.BACK_OFF:
        now = mac.back_off(node, now, rules)
    elif node.event == mac.NEXT_PACKET:
        _finish_packet(mesh, node, packets, now)
    if node.event == WAITING:
        now = _send_next(mesh, node, packets, now, rules)
    return now, wakes_parent


@kernel
def run_trees(
    channel: Channel,
    mesh: Forwarding,
    nodes: Records,
    first_node: Ints,
    packets: Records,
    agenda: Ints,
    rules: Rules,
) -> None:
    """Run each cell to its last packet. Results are left in the nodes, routers and packets."""
    for cell in range(len(first_node) - 1):
        first = first_node[cell]
        mac.begin_cell(channel, agenda, first_node[cell + 1] - first)
        while True:
            now, place = next_event(agenda)
            if now == NEVER:
                break
            node = nodes[first + place]
            if node.event == mac.JAM:
                mac.advance_jammer(channel, node, agenda, place, now, rules)
                continue
            next_time, wakes_parent = _advance(channel, mesh, node, nodes, packets, now, rules)
            schedule(agenda, place, next_time)
            if wakes_parent:  # once it has sent its acknowledgement
                parent = nodes[mesh.hops[node.number].receiver]
                its_rules = _rules_for(mesh.routers[parent.number], rules)
                next_time = _send_next(mesh, parent, packets, parent.listens_from, its_rules)
                schedule(agenda, parent.number - first, next_time)
