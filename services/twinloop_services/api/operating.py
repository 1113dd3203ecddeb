"""Routes that stop a fleet, retire a device, and tell who did what. They need no controller."""

import time
from typing import Annotated

import msgspec
from fastapi import APIRouter, Query

from twinloop_services.api import views
from twinloop_services.api.context import Fleet, TheLog, Who
from twinloop_services.api.control import NO_REASON, Why
from twinloop_services.api.views import View
from twinloop_services.controller.audit import Entry, audit_page, audit_record
from twinloop_services.controller.pauses import ALL_FLEETS, PAUSES, pause_of, set_pause
from twinloop_services.controller.records import DESIRED
from twinloop_streams.log.catalogue import DEVICE_STATE, MEMBERS, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Telemetry

_RETIRING_S = 3.0  # for which the answer waits for the stages
_POLL_S = 0.02

router = APIRouter(prefix="/v1", tags=["operating"])


def _switch(log: Log, scope: str, action: str, who: str, why: Why) -> View:
    details = {"all_fleets": True} if scope == ALL_FLEETS else {}
    set_pause(log, scope, Entry(time.time(), who, action, why.reason, details=details))
    pause = PAUSES.get(log, scope) if scope == ALL_FLEETS else pause_of(log, scope)
    return {"paused": msgspec.to_builtins(pause)}


@router.post("/pause")
def pause_all(log: TheLog, who: Who, why: Why = NO_REASON) -> View:
    """Pause every fleet, and any that comes later."""
    return _switch(log, ALL_FLEETS, "pause", who, why)


@router.post("/resume")
def resume_all(log: TheLog, who: Who, why: Why = NO_REASON) -> View:
    """End the pause of all fleets. One that was paused by itself stays so."""
    return _switch(log, ALL_FLEETS, "resume", who, why)


@router.post("/fleets/{fleet}/pause")
def pause(log: TheLog, fleet: Fleet, who: Who, why: Why = NO_REASON) -> View:
    """No change is sent or confirmed until it is resumed. Trials still lapse, or are undone."""
    return _switch(log, fleet.name, "pause", who, why)


@router.post("/fleets/{fleet}/resume")
def resume(log: TheLog, fleet: Fleet, who: Who, why: Why = NO_REASON) -> View:
    """The answer's `paused` shows whether a pause of all fleets still holds."""
    return _switch(log, fleet.name, "resume", who, why)


@router.get("/fleets/{fleet}/audit")
def list_audit(
    log: TheLog, fleet: Fleet, after: str = "", limit: Annotated[int, Query(ge=1, le=1_000)] = 100
) -> View:
    """Who did what, when and why, newest first. Pass `next` as `after` for the following page."""
    entries, following = audit_page(log, fleet.name, after, limit)
    return {"audit": msgspec.to_builtins(entries), "next": following}


@router.delete("/fleets/{fleet}/devices/{device}")
def retire_device(log: TheLog, fleet: Fleet, device: str, who: Who) -> View:
    """Forget a device and what was learned of it. If it reports again, it is a new one."""
    views.one_device_view(log, fleet.name, device)  # raises if there is none
    key, now = f"{fleet.name}/{device}", time.time()
    log.append(
        [
            TELEMETRY.record(key, Telemetry(fleet.name, device, now, is_retired=True)),
            DESIRED.record(key, None),
            audit_record(fleet.name, Entry(now, who, "retire", details={"devices": [device]})),
        ]
    )
    deadline = time.monotonic() + _RETIRING_S
    while (log.get(DEVICE_STATE, key) or log.get(MEMBERS, key)) and time.monotonic() < deadline:
        time.sleep(_POLL_S)
    return {"retired": device}
