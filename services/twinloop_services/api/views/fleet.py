"""A fleet as a whole: its windows, its goals and what its twin has learned."""

from itertools import islice

import msgspec
import numpy as np

from twinloop_services.api.views.goals import goals_view
from twinloop_services.api.views.rollouts import control_state
from twinloop_services.api.views.shape import View
from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.triggers import find_distrust
from twinloop_services.controller.view import FleetView
from twinloop_sim.errors import NotFoundError
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.causes import fleet_causes, name_outages
from twinloop_streams.twin.explanations import describe_rivals
from twinloop_streams.twin.inferred import region_heard
from twinloop_streams.twin.notices import fleet_notices
from twinloop_streams.twin.twin import Twin

MAX_WARNINGS = 300  # bounds the size of a fleet's view; each device's view shows its own


def find_fleet(log: Log, name: str) -> FleetDefinition:
    """The definition of the named fleet. Raises NotFoundError if there is none."""
    if definition := FLEETS.get(log, name):
        return definition
    raise NotFoundError(f"there is no fleet {name[:128]!r}")


def _links_view(twin: Twin) -> View:
    """How the learned links depart from the scenario's path loss."""
    learned_db = np.array([member.loss_db for member in twin.members], dtype=float)
    if np.isnan(learned_db).all():
        return {"excess_loss_db": 0.0, "shadowing_db": 0.0}
    excess_db = learned_db - twin.nominal.loss_db.min(axis=1)
    return {
        "excess_loss_db": float(np.nanmean(excess_db)),
        "shadowing_db": float(np.nanstd(excess_db)),
    }


def window_view(window: Window) -> View:
    """A window, with its cohorts reduced to the devices on each version of the configuration."""
    cohorts = {cohort.config_version: cohort.devices for cohort in window.cohorts}
    return msgspec.to_builtins(window) | {"cohorts": cohorts}


def _calibration_view(twin: Twin) -> View:
    """What the twin has learned."""
    calibration = twin.calibration
    return {
        "version": calibration.version,
        "time": calibration.time or None,
        "currents_ma": twin.currents_by_state(),
        "fading_db": calibration.fading.predict(),
        "links": _links_view(twin.real_part),
        "interference": vars(twin.interference()),
        "explanations": msgspec.to_builtins(describe_rivals(twin)),
        "transit_ms": calibration.transit_ms,
        "drifts": calibration.drifts,
        "fault": calibration.fault,
    }


def fleet_view(log: Log, definition: FleetDefinition) -> View:
    """A fleet as it is now: its control, its last window and its calibration."""
    name = definition.name
    fleet = FleetView(log, definition, now=0.0)  # nothing shown here depends on the time
    twin = fleet.twin
    calibration = twin.calibration
    distrust = find_distrust(fleet)
    state = control_state(log, name)
    latest = load_windows(log, name, calibration.version, calibration.version)
    window = window_view(latest[0]) if latest else {}
    return {
        "name": name,
        "technology": twin.scenario.technology,
        "devices": log.count(DEVICE_STATE, f"{name}/"),
        "region": twin.scenario.lorawan.region if region_heard(twin.members) else None,
        "goals": [str(goal) for goal in goals_of(twin.scenario)],
        "goal_status": goals_view(fleet, state),
        "sampled": len(twin.members) if twin.sample else None,
        "is_mesh": twin.network.mesh is not None,
        "mode": definition.control.get("mode", "advise"),
        "abilities": msgspec.structs.asdict(definition.abilities),
        "paused": msgspec.to_builtins(fleet.pause),
        "holding": state.holding,
        "hold_kind": state.hold_kind,
        "distrust": distrust and distrust.reason,
        "parameters": {key: each.values for key, each in twin.scenario.parameters.items()},
        **{key: window.get(key) for key in ("observed", "predicted", "intervals", "uncalibrated")},
        "fidelity": msgspec.to_builtins(calibration.fidelity),
        "causes": msgspec.to_builtins(fleet_causes(twin.members)),
        "outages": msgspec.to_builtins(name_outages(calibration.outages)),
        "warnings": msgspec.to_builtins(list(islice(fleet_notices(twin), MAX_WARNINGS))),
        "calibration": _calibration_view(twin),
    }


def windows_view(log: Log, definition: FleetDefinition, version: int, limit: int) -> list[View]:
    """A fleet's latest windows, oldest first.

    :param version: the calibration's version, which is the number of the last window
    """
    windows = load_windows(log, definition.name, version - limit + 1, version)
    return [window_view(window) for window in windows]
