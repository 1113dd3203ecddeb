"""The audit trail: who did what to a fleet, when and why."""

import secrets
import time
from typing import Any

from msgspec import Struct

from twinloop_streams.log.protocol import Log, Record, Topic

CONTROLLER = "controller"  # as the ``who`` of what no person did
KEPT_DAYS = 400
KEPT_ENTRIES = 50_000  # for each fleet
_END_OF_TIME_NS = 10**19  # keys count down from it, so that the newest entry comes first


class Entry(Struct, frozen=True):
    """One action. ``details`` depend on its kind."""

    time: float
    who: str
    action: str
    reason: str = ""
    rollout: int | None = None
    details: dict[str, Any] = {}


AUDIT = Topic("audit", Entry, is_table=True)


def _key_at(fleet: str, time_ns: int) -> str:
    return f"{fleet}/{_END_OF_TIME_NS - time_ns:019d}"


def audit_record(fleet: str, entry: Entry) -> Record:
    """Each has a key of its own, so that any process can write one."""
    return AUDIT.record(f"{_key_at(fleet, time.time_ns())}-{secrets.token_hex(3)}", entry)


def audit_page(log: Log, fleet: str, after: str, limit: int) -> tuple[list[Entry], str | None]:
    """Entries, newest first, and the ``after`` that gives the next page if there is one."""
    rows = log.scan(AUDIT, f"{fleet}/", f"{fleet}/{after}", limit + 1)
    following = rows[limit - 1][0].rpartition("/")[2] if len(rows) > limit else None
    return [AUDIT.decode(value) for _, value in rows[:limit]], following


def removals(log: Log, fleet: str) -> list[Record]:
    """The records that delete what is too old, or too much."""
    oldest = _key_at(fleet, time.time_ns() - KEPT_DAYS * 86_400 * 10**9)
    rows = log.scan(AUDIT, f"{fleet}/", oldest)
    if log.count(AUDIT, f"{fleet}/") - len(rows) > KEPT_ENTRIES:
        rows = log.scan(AUDIT, f"{fleet}/")[KEPT_ENTRIES:]
    return [AUDIT.record(key, None) for key, _ in rows]
