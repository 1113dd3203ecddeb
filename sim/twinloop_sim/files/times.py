"""The one reader for dates and times."""

import re
from datetime import UTC, datetime

from twinloop_sim.errors import InputError


def parse_time(stamp: str | float) -> float:
    """A date with the year first (UTC unless it says), or seconds or milliseconds since 1970."""
    if not isinstance(stamp, str):
        return float(stamp / 1e3 if stamp > 1e11 else stamp)
    text = re.sub(r"^(\d{4})[/.](\d\d)[/.]", r"\1-\2-", stamp.strip().upper()).removesuffix(" UTC")
    try:
        moment = datetime.fromisoformat(text)
    except ValueError as error:  # the order of day and month in other forms cannot be known
        raise InputError(
            f"the time {stamp[:40]!r} is not written like 2026-01-31 14:05:00"
        ) from error
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
