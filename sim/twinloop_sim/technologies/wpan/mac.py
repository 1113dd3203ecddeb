"""Unslotted CSMA/CA with acknowledgements (IEEE 802.15.4-2006, clauses 7.5.1.4 and 7.5.6.4).

Times are in microseconds. A step that handles an event sets the node's next event, and returns the
time of that one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Ints, Records
from twinloop_sim.compiling import kernel, step
from twinloop_sim.engine.kernel import (
    BEFORE_START,
    CHANNEL_BUSY,
    IDLE,
    LOST,
    NEVER,
    NOBODY,
    NODE_FIELDS,
    RX,
    TX,
    deliver,
    draw_fade,
    exponential_us,
    give_up,
    happens,
    next_event,
    schedule,
    spend,
    take_packet,
    uniform,
)
from twinloop_sim.technologies.wpan.channel import (
    RECEIVER_FIELDS,
    Channel,
    frame_at,
    is_busy,
    is_received,
    transmit,
)
from twinloop_sim.technologies.wpan.phy import (
    ACK_US,
    ACK_WAIT_US,
    CCA_US,
    LONG_SPACING_US,
    SHORT_FRAME_US,
    SHORT_SPACING_US,
    TURNAROUND_US,
)

# What a node's next event is. The two before ASSESSMENT_ENDS only decide when that is.
NEXT_PACKET = 0
BACK_OFF = 1
ASSESSMENT_ENDS = 2
FRAME_ENDS = 3
ACK_ENDS = 4
JAM = 5

_JAM_PIECE_US = 4_000  # a burst is logged in pieces no longer than a frame
_JAM_LEAD_US = 5_000  # more than the longest frame, so no reception reaches further back
_LOOKS_IN_A_CYCLE = 32  # at which the jammer's share is brought up to date
_JAMMER_SHARES = (1e-6, 0.95)

# The places in a node's ``frame_us``.
_FIRST_FRAGMENT = 0
_MIDDLE_FRAGMENT = 1
_LAST_FRAGMENT = 2

NODE = np.dtype(
    [
        *NODE_FIELDS,
        *RECEIVER_FIELDS,
        ("number", np.int64),
        ("gain_row", np.int64),
        ("power", np.float64),  # in milliwatts
        ("fading_db", np.float64),
        ("downlink_loss", np.float64),  # its chance of missing a sound frame from its parent
        ("is_gateway", np.int64),
        ("acknowledged", np.int64),  # of its packets
        ("min_be", np.int64),
        ("max_be", np.int64),
        ("csma_backoffs", np.int64),
        ("frame_retries", np.int64),
        ("fragments", np.int64),  # in each of its packets
        ("frame_us", np.int64, 3),  # of the first, a middle and the last fragment
        ("event", np.int64),
        ("fragment", np.int64),  # the one being sent
        ("retries", np.int64),  # of this fragment so far
        ("backoffs", np.int64),  # how often this attempt has found the channel busy
        ("frame", np.int64),  # its last frame, or the acknowledgement that it awaits
        ("burst_ends", np.int64),  # for a jammer
    ]
)


class Rules(NamedTuple):
    """What is the same for every node throughout a run."""

    duration_us: int
    queue_packets: int
    backoff_unit_us: int
    listens_when_idle: bool
    busy_chance: float  # that a clear channel is assessed as busy
    loss_chance: float  # that a sound uplink frame is destroyed
    burst_us: float  # the jammer's mean burst
    gap_us: float  # and its mean gap
    jammer_swing: float  # of its share of the time, through one cycle in the run


@step
def _frame_us(node: Any) -> int:
    """The time on air of the fragment that the node is sending."""
    if node.fragment == 0:
        return node.frame_us[_FIRST_FRAGMENT]
    is_last = node.fragment == node.fragments - 1
    return node.frame_us[_LAST_FRAGMENT if is_last else _MIDDLE_FRAGMENT]


@step
def back_off(node: Any, now: int, rules: Rules) -> int:
    """Wait for a random number of backoff units, and then assess the channel."""
    exponent = min(node.min_be + node.backoffs, node.max_be)
    assessment = now + int(uniform(node) * (1 << exponent)) * rules.backoff_unit_us
    if not rules.listens_when_idle:
        spend(node, IDLE, now, assessment, rules.duration_us)
        spend(node, RX, assessment, assessment + CCA_US, rules.duration_us)
    node.event = ASSESSMENT_ENDS
    return assessment + CCA_US


@step
def _fading_db(sender: Any, receiver: Any) -> float:
    """The fading of the link that a packet is sent over, which its lower end holds."""
    return receiver.fading_db if sender.is_gateway else sender.fading_db


@step
def _send(
    channel: Channel,
    node: Any,
    receiver: Any,
    now: int,
    length_us: int,
    fading_db: float,
    rules: Rules,
) -> int:
    """Put a frame on the air and book the sender's time. Returns the frame's number."""
    fade = draw_fade(node, fading_db, channel.fading_shape)
    number = transmit(channel, node, receiver.number, now, length_us, fade)
    start = now + TURNAROUND_US
    spend(node, RX, now, start, rules.duration_us)
    spend(node, TX, start, start + length_us, rules.duration_us)
    spend(node, IDLE, start + length_us, node.listens_from, rules.duration_us)
    return number


@step
def assessment_ends(
    channel: Channel, node: Any, nodes: Records, packet: Any, now: int, rules: Rules
) -> int:
    """Send if the channel is clear. Otherwise back off again, or give the packet up."""
    if now - CCA_US < node.listens_from:  # it was sending an acknowledgement, and starts afresh
        node.event = BACK_OFF
        node.backoffs = 0
        return node.listens_from
    if is_busy(channel, node, now) or happens(node, rules.busy_chance):
        node.backoffs += 1
        node.event = BACK_OFF
        if node.backoffs > node.csma_backoffs:
            give_up(packet, CHANNEL_BUSY)
            node.event = NEXT_PACKET
        return now
    receiver = nodes[packet.receiver]
    fading_db = _fading_db(node, receiver)
    node.frame = _send(channel, node, receiver, now, _frame_us(node), fading_db, rules)
    node.transmissions += 1
    node.event = FRAME_ENDS
    return now + TURNAROUND_US + _frame_us(node)


@step
def _no_ack(node: Any, packet: Any, frame_end: int, rules: Rules) -> int:
    """Wait in vain for an acknowledgement, and then retry or give the packet up."""
    spend(node, RX, frame_end + TURNAROUND_US, frame_end + ACK_WAIT_US, rules.duration_us)
    node.retries += 1
    node.event = BACK_OFF
    node.backoffs = 0
    if node.retries > node.frame_retries:
        give_up(packet, LOST)
        node.event = NEXT_PACKET
    return frame_end + ACK_WAIT_US


@step
def _frame_arrives(
    channel: Channel, node: Any, receiver: Any, packet: Any, now: int, rules: Rules
) -> int:
    """Acknowledge a frame. The last fragment delivers its packet."""
    if node.fragment == node.fragments - 1:
        deliver(packet, now)
    node.frame = _send(channel, receiver, node, now, ACK_US, _fading_db(node, receiver), rules)
    node.event = ACK_ENDS
    return now + TURNAROUND_US + ACK_US


@step
def _ack_arrives(node: Any, now: int, rules: Rules) -> int:
    """Go on to the next fragment or packet, after the spacing between frames."""
    spend(node, RX, now - ACK_US, now, rules.duration_us)
    spacing_us = SHORT_SPACING_US if _frame_us(node) <= SHORT_FRAME_US else LONG_SPACING_US
    node.fragment += 1
    node.acknowledged += node.fragment == node.fragments
    node.retries = 0
    node.backoffs = 0
    node.event = BACK_OFF if node.fragment < node.fragments else NEXT_PACKET
    return now + spacing_us


@step
def reception_ends(
    channel: Channel, node: Any, nodes: Records, packet: Any, now: int, rules: Rules
) -> int:
    """Decide whether the node's frame, or the acknowledgement of it, was received."""
    listener = nodes[frame_at(channel, node.frame).receiver]
    received = is_received(channel, listener, node.frame, node)
    is_upward = (node.event == FRAME_ENDS) != bool(node.is_gateway)
    received = received and (is_upward or not happens(node, listener.downlink_loss))
    if node.event == ACK_ENDS:
        if received:
            return _ack_arrives(node, now, rules)
        return _no_ack(node, packet, now - TURNAROUND_US - ACK_US, rules)
    if received and not (is_upward and happens(node, rules.loss_chance)):
        return _frame_arrives(channel, node, listener, packet, now, rules)
    return _no_ack(node, packet, now, rules)


