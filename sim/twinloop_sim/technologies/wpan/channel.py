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
_HOPELESS_LOG_SURVIVAL = -25.0  # about one chance in 10**11, at which a frame counts as lost
_SINR_STEPS = 512  # for each unit of SINR in the table below; more would be finer, but larger
_TABLE_SINR = np.arange(int(_SINR_STEPS * _CLEAN_SINR) + 2) / _SINR_STEPS
_LOG_BIT_SURVIVAL = np.log1p(-bit_error_rate(_TABLE_SINR))
LOOK_BACK_FRAMES = 32  # in an unbroken jam, a receiver's older history no longer matters

FRAME = np.dtype(
    [
        ("start", np.int64),
        ("end", np.int64),
        ("oldest", np.int64),  # the first frame that may still be on the air at its start
        ("first_since_silence", np.int64),  # the first frame since the channel was last silent
        ("busy_until", np.int64),  # when that frame, this one and all between have ended
        ("gain_row", np.int64),
        ("power", np.float64),
        ("fade", np.float64),  # at its receiver
        ("sender", np.int32),
        ("receiver", np.int32),
    ]
)
RECEIVER_FIELDS = [
    ("listens_from", np.int64),  # when it has turned round after its own last frame
    ("locked_on", np.int64),  # the number of the frame that it is receiving
    ("locked_until", np.int64),
    ("unread", np.int64),  # its place in the log
]


class Channel(NamedTuple):
    """The log of frames, and what receivers make of them. Powers are in milliwatts."""

    frames: Records  # a ring, whose length is a power of two
    logged: Any  # an array of one counter: how many frames have been logged
    gain: Floats  # between the nodes, as in ``Cells``
    fading_shape: Floats
    noise: float
    cochannel: float  # how much more another frame hurts than noise of the same power
    cca_threshold: float
    senses_carrier: bool
    overlooks_ended_frames: bool


@step
def frame_at(channel: Channel, number: int) -> Any:
    """The record of the frame with this number."""
    return channel.frames[np.uint64(number & (len(channel.frames) - 1))]


@step
def _note_overlaps(channel: Channel, frame: Any, number: int) -> None:
    """Note in a new frame how far back in the log its receivers need to look."""
    previous = frame_at(channel, number - 1)
    if previous.busy_until <= frame.start:
        frame.oldest = number
        frame.first_since_silence = number
        frame.busy_until = frame.end
    else:
        oldest = previous.oldest
        while frame_at(channel, oldest).end <= frame.start:
            oldest += 1
        frame.oldest = oldest
        frame.first_since_silence = previous.first_since_silence
        frame.busy_until = max(previous.busy_until, frame.end)


@step
def transmit(
    channel: Channel, node: Any, receiver: int, now: int, length_us: int, fade: float
) -> int:
    """Turn the radio round and send. Returns the frame's number."""
    number = channel.logged[0]
    channel.logged[0] += 1
    frame = frame_at(channel, number)
    frame.start = now + TURNAROUND_US
    frame.end = frame.start + length_us
    frame.sender = node.number
    frame.receiver = receiver
    frame.gain_row = node.gain_row
    frame.power = node.power
    frame.fade = fade
    _note_overlaps(channel, frame, number)
    node.listens_from = frame.end + TURNAROUND_US
    node.locked_on = NOBODY
    node.locked_until = 0
    return number


@step
def _power_at(channel: Channel, frame: Any, listener: int) -> float:
    """The power of a frame at a node. It fades only at the node that it is meant for."""
    if frame.sender == listener:
        return 0.0
    power = frame.power * channel.gain[np.uint64(frame.gain_row + listener)]
    return power * frame.fade if frame.receiver == listener else power


@step
def _power_on_air(channel: Channel, listener: int, first: int, stop: int, time: int) -> float:
    """The total power at a node of those frames in a range that have not ended by ``time``."""
    total = 0.0
    for number in range(first, stop):
        frame = frame_at(channel, number)
        if frame.end > time:
            total += _power_at(channel, frame, listener)
    return total


@step
def _catch_up(channel: Channel, node: Any, last: int) -> None:
    """Bring a node's receiver up to date, as far as the start of frame ``last``."""
    first_since_silence = frame_at(channel, last).first_since_silence
    first = max(node.unread, first_since_silence, last - LOOK_BACK_FRAMES)
    for number in range(first, last + 1):
        frame = frame_at(channel, number)
        if frame.receiver != NOBODY and frame.start >= max(node.listens_from, node.locked_until):
            others = _power_on_air(channel, node.number, frame.oldest, number, frame.start)
            floor = channel.noise + channel.cochannel * others
            if _power_at(channel, frame, node.number) > _LOCK_SINR * floor:
                node.locked_on = number
                node.locked_until = frame.end
    node.unread = max(node.unread, last + 1)


@step
def is_busy(channel: Channel, node: Any, now: int) -> bool:
    """The result of a clear-channel assessment that ends now."""
    last = channel.logged[0] - 1
    while frame_at(channel, last).start > now:
        last -= 1
    newest = frame_at(channel, last)
    if newest.busy_until <= now:
        return False
    if _power_on_air(channel, node.number, newest.oldest, last + 1, now) >= channel.cca_threshold:
        return True
    if not channel.senses_carrier:
        return False
    _catch_up(channel, node, last)
    return node.locked_until > now


@step
def _log_survival(sinr: float, length_us: int) -> float:
    """The logarithm of the chance that a stretch of even SINR has no bit error."""
    if sinr >= _CLEAN_SINR:
        return 0.0
    below = int(sinr * _SINR_STEPS)
    low, high = _LOG_BIT_SURVIVAL[below], _LOG_BIT_SURVIVAL[below + 1]
    per_bit = low + (high - low) * (sinr * _SINR_STEPS - below)
    return per_bit * length_us / BIT_US


@step
def is_received(channel: Channel, node: Any, number: int, sender: Any) -> bool:
    """Whether a frame that ends now reached the node, taken stretch by stretch of even SINR.

    :param sender: the node whose exchange this is, and whose random stream decides.
    """
    _catch_up(channel, node, number)
    if node.locked_on != number:
        return False
    frame = frame_at(channel, number)
    signal = _power_at(channel, frame, node.number)
    log_survival = 0.0
    time = frame.start
    unstarted = number + 1  # the first frame that starts after ``time``
    while time < frame.end:
        while unstarted < channel.logged[0] and frame_at(channel, unstarted).start <= time:
            unstarted += 1
        # The stretch lasts until this frame ends, another starts, or an interferer ends.
        stretch_end = frame.end
        if unstarted < channel.logged[0]:
            stretch_end = min(stretch_end, frame_at(channel, unstarted).start)
        must_outlast = stretch_end - 1 if channel.overlooks_ended_frames else time
        others = 0.0
        for other_number in range(frame.oldest, unstarted):
            other = frame_at(channel, other_number)
            if other_number != number and other.end > must_outlast:
                others += _power_at(channel, other, node.number)
                stretch_end = min(stretch_end, other.end)
        sinr = signal / (channel.noise + channel.cochannel * others)
        log_survival += _log_survival(sinr, stretch_end - time)
        if log_survival < _HOPELESS_LOG_SURVIVAL:
            return False
        time = stretch_end
    return log_survival == 0.0 or uniform(sender) < math.exp(log_survival)
