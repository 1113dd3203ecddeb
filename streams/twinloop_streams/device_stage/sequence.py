"""Tells restart, wrap, reordering and duplicate apart, from boot and sequence numbers."""

from msgspec import Struct

from twinloop_streams.messages.device import Report

# The kinds of report.
NEWEST = "newest"
LATE = "late"
DUPLICATE = "duplicate"

# These two bound a device's state, at the cost of misjudging a report that is very late.
KEPT_BOOTS = 8
KEPT_GAPS = 64  # a report that falls in an older gap is taken for a duplicate
_MODULI = (2**16, 2**32)  # counters have 16 or 32 bits
_WRAP_REACH = 256  # how near to its top and its bottom a counter must be, to have wrapped
_PROOF_OF_LIFE = 4  # reports in a row; late ones of an ended boot seldom come so many together
_REORDER_REACH = 16  # how far the air and a network server can reorder frames
_LONGEST_DELAY_S = 60  # of a frame on its way to the server
_BOOT_OVERLAP_S = 60  # a report from later than this into a boot cannot be of the one before


class Boot(Struct, array_like=True, gc=False):
    """The reports of a device from one restart to the next. Its numbers are unwrapped."""

    name: str
    first: int
    newest: int
    started: float | None  # times of the first and newest reports, by the sender's clock
    ended: float | None
    modulus: int = 0  # of the counter, or 0 until it has wrapped
    gaps: list[tuple[int, int]] = []  # inclusive; msgspec copies an empty default
    last: Report | None = None  # the counters of the newest report
    reports_alone: int = 0  # its new ones since the last of the present boot, if that is another
    opening: tuple[float | None, int | None, int | None] | None = None  # its first counters

    def unwrapped(self, seq: int) -> int:
        """The number that a report would have if the counter never wrapped.

        >>> Boot("a", first=0, newest=65_535, started=None, ended=None).unwrapped(2)
        65538
        """
        for modulus in _MODULI:
            if seq < _WRAP_REACH and modulus - _WRAP_REACH <= self.newest < modulus:
                return seq + modulus
        if not self.modulus or seq >= self.modulus:
            return seq
        half = self.modulus // 2
        return self.newest + (seq - self.newest + half) % self.modulus - half

    def lacks(self, number: int) -> bool:
        """Whether the report with this number, which is not past the newest, has yet to arrive."""
        return number < self.first or any(low <= number <= high for low, high in self.gaps)

    def take(self, seq: int, time: float | None) -> tuple[str, int]:
        """Note a report. Returns its kind, and by how much the count of missing ones changes.

        >>> boot = Boot("a", first=1, newest=1, started=None, ended=None)
        >>> [boot.take(seq, time=None) for seq in (4, 2, 2)]
        [('newest', 2), ('late', -1), ('duplicate', 0)]
        """
        if seq == self.newest + 1:
            self.newest = seq
            self.ended = time
            return NEWEST, 0
        number = self.unwrapped(seq)
        if number > self.newest:
            if number != seq and not self.modulus:
                self.modulus = number - seq
            skipped = self._open_gap(self.newest + 1, number - 1)
            self.newest = number
            self.ended = time
            return NEWEST, skipped
        if not self.lacks(number):
            return DUPLICATE, 0
        if number < self.first:
            skipped = self._open_gap(number + 1, self.first - 1)
            self.first, self.opening = number, None
            return LATE, skipped
        self._fill_gap(number)
        return LATE, -1

    def _open_gap(self, low: int, high: int) -> int:
        """Note the reports from ``low`` to ``high`` as missing, and return how many they are."""
        if low <= high:
            self.gaps = sorted([*self.gaps, (low, high)])[-KEPT_GAPS:]
        return high - low + 1

    def _fill_gap(self, number: int) -> None:
        """Split the gap that a late report falls in."""
        low, high = next(gap for gap in self.gaps if gap[0] <= number <= gap[1])
        self.gaps.remove((low, high))
        self._open_gap(low, number - 1)
        self._open_gap(number + 1, high)


