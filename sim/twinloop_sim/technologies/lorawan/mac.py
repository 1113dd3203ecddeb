"""LoRaWAN class A: an uplink, two receive windows, the duty cycle and retransmission.

Times are in microseconds. A step that handles an event sets the node's next event, and returns the
time of that one.
"""

from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Ints, Records
from twinloop_sim.compiling import kernel, step
from twinloop_sim.engine.kernel import (
    BEFORE_START,
    DELIVERED,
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
from twinloop_sim.technologies.lorawan.channel import (
    EVERY_CHANNEL,
    Air,
    begin_frame,
    end_frame,
    send_downlink,
)

# What a node's next event is. The last two are a jammer's.
NEXT_PACKET = 0
FRAME_STARTS = 1
FRAME_ENDS = 2
WINDOW_OPENS = 3
BURST_STARTS = 4
BURST_ENDS = 5

# The defaults of LoRaWAN's regional parameters.
_WINDOW_DELAY_US = 1_000_000  # from the uplink to the first window, and on to the second
_ACK_TIMEOUT_US = (1_000_000, 3_000_000)  # the range of the random wait before a retransmission

NODE = np.dtype(
    [
        *NODE_FIELDS,
        ("first_link", np.int64),
        ("end_link", np.int64),
        ("power", np.float64),  # in milliwatts
        ("fading_db", np.float64),
        ("rate", np.int64),  # the spreading factor, less 7
        ("confirmed", np.int64),
        ("most_attempts", np.int64),  # at one packet
        ("frame_us", np.int64),
        ("loss_chance", np.float64),  # of each transmission
        ("packet_loss_chance", np.float64),  # of a packet, with all its retransmissions
        ("is_packet_lost", np.int64),  # the present one, however often it is sent
        ("audible", np.int64),
        ("collided", np.int64),
        # Each of these four has a value for each receive window.
        ("listen_us", np.int64, 2),
        ("ack_us", np.int64, 2),
        ("downlink_us", np.int64, 2),
        ("downlink_gain", np.float64, 2),  # the least that carries a gateway's frame
        ("next_downlink", np.int64),
        ("end_downlink", np.int64),
        ("event", np.int64),
        ("attempts", np.int64),  # at the present packet
        ("window", np.int64),  # 0 for the first receive window, and 1 for the second
        ("answering_link", np.int64),  # to the gateway that owes it a downlink
        ("silent_until", np.int64),  # by the duty cycle
    ]
)


class Rules(NamedTuple):
    """What is the same for every node throughout a run."""

    duration_us: int
    queue_packets: int
    channels: int
    pause: float  # silence after a frame, in frame lengths
    gateway_pause: tuple[float, float]  # likewise, for each receive window
    burst_us: float  # the jammer's mean burst
    gap_us: float  # and its mean gap


@step
def _has_downlink(node: Any, packets: Records, now: int) -> bool:
    return node.next_downlink < node.end_downlink and packets[node.next_downlink].created <= now


@step
def _frame_starts(air: Air, node: Any, now: int, rules: Rules) -> int:
    """Send the present packet on a random channel."""
    end = now + node.frame_us
    channel = int(uniform(node) * rules.channels)
    begin_frame(air, node, channel, now, end)
    spend(node, TX, now, end, rules.duration_us)
    node.silent_until = end + int(rules.pause * node.frame_us)
    node.transmissions += 1
    node.attempts += 1
    node.event = FRAME_ENDS
    return end


@step
def _best_answering_link(air: Air, heard: Ints, count: int, window_opens: int) -> int:
    """The strongest gateway that will be allowed to answer, or else the strongest."""
    for index in range(count):  # a device's links are in order of strength
        gateway = air.gateways[air.links[heard[index]].gateway]
        if gateway.silent_until[0] <= window_opens:
            return heard[index]
    return heard[0]


@step
def _exchange_ends(node: Any, packets: Records, now: int, answered: bool) -> int:
    """Send a packet again, until it is answered or has no attempts left."""
    if not answered and node.attempts < node.most_attempts:
        shortest, longest = _ACK_TIMEOUT_US
        node.event = FRAME_STARTS
        return max(now, node.silent_until) + shortest + int(uniform(node) * (longest - shortest))
    give_up(packets[node.packet], LOST)
    node.event = NEXT_PACKET
    return now


@step
def _listen_in_vain(node: Any, opens: int, rules: Rules) -> int:
    """Listen through an empty window. Returns when the next one opens, or the last one closes."""
    closes = opens + node.listen_us[node.window]
    spend(node, RX, opens, closes, rules.duration_us)
    node.window += 1
    if node.window == 2:
        return closes
    spend(node, IDLE, closes, opens + _WINDOW_DELAY_US, rules.duration_us)
    return opens + _WINDOW_DELAY_US


@step
def _frame_ends(air: Air, node: Any, packets: Records, heard: Ints, now: int, rules: Rules) -> int:
    """Deliver the frame if a gateway received it, and wait for the receive windows."""
    count = end_frame(air, node, node.frame_us, heard)
    opens = now + _WINDOW_DELAY_US
    spend(node, IDLE, now, opens, rules.duration_us)
    node.window = 0
    if count and not node.is_packet_lost and not happens(node, node.loss_chance):
        deliver(packets[node.packet], now)
        if node.confirmed or _has_downlink(node, packets, opens):
            node.answering_link = _best_answering_link(air, heard, count, opens)
            node.event = WINDOW_OPENS
            return opens
    second_opens = _listen_in_vain(node, opens, rules)
    closes = _listen_in_vain(node, second_opens, rules)
    return _exchange_ends(node, packets, closes, False)


@step
def _window_opens(air: Air, node: Any, packets: Records, now: int, rules: Rules) -> int:
    """Let the gateway answer in this window, if it still owes an answer and may transmit."""
    window = node.window
    has_data = _has_downlink(node, packets, now)
    end = now + (node.downlink_us[window] if has_data else node.ack_us[window])
    if node.answering_link != NOBODY:
        link = air.links[node.answering_link]
        gateway = air.gateways[link.gateway]
        if send_downlink(air, gateway, window, now, end, rules.gateway_pause[window]):
            node.answering_link = NOBODY
            fade = draw_fade(node, node.fading_db, air.fading_shape)
            arrives = link.gain * fade >= node.downlink_gain[window]
            if has_data:
                packet = packets[node.next_downlink]
                packet.fate = DELIVERED if arrives else LOST
                packet.latency = end - packet.created
                node.next_downlink += 1
            if arrives:
                spend(node, RX, now, end, rules.duration_us)
                return _exchange_ends(node, packets, end, True)
    later = _listen_in_vain(node, now, rules)
    return later if window == 0 else _exchange_ends(node, packets, later, False)


@step
def _jam(air: Air, node: Any, heard: Ints, now: int, rules: Rules) -> int:
    """Start or end a burst of the jammer."""
    if node.event == BURST_STARTS:
        end = now + exponential_us(node, rules.burst_us)
        begin_frame(air, node, EVERY_CHANNEL, now, end)
        node.event = BURST_ENDS
        return end
    if now >= 0:  # its first event is before the start, and has no burst to end
        end_frame(air, node, node.frame_us, heard)
    node.event = BURST_STARTS
    return now + exponential_us(node, rules.gap_us) if now < rules.duration_us else NEVER


@step
def _advance(air: Air, node: Any, packets: Records, heard: Ints, now: int, rules: Rules) -> int:
    """Handle a node's event, and return the time of its next."""
    if node.event == FRAME_STARTS:
        return _frame_starts(air, node, now, rules)
    if node.event >= BURST_STARTS:
        return _jam(air, node, heard, now, rules)
    if node.event == FRAME_ENDS:
        now = _frame_ends(air, node, packets, heard, now, rules)
    elif node.event == WINDOW_OPENS:
        now = _window_opens(air, node, packets, now, rules)
    if node.event == NEXT_PACKET:
        node.event = FRAME_STARTS
        node.attempts = 0
        node.is_packet_lost = happens(node, node.packet_loss_chance)
        ready = take_packet(node, packets, now, rules.queue_packets)
        return max(ready, node.silent_until)
    return now


@kernel
def run_network(
    air: Air, nodes: Records, packets: Records, agenda: Ints, heard: Ints, rules: Rules
) -> None:
    """Run to the last uplink. Results are left in ``nodes`` and ``packets``.

    :param heard: working space, with a place for each gateway.
    """
    for number in range(len(nodes)):
        schedule(agenda, number, BEFORE_START)
    while True:
        now, number = next_event(agenda)
        if now == NEVER:
            break
        schedule(agenda, number, _advance(air, nodes[number], packets, heard, now, rules))
