"""Tells restart, wrap, reordering and duplicate apart, from boot and sequence numbers."""

from msgspec import Struct

from twinloop_streams.messages.device import Report

NEWEST, LATE, DUPLICATE = "newest", "late", "duplicate"

KEPT_BOOTS = 8
KEPT_GAPS = 64  # a report that falls in an older gap is taken for a duplicate
_MODULI = (2**16, 2**32)
_WRAP_REACH = 256  # how near to its top and its bottom a counter must be, to have wrapped
_REORDER_REACH = 16  # how far the air and a network server can reorder frames


class Boot(Struct, array_like=True, gc=False):
    """One life of a device. Its numbers are unwrapped."""

    name: str
    first: int
    newest: int
    started: float | None  # times of the first and newest reports, by the sender's clock
    ended: float | None
    modulus: int = 0
    gaps: list[tuple[int, int]] = []  # inclusive; msgspec copies an empty default
    last: Report | None = None  # the counters of the newest report

    def unwrapped(self, seq: int) -> int:
        for modulus in _MODULI:
            if seq < _WRAP_REACH and modulus - _WRAP_REACH <= self.newest < modulus:
                return seq + modulus
        if not self.modulus or seq >= self.modulus:
            return seq
        half = self.modulus // 2
        return self.newest + (seq - self.newest + half) % self.modulus - half

    def lacks(self, number: int) -> bool:
        return number < self.first or any(low <= number <= high for low, high in self.gaps)

    def take(self, seq: int, time: float | None) -> tuple[str, int]:
        """Note a report. Returns its kind, and by how much the count of missing ones changes."""
        if seq == self.newest + 1:
            self.newest, self.ended = seq, time
            return NEWEST, 0
        number = self.unwrapped(seq)
        if number > self.newest:
            if number != seq and not self.modulus:
                self.modulus = number - seq
            skipped = self._open_gap(self.newest + 1, number - 1)
            self.newest, self.ended = number, time
            return NEWEST, skipped
        if not self.lacks(number):
            return DUPLICATE, 0
        if number < self.first:
            skipped = self._open_gap(number + 1, self.first - 1)
            self.first = number
            return LATE, skipped
        low, high = gap = next(gap for gap in self.gaps if gap[0] <= number <= gap[1])
        self.gaps.remove(gap)
        self._open_gap(low, number - 1)
        self._open_gap(number + 1, high)
        return LATE, -1

    def _open_gap(self, low: int, high: int) -> int:
        if low <= high:
            self.gaps = sorted([*self.gaps, (low, high)])[-KEPT_GAPS:]
        return high - low + 1


def _has_restarted(boot: Boot, report: Report, is_frame: bool) -> bool:
    """Whether the counter fell back because the device restarted under the same name."""
    number = boot.unwrapped(report.seq)
    behind = boot.newest - number
    if behind <= 0:
        return False
    # A broker can repeat reports from far back, so only a later time proves their restart.
    timed = report.time is not None and boot.ended is not None
    if not ((report.time or 0) > (boot.ended or 0) if timed else is_frame):
        return False
    return behind > _REORDER_REACH or (number <= 1 < behind and not boot.lacks(number))


def _belongs_to_earlier(earlier: Boot, boot: Boot, report: Report) -> bool:
    if report.time is not None and boot.started is not None and earlier.ended is not None:
        if report.time <= earlier.ended < boot.started:
            return True
        if report.time - boot.started > 60:
            return False
    distance = abs(report.seq - earlier.newest)
    return distance <= _REORDER_REACH < report.seq - boot.newest


def find_boot(boots: list[Boot], report: Report, is_frame: bool) -> Boot | None:
    """The life that a report belongs to, or None if it begins one. ``boots`` is oldest first."""
    name = str(report.boot)
    if (
        boots
        and (boot := boots[-1]).name == name
        and report.seq == boot.newest + 1
        and (len(boots) == 1 or boots[-2].name != name)
    ):
        return boot
    namesakes = [boot for boot in boots if boot.name == name]
    if not namesakes:
        return None
    boot = namesakes.pop()
    while namesakes and _belongs_to_earlier(namesakes[-1], boot, report):
        boot = namesakes.pop()
    return None if _has_restarted(boot, report, is_frame) else boot


def begin_boot(boots: list[Boot], report: Report, trusts_time: bool) -> Boot:
    """Add a life: the present one, unless its report is older than the present one's first."""
    boot = Boot(str(report.boot), report.seq, report.seq, report.time, report.time)
    is_earlier = trusts_time and boots and (report.time or 0) < (boots[-1].started or 0)
    boots.insert(len(boots) - bool(is_earlier), boot)
    del boots[:-KEPT_BOOTS]
    return boot
