"""Routes that show fleets and their devices."""

from typing import Annotated

from fastapi import APIRouter, Query

from twinloop_services.api import views
from twinloop_services.api.context import Fleet, TheLog
from twinloop_services.api.views import View
from twinloop_services.api.views.device_list import MAX_PAGE, Selection
from twinloop_streams.limits import KEPT_WINDOWS
from twinloop_streams.log.catalogue import CALIBRATION, FLEETS

router = APIRouter(prefix="/v1/fleets", tags=["fleets"])


@router.get("")
def list_fleets(log: TheLog) -> View:
    """Every fleet that is configured or has reported."""
    return {"fleets": [views.fleet_view(log, definition) for definition in FLEETS.values(log)]}


@router.get("/{fleet}")
def show_fleet(log: TheLog, fleet: Fleet) -> View:
    """The last window's observed and predicted KPIs, the fidelity and the calibration."""
    return views.fleet_view(log, fleet)


@router.get("/{fleet}/windows")
def list_windows(
    log: TheLog, fleet: Fleet, limit: Annotated[int, Query(ge=1, le=KEPT_WINDOWS)] = 100
) -> View:
    """The latest windows, oldest first, each with what was predicted before it was learned."""
    calibration = CALIBRATION.get(log, fleet.name)
    version = calibration.version if calibration else 0
    return {"windows": views.windows_view(log, fleet, version, limit)}


@router.get("/{fleet}/map")
def show_map(log: TheLog, fleet: Fleet) -> View:
    """Where the twin has each device, and by how much its signal clears what can be received."""
    return views.map_view(log, fleet)


@router.get("/{fleet}/devices")
def list_devices(
    log: TheLog,
    fleet: Fleet,
    after: str = "",
    limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 100,
) -> View:
    """A page of devices in order of name. Pass `next` as `after` for the following page."""
    return views.devices_view(log, fleet.name, after, limit)


@router.get("/{fleet}/device-list")
def search_devices(log: TheLog, fleet: Fleet, selection: Annotated[Selection, Query()]) -> View:
    """A page of devices with their flags, the worst first. It is `age_s` seconds old."""
    return views.device_list_view(log, fleet, selection)


@router.get("/{fleet}/devices/{device}/diagnosis")
def diagnose_device(log: TheLog, fleet: Fleet, device: str) -> View:
    """A device's latest windows, why it loses packets, its route, and its step in a rollout."""
    return views.diagnosis_view(log, fleet, device)


@router.get("/{fleet}/devices/{device}")
def show_device(log: TheLog, fleet: Fleet, device: str) -> View:
    """Desired and reported configuration, totals over all boots, and link quality."""
    return views.one_device_view(log, fleet.name, device)
