"""Each member's own traffic: how long its windows take, how often it sends, and how much."""

from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.twin.calibration import Member

_FADE = 0.9  # for each window: a memory of about 10


def learn_pace(member: Member, fresh: Evidence, now: float) -> None:
    """Update how long a member's windows take, from a summary that arrives now."""
    window_s = fresh.seconds or now - member.summary.received
    if member.summary.number > 1 or now > member.summary.received:  # not the time since boot
        # One long window is an outage, which must not stretch a rollout's timers. Two are a pace.
        longest_s = max(2 * member.window_s, member.last_window_s) or window_s
        member.window_s = max(min(window_s, longest_s), _FADE * member.window_s)
        member.last_window_s = window_s


def learn_rate(member: Member, fresh: Evidence) -> None:
    """Update a member's packet rate and payload from evidence that is known to be sane."""
    member.packets = _FADE * member.packets + fresh.timed_packets
    member.seconds = _FADE * member.seconds + fresh.timed_s

    if packets := fresh.packets_with_known_size:
        seen_bytes = fresh.payload_sum_bytes / packets
        known_bytes = member.payload_bytes or seen_bytes
        gain = packets / max(member.packets, packets)
        member.payload_bytes = known_bytes + gain * (seen_bytes - known_bytes)