def _opening_of(report: Report) -> tuple[float | None, int | None, int | None]:
    return report.uptime_s, report.sent, report.delivered


def _has_restarted(boot: Boot, report: Report, is_frame: bool) -> bool:
    """Whether the counter fell back because the device restarted under the same name."""
    number = boot.unwrapped(report.seq)
    behind = boot.newest - number
    if behind < 0:
        return False
    if is_frame and report.time is not None and boot.ended is not None:
        # A server stamps a frame when it hears it, so an old counter at a later time is a new one.
        is_later = report.time > boot.ended + _LONGEST_DELAY_S
        is_stuck = boot.first == boot.newest == number <= 1
        is_no_retry = behind > 1 or (behind == 1 and number <= 1) or is_stuck
        if is_later and is_no_retry and (not boot.lacks(number) or number < boot.first):
            return True
    if not behind:
        return False
    if number == boot.first and boot.opening not in (None, _opening_of(report)):
        return True  # a repeat would have the same counters
    # A broker can repeat reports from far back, so only a later time proves their restart.
    if report.time is not None and boot.ended is not None:
        # Nor can a repeat be older than the first report, so then the clock has stepped back.
        is_before_start = report.time < (boot.started or 0) and not boot.lacks(number)
        may_be_new = report.time > boot.ended or is_before_start
    else:
        may_be_new = is_frame
    if not may_be_new:
        return False
    if behind > _REORDER_REACH:
        return True
    counts_from_start = number <= 1 and behind > 1
    return counts_from_start and not boot.lacks(number)


def _belongs_to_earlier(earlier: Boot, boot: Boot, report: Report) -> bool:
    """Whether a report is a late one of ``earlier``, which has the same name as ``boot``."""
    if report.time is not None and boot.started is not None and earlier.ended is not None:
        if report.time <= earlier.ended < boot.started:
            return True
        if report.time - boot.started > _BOOT_OVERLAP_S:
            return False
    is_near_earlier = abs(report.seq - earlier.newest) <= _REORDER_REACH
    is_far_ahead = report.seq - boot.newest > _REORDER_REACH
    return is_near_earlier and is_far_ahead


def find_boot(boots: list[Boot], report: Report, is_frame: bool) -> Boot | None:
    """The boot that a report belongs to, or None if it begins one.

    :param boots: oldest first
    :param is_frame: whether the report is a LoRaWAN frame
    """
    name = str(report.boot)
    if boots:  # nearly every report is the next one of the present boot
        boot = boots[-1]
        is_next = boot.name == name and report.seq == boot.newest + 1
        if is_next and (len(boots) == 1 or boots[-2].name != name):
            return boot
    namesakes = [boot for boot in boots if boot.name == name]
    if not namesakes:
        return None
    boot = namesakes.pop()
    while namesakes and _belongs_to_earlier(namesakes[-1], boot, report):
        boot = namesakes.pop()
    return None if _has_restarted(boot, report, is_frame) else boot


def outlives_present(boots: list[Boot], boot: Boot) -> bool:
    """Note a new report of a boot that was taken for an earlier one, and say if it is the present.

    After a restart a clock may step back. The new boot then goes on while the other is silent.
    """
    boot.reports_alone += 1
    if boot.reports_alone < _PROOF_OF_LIFE:
        return False
    boots.remove(boot)
    boots.append(boot)
    return True


def begin_boot(boots: list[Boot], report: Report, trusts_time: bool) -> Boot:
    """Add the boot that a report begins, and return it.

    It becomes the present boot, unless its report is older than the present one's first.

    :param trusts_time: whether the device's clock is good enough to order boots by
    """
    boot = Boot(str(report.boot), report.seq, report.seq, report.time, report.time)
    boot.opening = _opening_of(report)
    is_earlier = trusts_time and boots and (report.time or 0) < (boots[-1].started or 0)
    if is_earlier:
        boots.insert(-1, boot)
    else:
        boots.append(boot)
    del boots[:-KEPT_BOOTS]
    return boot