@step
def _jammer_share(now: int, rules: Rules) -> float:
    """The share of the time that the jammer is on, at this point of its cycle."""
    usual = rules.burst_us / (rules.burst_us + rules.gap_us)
    if rules.jammer_swing == 0.0:
        return usual
    share = usual * (1 + rules.jammer_swing * math.sin(2 * math.pi * now / rules.duration_us))
    return min(max(share, _JAMMER_SHARES[0]), _JAMMER_SHARES[1])


@step
def _skip_unheard_bursts(node: Any, now: int, until: int, rules: Rules) -> int:
    """Draw whether the jammer is on at a later time. Its bursts and gaps have no memory."""
    share = _jammer_share(until, rules)
    kept = math.exp((now - until) / (rules.burst_us * (1 - share)))
    is_on = happens(node, share + kept * ((now < node.burst_ends) - share))
    node.burst_ends = until + (exponential_us(node, rules.burst_us) if is_on else 0)
    return until


@step
def _jam(channel: Channel, node: Any, now: int, others_act: int, rules: Rules) -> int:
    """Log the next piece of the jammer's burst, or draw its next burst.

    :param others_act: the next event of any other node. Until shortly before, nobody listens.
    """
    if others_act == NEVER:
        return NEVER
    if others_act - now > 2 * _JAM_LEAD_US:
        return _skip_unheard_bursts(node, now, others_act - _JAM_LEAD_US, rules)
    if now < node.burst_ends:
        piece_us = min(node.burst_ends - now, _JAM_PIECE_US)
        transmit(channel, node, NOBODY, now, piece_us, 1.0)
        return now + piece_us
    gap_us = exponential_us(node, rules.burst_us * (1 / _jammer_share(now, rules) - 1))
    look_us = rules.duration_us // _LOOKS_IN_A_CYCLE + 1
    if gap_us > look_us:
        return now + look_us
    node.burst_ends = now + gap_us + exponential_us(node, rules.burst_us)
    return now + gap_us


