"""LoRa uplinks at the gateways: sensitivity, receive paths, collisions and half duplex.

Only links that are strong enough to matter exist, so the cost follows what each gateway hears.
"""

from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.compiling import step
from twinloop_sim.engine.kernel import draw_fade, happens

EVERY_CHANNEL = -1  # a jammer's channel
FOREIGN = 6  # the column of required_sir for a signal that is not LoRa

LINK = np.dtype(
    [
        ("gain", np.float64),
        ("gateway", np.int32),
        ("slot", np.int32),  # the place of the present frame among the gateway's signals
    ]
)
SIGNAL = np.dtype(
    [
        ("end", np.int64),
        ("power", np.float64),
        ("interference", np.float64),  # its energy, weighed by the ratio needed against it
        ("link", np.int32),
        ("channel", np.int16),
        ("rate", np.int8),
        ("has_path", np.bool_),
    ]
)
GATEWAY = np.dtype(
    [
        ("first_signal", np.int64),
        ("end_signal", np.int64),
        ("paths_in_use", np.int64),
        ("blocked_chance", np.float64),  # by frames whose links to it are not simulated
        ("sends_until", np.int64),
        ("silent_until", np.int64, 2),  # by the duty cycle of each receive window's band
    ]
)


class Air(NamedTuple):
    """The links, the gateways and what is on the air. Powers are in milliwatts."""

    links: Records  # sender by sender, the strongest first
    signals: Records  # what each gateway hears now
    gateways: Records
    sensitivity: Floats  # for each spreading factor
    required_sir: Floats  # that a frame (row) needs against an interferer (column)
    receive_paths: int  # how many frames a gateway can receive at once
    fading_shape: Floats


@step
def begin_frame(air: Air, node: Any, channel: int, now: int, end: int) -> None:
    """Put a frame on the air at each gateway that hears the node.

    It takes a receive path if it can, and interferes with the other signals on its channel.
    """
    for number in range(node.first_link, node.end_link):
        link = air.links[number]
        gateway = air.gateways[link.gateway]
        link.slot = gateway.end_signal
        signal = air.signals[link.slot]
        signal.power = node.power * link.gain * draw_fade(node, node.fading_db, air.fading_shape)
        signal.end = end
        signal.link = number
        signal.channel = channel
        signal.rate = node.rate
        signal.has_path = (
            signal.power >= air.sensitivity[node.rate]
            and gateway.paths_in_use < air.receive_paths
            and gateway.sends_until <= now
            and not happens(node, gateway.blocked_chance)
        )
        gateway.paths_in_use += signal.has_path
        signal.interference = 0.0
        for slot in range(gateway.first_signal, gateway.end_signal):
            other = air.signals[slot]
            if other.channel == channel or min(other.channel, channel) == EVERY_CHANNEL:
                overlap = min(other.end, end) - now
                signal_needs = air.required_sir[node.rate, other.rate]
                other_needs = air.required_sir[other.rate, node.rate]
                signal.interference += overlap * other.power * signal_needs
                other.interference += overlap * signal.power * other_needs
        gateway.end_signal += 1


@step
def end_frame(air: Air, node: Any, length_us: int, heard: Ints) -> int:
    """Take the node's frame off the air, and return how many gateways received it.

    :param heard: is filled with the links that carried the frame, the strongest first.
    """
    count = 0
    is_audible = False
    for number in range(node.first_link, node.end_link):
        link = air.links[number]
        gateway = air.gateways[link.gateway]
        signal = air.signals[link.slot]
        is_audible |= signal.power >= air.sensitivity[node.rate]
        if signal.has_path:
            gateway.paths_in_use -= 1
            if signal.power * length_us >= signal.interference:
                heard[count] = number
                count += 1
        # The gateway's last signal moves into the freed slot, and its link is told so.
        gateway.end_signal -= 1
        air.signals[link.slot] = air.signals[gateway.end_signal]
        air.links[signal.link].slot = link.slot
    node.audible += is_audible
    node.collided += is_audible and count == 0
    return count


@step
def send_downlink(air: Air, gateway: Any, window: int, now: int, end: int, pause: float) -> bool:
    """Transmit if the gateway is free to. It then loses every frame that it was receiving."""
    if now < max(gateway.sends_until, gateway.silent_until[window]):
        return False
    gateway.sends_until = end
    gateway.silent_until[window] = end + int(pause * (end - now))
    gateway.paths_in_use = 0
    for slot in range(gateway.first_signal, gateway.end_signal):
        air.signals[slot].has_path = False
    return True
