"""The hours of the day in which the controller may act by itself."""

import re
from collections.abc import Iterable
from datetime import datetime
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from twinloop_sim.errors import InputError

_SPAN = re.compile(r"\s*(\d\d?):([0-5]\d)\s*-\s*(\d\d?):([0-5]\d)\s*")
_DAY_MINUTES = 24 * 60


def minutes_of(span: str) -> tuple[int, int]:
    """The start and the end of a span, in minutes from midnight.

    >>> minutes_of("22:30-06:00")
    (1350, 360)
    """
    found = _SPAN.fullmatch(span)
    numbers = [int(each) for each in found.groups()] if found else [0] * 4
    start, end = 60 * numbers[0] + numbers[1], 60 * numbers[2] + numbers[3]
    if start == end or max(start, end) > _DAY_MINUTES:
        raise InputError(f'{span[:40]!r} is not a span of hours like "22:00-06:00"')
    return start, end


def zone_named(name: str) -> ZoneInfo:
    """Raises ``InputError`` if there is no such time zone."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError) as error:
        raise InputError(f'{name[:40]!r} is not a time zone like "Europe/Paris"') from error


def is_within(spans: Iterable[str], zone: str, now: float) -> bool:
    """Whether a moment lies in any of the spans. One may run past midnight.

    >>> is_within(["22:00-06:00"], "UTC", 0.0), is_within(["22:00-06:00"], "Asia/Tokyo", 0.0)
    (True, False)
    """
    local = datetime.fromtimestamp(now, zone_named(zone))
    minute = 60 * local.hour + local.minute
    return any(
        start <= minute < end if start < end else not end <= minute < start
        for start, end in map(minutes_of, spans)
    )