@step
def _advance(
    channel: Channel, node: Any, nodes: Records, packets: Records, now: int, rules: Rules
) -> int:
    """Handle a device's or a gateway's event, and return the time of its next."""
    if node.event == ASSESSMENT_ENDS:
        now = assessment_ends(channel, node, nodes, packets[node.packet], now, rules)
    elif node.event != NEXT_PACKET:  # a frame or an acknowledgement ends
        now = reception_ends(channel, node, nodes, packets[node.packet], now, rules)
    if node.event == NEXT_PACKET:
        now = take_packet(node, packets, now, rules.queue_packets)
        if now == NEVER:
            return NEVER
        node.event = BACK_OFF
        node.fragment = 0
        node.retries = 0
        node.backoffs = 0
    return back_off(node, now, rules) if node.event == BACK_OFF else now


@step
def begin_cell(channel: Channel, agenda: Ints, nodes: int) -> None:
    """Start a cell at time zero, on a channel of its own. The log must so end in silence."""
    silence = frame_at(channel, channel.logged[0] - 1)
    silence.start = 0
    silence.busy_until = 0
    for place in range(nodes):
        schedule(agenda, place, BEFORE_START)


@step
def advance_jammer(
    channel: Channel, node: Any, agenda: Ints, place: int, now: int, rules: Rules
) -> None:
    """Handle the event of the jammer, which has this place in the agenda."""
    schedule(agenda, place, NEVER)
    others_act, _ = next_event(agenda)
    schedule(agenda, place, _jam(channel, node, now, others_act, rules))


@kernel
def run_cells(
    channel: Channel, nodes: Records, first_node: Ints, packets: Records, agenda: Ints, rules: Rules
) -> None:
    """Run each cell to its last packet. Results are left in ``nodes`` and ``packets``."""
    for cell in range(len(first_node) - 1):
        first = first_node[cell]
        begin_cell(channel, agenda, first_node[cell + 1] - first)
        while True:
            now, place = next_event(agenda)
            if now == NEVER:
                break
            node = nodes[first + place]
            if node.event == JAM:
                advance_jammer(channel, node, agenda, place, now, rules)
            else:
                schedule(agenda, place, _advance(channel, node, nodes, packets, now, rules))
