"""The fleet stage: plain code, with no I/O and no clock. It decides when a window is complete.

A window closes on evidence, not on anybody's clock: when every live device has added to it, or
when most have and one comes round again. So no single device can close the others' windows.
"""

from dataclasses import dataclass, field
from statistics import median

from msgspec import structs

from twinloop_streams.device_stage.state import Evidence, Summary
from twinloop_streams.fleet_stage.learning import learn_window
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member, Window

SILENT_AFTER_WINDOWS = 4
LEAST_SILENCE_S = 60.0
_RATE_FADE = 0.9  # for each window
_MOST_WAITING_FRAMES = 300  # of a device that sends far more often than the rest


@dataclass
class FleetState:
    definition: FleetDefinition
    calibration: Calibration | None = None
    members: dict[str, Member] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)  # members, since the runtime last saved them

    def __post_init__(self) -> None:
        self._waiting = {name for name, member in self.members.items() if member.pending}
        self._live = len(self._real)  # counted afresh only when a window may close
        self._counted_at = 0.0
        self._recount_after_s = 0.0

    @property
    def _real(self) -> list[Member]:
        return [member for member in self.members.values() if not member.is_simulated]

    def take(self, summary: Summary) -> list[Window]:
        member = self.members.get(summary.device)
        if member is not None and summary.number <= member.summary.number:
            return []
        is_new = member is None
        same_epoch = member is not None and member.summary.epoch == summary.epoch
        fresh = (
            summary.evidence - member.summary.evidence
            if member and same_epoch
            else summary.evidence
        )
        if summary.profile.simulated:
            return self._take_simulated(summary, fresh)
        has_news = bool(fresh.sent or fresh.metered_s or fresh.reports > 1)
        windows = []
        if member is None:
            member = self.members[summary.device] = Member(summary)
            self._live += 1
        elif member.pending and (has_news or not same_epoch) and self._has_quorum(summary.received):
            windows.append(self._close(summary.received))
        if not same_epoch:
            member.pending = None
            self._waiting.discard(summary.device)
        if has_news:
            member.pending = member.pending + fresh if member.pending else fresh
            self._waiting.add(summary.device)
            _learn_traffic(member, fresh, summary.received)
        member.frames = [*member.frames, *summary.frames][-_MOST_WAITING_FRAMES:]
        member.summary = structs.replace(summary, frames=[])
        self.changed.add(summary.device)
        if has_news and not is_new and len(self._waiting) >= self._live:
            windows.append(self._close(summary.received))
        return windows

    def _take_simulated(self, summary: Summary, fresh: Evidence) -> list[Window]:
        """Its traffic and settings are noted. It never enters a window, nor closes one."""
        member = self.members.setdefault(summary.device, Member(summary))
        if fresh.sent:
            _learn_traffic(member, fresh, summary.received)
        member.summary, member.pending = summary, None
        self._waiting.discard(summary.device)
        self.changed.add(summary.device)
        return []

    def _has_quorum(self, now: float) -> bool:
        if abs(now - self._counted_at) >= self._recount_after_s:
            self._count_live(now)
        return 2 * len(self._waiting) > self._live

    def _count_live(self, now: float) -> None:
        real = self._real
        usual_s = usual_window_s(real)
        self._live = sum(
            member.name in self._waiting or is_live(member, now, usual_s) for member in real
        )
        self._counted_at, self._recount_after_s = now, usual_s / 4

    def _close(self, now: float) -> Window:
        members = self._real
        usual_s = usual_window_s(members)
        present = [
            member for member in members if member.pending or is_present(member, now, usual_s)
        ]
        self.changed |= {member.name for member in present if member.frames}
        self.calibration, window = learn_window(self.definition, self.calibration, present, now)
        for name in self._waiting:
            self.members[name].pending = None
        self.changed |= self._waiting
        self._count_live(now)
        self._waiting = set()
        return window


def usual_window_s(members: list[Member]) -> float:
    return median([member.window_s for member in members if member.window_s] or [0.0])


def is_live(member: Member, now: float, usual_s: float) -> bool:
    """Whether its next window can still be expected."""
    patience_s = max(SILENT_AFTER_WINDOWS * (member.window_s or usual_s), LEAST_SILENCE_S)
    return not (member.window_s or usual_s) or now - member.summary.received <= patience_s


def is_present(member: Member, now: float, usual_s: float) -> bool:
    """A silent device may still be sending, so it stays in the twin for a day or 100 windows."""
    return now - member.summary.received <= max(100 * (member.window_s or usual_s), 86_400)


def _learn_traffic(member: Member, fresh: Evidence, now: float) -> None:
    window_s = fresh.seconds or now - member.summary.received
    if member.summary.number > 1 or now > member.summary.received:  # not the time since boot
        # One long window is an outage, which must not stretch a rollout's timers. Two are a pace.
        longest_s = max(2 * member.window_s, member.last_window_s) or window_s
        member.window_s = max(min(window_s, longest_s), _RATE_FADE * member.window_s)
        member.last_window_s = window_s
    member.packets = _RATE_FADE * member.packets + fresh.timed_packets
    member.seconds = _RATE_FADE * member.seconds + fresh.timed_s
    if fresh.packets_with_known_size:
        payload_bytes = fresh.payload_sum_bytes / fresh.packets_with_known_size
        known = member.payload_bytes or payload_bytes
        member.payload_bytes = known + fresh.packets_with_known_size / max(
            member.packets, fresh.packets_with_known_size
        ) * (payload_bytes - known)
