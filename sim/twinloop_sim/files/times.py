"""The one reader for dates and times."""

import re
from datetime import UTC, datetime

from twinloop_sim.errors import InputError

# A larger number is taken as milliseconds: as seconds it would be past the year 5000, and as
# milliseconds it is past 1973.
_MOST_SECONDS = 1e11


def _loosely_written(stamp: str) -> datetime:
    text = stamp.strip().upper().removesuffix(" UTC")
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", text)  # 2026/01/31 becomes 2026-01-31
    try:
        return datetime.fromisoformat(text)
    except ValueError as error:  # the order of day and month in other forms cannot be known
        raise InputError(
            f"the time {stamp[:40]!r} is not written like 2026-01-31 14:05:00"
        ) from error


def parse_time(stamp: str | float) -> float:
    """Turn a time stamp into seconds since 1970.

    :param stamp: A date with the year first, which is in UTC unless it says otherwise; or a number
        of seconds or milliseconds since 1970.

    >>> parse_time("2026/01/31 14:05:00"), parse_time(1_769_868_300_000)
    (1769868300.0, 1769868300.0)
    """
    if not isinstance(stamp, str):
        return float(stamp / 1e3 if stamp > _MOST_SECONDS else stamp)
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        moment = _loosely_written(stamp)
    if not moment.tzinfo:
        moment = moment.replace(tzinfo=UTC)
    return moment.timestamp()
