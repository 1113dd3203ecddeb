"""A boot and a sequence number for the reports of a device that gives neither."""

import zlib

import msgspec
from msgspec import structs

from twinloop_streams.device_stage.evidence import counters_fell
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.messages.device import Report

_KEPT_CHECKSUMS = 64  # a repeat of an older report cannot be told from a restart or a late one
_PROVEN_BOOT = 4  # reports; if a shorter boot's first comes again, a broker has repeated it


def _has_restarted(state: DeviceState, report: Report, last: Report, received: float) -> bool:
    """For a report whose counters have fallen. Otherwise it is a repeat, or a late one."""
    ended = state.boots[-1].ended
    if report.time is not None and ended is not None and report.time > ended:
        return True
    if (checksum := _checksum(report)) in state.checksums:
        is_first_again = checksum == state.checksums[0] and report.time is None
        return is_first_again and len(state.checksums) >= _PROVEN_BOOT
    if report.uptime_s is not None and last.uptime_s is not None:
        return report.uptime_s <= max(received - state.last_seen, last.uptime_s / 2)
    return True


def _checksum(report: Report) -> int:
    return zlib.crc32(msgspec.json.encode(report))


def numbered(state: DeviceState, report: Report, received: float) -> Report | None:
    """The report as the next of the present boot or the first of a new one; None if it is old.

    :param report: its ``boot`` may be a device's own, and is otherwise empty
    """
    boot = state.boots[-1] if state.boots else None
    checksum = _checksum(report)
    is_new_boot = boot is None or not boot.name.startswith(f"{report.boot}#")
    if boot and boot.last and not is_new_boot:
        has_counters = report.uptime_s is not None or report.sent is not None
        if counters_fell(report, boot.last):
            is_new_boot = _has_restarted(state, report, boot.last, received)
            if not is_new_boot:
                return None
        elif has_counters and checksum in state.checksums:
            return None
    if boot is None or is_new_boot:
        state.checksums = [checksum]
        return structs.replace(report, boot=f"{report.boot}#{state.totals.reports}", seq=1)
    first, later = state.checksums[:1], state.checksums[1:]
    state.checksums = [*first, *later[-_KEPT_CHECKSUMS:], checksum]
    return structs.replace(report, boot=boot.name, seq=boot.newest + 1)
