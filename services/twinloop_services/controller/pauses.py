"""The stop switch. It is stored apart from the controller's state, so it works without one."""

from msgspec import Struct

from twinloop_services.controller.audit import Entry, audit_record
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log, Topic

ALL_FLEETS = "#"  # no fleet can have this name


class Pause(Struct, frozen=True):
    """Who stopped a fleet, when and why."""

    by: str
    time: float
    reason: str
    is_for_all: bool = False


PAUSES = Topic("pauses", Pause, is_table=True)


def pause_of(log: Log, fleet: str) -> Pause | None:
    """The pause that holds for a fleet: its own, or that of all."""
    return PAUSES.get(log, fleet) or PAUSES.get(log, ALL_FLEETS)


def set_pause(log: Log, scope: str, entry: Entry) -> None:
    """Pause or resume, as the entry's action says. To resume all leaves each fleet's own pause.

    :param scope: a fleet, or ``ALL_FLEETS``
    """
    is_for_all = scope == ALL_FLEETS
    pause = Pause(entry.who, entry.time, entry.reason, is_for_all)
    fleets = [each.name for each in FLEETS.values(log)] if is_for_all else [scope]
    switch = PAUSES.record(scope, pause if entry.action == "pause" else None)
    log.append([switch, *(audit_record(fleet, entry) for fleet in fleets)])
