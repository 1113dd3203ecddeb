"""Numbers, settings and the twin's findings, as the report's sentences need them."""

from collections.abc import Sequence
from itertools import islice

from twinloop_services.replay.replay import FleetVerdict, Replayed
from twinloop_services.replay.report.blocks import MOST_FLEETS
from twinloop_sim.kpis import format_number


def counted(count: int, noun: str) -> str:
    """A count with its noun.

    >>> counted(1, "device"), counted(1200, "device")
    ('1 device', '1,200 devices')
    """
    return f"{count:,} {noun}{'s' * (count != 1)}"


def percent(value: float | None) -> str:
    return "not known" if value is None else f"{format_number(value)}%"


def sentence(clause: str) -> str:
    """Give a clause a capital and a full stop.

    >>> sentence("the server's ADR sets its power")
    "The server's ADR sets its power."
    """
    return f"{clause[:1].upper()}{clause[1:].removesuffix('.')}."


def some_of(names: Sequence[str], most: int) -> str:
    """The first names, and how many follow.

    >>> some_of(["a", "b", "c"], 2)
    'a, b and 1 more'
    """
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def left_out(count: int, most: int, noun: str) -> str:
    """The note under a table that shows only its first rows, or nothing if it shows all."""
    if count <= most:
        return ""
    return f"These are the first {most} of {counted(count, noun)}; replay --json gives all."


def shown_fleets(result: Replayed) -> list[tuple[str, FleetVerdict]]:
    """The fleets that the report has room for, the largest first."""
    return list(islice(result.fleets.items(), MOST_FLEETS))


def fleet_heading(result: Replayed, fleet: str) -> str:
    """A heading is needed only to tell several fleets apart."""
    return f"Fleet {fleet}" if len(result.fleets) > 1 else ""


def of_largest(result: Replayed, clause: str) -> str:
    """A sentence about the largest fleet, which names it if there are others."""
    if len(result.fleets) == 1:
        return sentence(clause)
    return sentence(f"in the largest fleet, {next(iter(result.fleets))}, {clause}")


def device_label(result: Replayed, fleet: str, device: str) -> str:
    return f"{fleet}/{device}" if len(result.fleets) > 1 else device
