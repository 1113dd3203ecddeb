"""The fleet stage: plain code, with no I/O and no clock. It decides when a window is complete.

A window closes on evidence, not on anybody's clock: when every live device has added to it, or
when most have and one comes round again. So no single device can close the others' windows.
"""

from dataclasses import dataclass, field
from statistics import median

from msgspec import structs

from twinloop_streams.device_stage.state import Evidence, Summary
from twinloop_streams.fleet_stage.frames import add_outside_sample
from twinloop_streams.fleet_stage.learning import learn_window
from twinloop_streams.fleet_stage.traffic import learn_pace, learn_rate
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member, Window

# When a device counts as silent. Patience holds up the fleet's windows, and haste leaves it out.
SILENT_AFTER_WINDOWS = 4
LEAST_SILENCE_S = 60.0
# When it leaves the twin. Until then its traffic is simulated, though it may have been removed.
_ABSENT_AFTER_WINDOWS = 100
_LEAST_ABSENCE_S = 86_400
_RECOUNTS_PER_WINDOW = 4  # at most, for a quorum; each count of the live devices visits them all
_MOST_WAITING_FRAMES = 300  # of a device that sends far more often than the rest


@dataclass
class FleetState:
    """A fleet's members and calibration, with the window that is open."""

    definition: FleetDefinition
    calibration: Calibration | None = None
    members: dict[str, Member] = field(default_factory=dict)
    changed: set[str] = field(default_factory=set)  # members, since the runtime last saved them

    def __post_init__(self) -> None:
        for member in self.members.values():
            catch_up(member, self.calibration)
        # The members that have added to the open window.
        self._waiting = {name for name, member in self.members.items() if member.pending}
        self._live = len(self._real)  # counted afresh only when a window may close
        self._counted_at = 0.0
        self._recount_after_s = 0.0

    @property
    def _real(self) -> list[Member]:
        return [member for member in self.members.values() if not member.is_simulated]

    def take(self, summary: Summary) -> list[Window]:
        """Take a device's summary, and return the windows that it closes."""
        member = self.members.get(summary.device)
        if member is not None and summary.number <= member.summary.number:
            return []
        if summary.is_retired:
            self._remove(summary.device)
            return []
        is_new = member is None
        same_epoch = member is not None and member.summary.epoch == summary.epoch
        fresh = summary.evidence
        if member and same_epoch:
            fresh = fresh - member.summary.evidence
        if summary.profile.simulated:
            return self._take_simulated(summary, fresh)

        is_informative = bool(fresh.sent or fresh.metered_s or fresh.reports > 1)
        windows = []
        if member is None:
            member = Member(summary)
            self.members[summary.device] = member
            self._live += 1
        else:
            comes_round_again = member.pending and (is_informative or not same_epoch)
            if comes_round_again and self._has_quorum(summary.received):
                windows.append(self._close(summary.received))

        if not same_epoch:
            member.pending = None
            self._waiting.discard(summary.device)
            if not is_new and summary.profile.config != member.summary.profile.config:
                member.changed_in = self.calibration.version if self.calibration else 0
        if is_informative:
            waited_s = summary.received - member.summary.received
            member.arrival_s = waited_s + (member.arrival_s if member.pending else 0.0)
            member.pending = member.pending + fresh if member.pending else fresh
            member.pending_in = self.calibration.version if self.calibration else 0
            self._waiting.add(summary.device)
            learn_pace(member, fresh, summary.received)
        member.summary = summary
        if summary.frames:
            self._take_frames(member, summary)
        self.changed.add(summary.device)

        if is_informative and not is_new and len(self._waiting) >= self._live:
            windows.append(self._close(summary.received))
        return windows

    def _take_frames(self, member: Member, summary: Summary) -> None:
        """Frames wait for the window to close, unless the member is outside the fleet's sample."""
        member.summary = structs.replace(summary, frames=[])
        calibration = self.calibration
        if calibration and calibration.sample and summary.device not in calibration.sample.places_m:
            add_outside_sample(member, summary.frames, calibration)
        else:
            member.frames = [*member.frames, *summary.frames][-_MOST_WAITING_FRAMES:]

    def _remove(self, name: str) -> None:
        if self.members.pop(name, None):
            self._waiting.discard(name)
            self._live = min(self._live, len(self._real))
            self.changed.add(name)

    def _take_simulated(self, summary: Summary, fresh: Evidence) -> list[Window]:
        """Note a simulated device's traffic and settings. It never enters or closes a window."""
        member = self.members.setdefault(summary.device, Member(summary))
        if fresh.sent:
            learn_pace(member, fresh, summary.received)
            learn_rate(member, fresh)
        member.summary = summary
        member.pending = None
        self._waiting.discard(summary.device)
        self.changed.add(summary.device)
        return []

    def _has_quorum(self, now: float) -> bool:
        """Whether more than half of the live devices have added to the open window."""
        if abs(now - self._counted_at) >= self._recount_after_s:
            self._count_live(now)
        return 2 * len(self._waiting) > self._live

    def _count_live(self, now: float) -> None:
        real = self._real
        usual_s = usual_window_s(real)
        self._live = sum(
            member.name in self._waiting or is_live(member, now, usual_s) for member in real
        )
        self._counted_at = now
        self._recount_after_s = usual_s / _RECOUNTS_PER_WINDOW

    def _close(self, now: float) -> Window:
        """Learn from the open window, and start the next."""
        members = self._real
        usual_s = usual_window_s(members)
        present = [
            member for member in members if member.pending or is_present(member, now, usual_s)
        ]
        self.changed |= {member.name for member in present if member.frames or member.nonsense}
        self.calibration, window, taught = learn_window(
            self.definition, self.calibration, present, now
        )
        self.changed |= {member.name for member in present if member.nonsense}
        self.changed |= {
            m.name for m in taught if m.name in self._waiting or self.calibration.sample
        }
        for name in self._waiting:
            self.members[name].pending = None
        self._count_live(now)
        self._waiting = set()
        return window


def catch_up(member: Member, calibration: Calibration | None) -> None:
    """Do for a stored member what the close of its last window did, if it was not stored since."""
    version = calibration.version if calibration else 0
    if member.pending and member.pending_in is not None and member.pending_in < version:
        learn_rate(member, member.pending)
        member.pending = None


def usual_window_s(members: list[Member]) -> float:
    """The median time that the members' windows take, or 0 if none is known yet."""
    return median([member.window_s for member in members if member.window_s] or [0.0])


def is_live(member: Member, now: float, usual_s: float) -> bool:
    """Whether a member's next window can still be expected.

    :param usual_s: the fleet's usual window, which stands in until the member's own is known
    """
    window_s = member.window_s or usual_s
    if not window_s:
        return True
    patience_s = max(SILENT_AFTER_WINDOWS * window_s, LEAST_SILENCE_S)
    return now - member.summary.received <= patience_s


def is_present(member: Member, now: float, usual_s: float) -> bool:
    """Whether a member still belongs in the twin.

    A silent device may still be sending, so it stays for a day or 100 windows, whichever is longer.

    :param usual_s: the fleet's usual window, which stands in until the member's own is known
    """
    window_s = member.window_s or usual_s
    patience_s = max(_ABSENT_AFTER_WINDOWS * window_s, _LEAST_ABSENCE_S)
    return now - member.summary.received <= patience_s
