"""One 802.15.4 channel: what is on the air, who is locked on to it, and whether it survives.

A frame is logged one turnaround before it starts, so the log is in order of starting time.
Receivers are lazy: a node reads the log only when it assesses the channel or expects a frame,
which spares an event for each node and frame.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.arrays import Floats, Records
from twinloop_sim.compiling import step
from twinloop_sim.engine.kernel import NOBODY, uniform
from twinloop_sim.technologies.wpan.phy import BIT_US, TURNAROUND_US, bit_error_rate

_LOCK_SINR = 10 ** (-5 / 10)  # below it, a receiver does not find the preamble
_CLEAN_SINR = 3.0  # above it, fewer than one frame in a billion has an error
_SINR_STEPS = 512
_LOG_BIT_SURVIVAL = np.log1p(-bit_error_rate(np.arange(_SINR_STEPS * 3 + 2) / _SINR_STEPS))
LOOK_BACK_FRAMES = 32  # in an unbroken jam, a receiver's older history no longer matters

FRAME = np.dtype(
    [
        ("start", np.int64),
        ("end", np.int64),
        ("oldest", np.int64),  # the first frame that may still be on the air at its start
        ("spell_first", np.int64),  # the first frame since the channel was last silent
        ("spell_end", np.int64),  # when that frame, this one and all between have ended
        ("gain_row", np.int64),
        ("power", np.float64),
        ("fade", np.float64),  # at its receiver
        ("sender", np.int32),
        ("receiver", np.int32),
    ]
)
RECEIVER_FIELDS = [
    ("listens_from", np.int64),
    ("locked_on", np.int64),
    ("locked_until", np.int64),
    ("unread", np.int64),  # its place in the log
]


class Channel(NamedTuple):
    frames: Records  # a ring, whose length is a power of two
    logged: Any  # one counter
    gain: Floats
    fading_shape: Floats
    noise: float
    cochannel: float
    cca_threshold: float
    senses_carrier: bool
    overlooks_ended_frames: bool


@step
def frame_at(channel: Channel, number: int) -> Any:
    return channel.frames[np.uint64(number & (len(channel.frames) - 1))]


@step
def transmit(
    channel: Channel, node: Any, receiver: int, now: int, length_us: int, fade: float
) -> int:
    """Turn the radio round and send. Returns the frame's number."""
    number = channel.logged[0]
    channel.logged[0] += 1
    frame, before = frame_at(channel, number), frame_at(channel, number - 1)
    frame.start = now + TURNAROUND_US
    frame.end = frame.start + length_us
    frame.sender, frame.receiver = node.number, receiver
    frame.gain_row, frame.power, frame.fade = node.gain_row, node.power, fade
    if before.spell_end <= frame.start:
        frame.oldest = frame.spell_first = number
        frame.spell_end = frame.end
    else:
        oldest = before.oldest
        while frame_at(channel, oldest).end <= frame.start:
            oldest += 1
        frame.oldest, frame.spell_first = oldest, before.spell_first
        frame.spell_end = max(before.spell_end, frame.end)
    node.listens_from = frame.end + TURNAROUND_US
    node.locked_on, node.locked_until = NOBODY, 0
    return number


@step
def _power_at(channel: Channel, frame: Any, listener: int) -> float:
    if frame.sender == listener:
        return 0.0
    power = frame.power * channel.gain[np.uint64(frame.gain_row + listener)]
    return power * frame.fade if frame.receiver == listener else power


@step
def _power_on_air(channel: Channel, listener: int, first: int, stop: int, time: int) -> float:
    total = 0.0
    for number in range(first, stop):
        frame = frame_at(channel, number)
        if frame.end > time:
            total += _power_at(channel, frame, listener)
    return total


@step
def _follow(channel: Channel, node: Any, last: int) -> None:
    """Bring a node's receiver up to date, as far as the start of frame ``last``."""
    first = max(node.unread, frame_at(channel, last).spell_first, last - LOOK_BACK_FRAMES)
    for number in range(first, last + 1):
        frame = frame_at(channel, number)
        if frame.receiver != NOBODY and frame.start >= max(node.listens_from, node.locked_until):
            others = _power_on_air(channel, node.number, frame.oldest, number, frame.start)
            floor = channel.noise + channel.cochannel * others
            if _power_at(channel, frame, node.number) > _LOCK_SINR * floor:
                node.locked_on, node.locked_until = number, frame.end
    node.unread = max(node.unread, last + 1)


@step
def is_busy(channel: Channel, node: Any, now: int) -> bool:
    """The result of a clear-channel assessment that ends now."""
    last = channel.logged[0] - 1
    while frame_at(channel, last).start > now:
        last -= 1
    newest = frame_at(channel, last)
    if newest.spell_end <= now:
        return False
    if _power_on_air(channel, node.number, newest.oldest, last + 1, now) >= channel.cca_threshold:
        return True
    if not channel.senses_carrier:
        return False
    _follow(channel, node, last)
    return node.locked_until > now


@step
def _log_survival(sinr: float, length_us: int) -> float:
    if sinr >= _CLEAN_SINR:
        return 0.0
    below = int(sinr * _SINR_STEPS)
    low, high = _LOG_BIT_SURVIVAL[below], _LOG_BIT_SURVIVAL[below + 1]
    return (low + (high - low) * (sinr * _SINR_STEPS - below)) * length_us / BIT_US


@step
def is_received(channel: Channel, node: Any, number: int, sender: Any) -> bool:
    """Whether a frame that ends now reached the node, taken stretch by stretch of even SINR."""
    _follow(channel, node, number)
    if node.locked_on != number:
        return False
    frame = frame_at(channel, number)
    signal = _power_at(channel, frame, node.number)
    log_survival, time, started = 0.0, frame.start, number + 1
    while time < frame.end:
        while started < channel.logged[0] and frame_at(channel, started).start <= time:
            started += 1
        change = frame.end
        if started < channel.logged[0]:
            change = min(change, frame_at(channel, started).start)
        others, ended = 0.0, change - 1 if channel.overlooks_ended_frames else time
        for other_number in range(frame.oldest, started):
            other = frame_at(channel, other_number)
            if other_number != number and other.end > ended:
                others += _power_at(channel, other, node.number)
                change = min(change, other.end)
        sinr = signal / (channel.noise + channel.cochannel * others)
        log_survival += _log_survival(sinr, change - time)
        if log_survival < -25.0:
            return False
        time = change
    return log_survival == 0.0 or uniform(sender) < math.exp(log_survival)
