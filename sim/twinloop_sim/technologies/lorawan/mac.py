"""LoRaWAN class A: an uplink, two receive windows, the duty cycle and retransmission."""

from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Ints, Records
from twinloop_sim.compiling import kernel, step
from twinloop_sim.engine.kernel import (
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

NEXT_PACKET, FRAME_STARTS, FRAME_ENDS, WINDOW_OPENS, BURST_STARTS, BURST_ENDS = range(6)
_WINDOW_DELAY_US = 1_000_000  # from the uplink to the first window, and on to the second
_ACK_TIMEOUT_US = (1_000_000, 3_000_000)

NODE = np.dtype(
    [
        *NODE_FIELDS,
        ("first_link", np.int64),
        ("end_link", np.int64),
        ("power", np.float64),
        ("fading_db", np.float64),
        ("rate", np.int64),  # the spreading factor, less 7
        ("confirmed", np.int64),
        ("frame_us", np.int64),
        ("loss_chance", np.float64),
        ("packet_loss_chance", np.float64),
        ("is_doomed", np.int64),  # the present packet is lost, however often it is sent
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
        ("attempts", np.int64),
        ("window", np.int64),
        ("answering_link", np.int64),
        ("silent_until", np.int64),
    ]
)


class Rules(NamedTuple):
    duration_us: int
    queue_packets: int
    channels: int
    max_transmissions: int
    pause: float  # silence after a frame, in frame lengths
    gateway_pause: tuple[float, float]
    burst_us: float
    gap_us: float


@step
def _has_downlink(node: Any, packets: Records, now: int) -> bool:
    return node.next_downlink < node.end_downlink and packets[node.next_downlink].created <= now


@step
def _frame_starts(air: Air, node: Any, now: int, rules: Rules) -> int:
    end = now + node.frame_us
    begin_frame(air, node, int(uniform(node) * rules.channels), now, end)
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
def _exchange_ends(node: Any, packets: Records, now: int, answered: bool, rules: Rules) -> int:
    if node.confirmed and not answered and node.attempts < rules.max_transmissions:
        shortest, longest = _ACK_TIMEOUT_US
        node.event = FRAME_STARTS
        return max(now, node.silent_until) + shortest + int(uniform(node) * (longest - shortest))
    give_up(packets[node.packet], LOST)
    node.event = NEXT_PACKET
    return now


@step
def _listen_in_vain(node: Any, opens: int, rules: Rules) -> int:
    """Returns when the second window opens, or when it closes."""
    closes = opens + node.listen_us[node.window]
    spend(node, RX, opens, closes, rules.duration_us)
    node.window += 1
    if node.window == 2:
        return closes
    spend(node, IDLE, closes, opens + _WINDOW_DELAY_US, rules.duration_us)
    return opens + _WINDOW_DELAY_US


@step
def _frame_ends(air: Air, node: Any, packets: Records, heard: Ints, now: int, rules: Rules) -> int:
    count = end_frame(air, node, node.frame_us, heard)
    opens = now + _WINDOW_DELAY_US
    spend(node, IDLE, now, opens, rules.duration_us)
    node.window = 0
    if count and not node.is_doomed and not happens(node, node.loss_chance):
        deliver(packets[node.packet], now)
        if node.confirmed or _has_downlink(node, packets, opens):
            node.answering_link = _best_answering_link(air, heard, count, opens)
            node.event = WINDOW_OPENS
            return opens
    closes = _listen_in_vain(node, _listen_in_vain(node, opens, rules), rules)
    return _exchange_ends(node, packets, closes, False, rules)


@step
def _window_opens(air: Air, node: Any, packets: Records, now: int, rules: Rules) -> int:
    window, has_data = node.window, _has_downlink(node, packets, now)
    end = now + (node.downlink_us[window] if has_data else node.ack_us[window])
    if node.answering_link != NOBODY:
        link = air.links[node.answering_link]
        gateway = air.gateways[link.gateway]
        if send_downlink(air, gateway, window, now, end, rules.gateway_pause[window]):
            node.answering_link = NOBODY
            arrives = (
                link.gain * draw_fade(node, node.fading_db, air.fading_shape)
                >= node.downlink_gain[window]
            )
            if has_data:
                packet = packets[node.next_downlink]
                packet.fate, packet.latency = DELIVERED if arrives else LOST, end - packet.created
                node.next_downlink += 1
            if arrives:
                spend(node, RX, now, end, rules.duration_us)
                return _exchange_ends(node, packets, end, True, rules)
    later = _listen_in_vain(node, now, rules)
    return later if window == 0 else _exchange_ends(node, packets, later, False, rules)


@step
def _jam(air: Air, node: Any, heard: Ints, now: int, rules: Rules) -> int:
    if node.event == BURST_STARTS:
        end = now + exponential_us(node, rules.burst_us)
        begin_frame(air, node, EVERY_CHANNEL, now, end)
        node.event = BURST_ENDS
        return end
    if now >= 0:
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
        node.event, node.attempts = FRAME_STARTS, 0
        node.is_doomed = happens(node, node.packet_loss_chance)
        return max(take_packet(node, packets, now, rules.queue_packets), node.silent_until)
    return now


@kernel
def run_network(
    air: Air, nodes: Records, packets: Records, agenda: Ints, heard: Ints, rules: Rules
) -> None:
    """Run to the last uplink. Results are left in ``nodes`` and ``packets``."""
    for number in range(len(nodes)):
        schedule(agenda, number, -1)
    while True:
        now, number = next_event(agenda)
        if now == NEVER:
            break
        schedule(agenda, number, _advance(air, nodes[number], packets, heard, now, rules))
