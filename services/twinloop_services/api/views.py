"""What the log holds, in the shapes that the API answers with."""

from itertools import islice
from typing import Any

import msgspec
import numpy as np

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.records import (
    CONTROL_STATE,
    DECISIONS,
    DESIRED,
    JOBS,
    ROLLOUTS,
    ControlState,
    Rollout,
)
from twinloop_services.controller.triggers import find_distrust
from twinloop_services.controller.view import FleetView
from twinloop_sim.errors import NotFoundError
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.limits import KEPT_DECISIONS, KEPT_ROLLOUTS
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, MEMBERS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.causes import causes_of, fleet_causes, name_outages
from twinloop_streams.twin.explanations import describe_rivals
from twinloop_streams.twin.fleet_network import is_surveyed
from twinloop_streams.twin.inferred import region_heard, scenario_of
from twinloop_streams.twin.notices import Known, device_notices, fleet_notices
from twinloop_streams.twin.obstacles import obstacle_of
from twinloop_streams.twin.twin import Twin

View = dict[str, Any]

_MEMBERS_FOR_A_SCENARIO = 20  # enough to tell the technology of a fleet that has none
MAX_WARNINGS = 300  # bounds the size of a fleet's view; each device's view shows its own

_ROLLOUT_FIELDS = (  # those that are shown as they are stored
    "id",
    "status",
    "change",
    "reason",
    "outcome",
    "outcome_code",
    "created",
    "started",
    "ended",
    "version",
    "before",
    "predicted",
    "wave",
    "is_probe",
    "is_catch_up",
)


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


def _control_state(log: Log, fleet: str) -> ControlState:
    return CONTROL_STATE.get(log, fleet) or ControlState()


def fleet_view(log: Log, definition: FleetDefinition) -> View:
    """A fleet as it is now: its control, its last window and its calibration."""
    name = definition.name
    fleet = FleetView(log, definition, now=0.0)  # nothing shown here depends on the time
    twin = fleet.twin
    calibration = twin.calibration
    distrust = find_distrust(fleet)
    state = _control_state(log, name)
    latest = load_windows(log, name, calibration.version, calibration.version)
    window = window_view(latest[0]) if latest else {}
    return {
        "name": name,
        "technology": twin.scenario.technology,
        "devices": log.count(DEVICE_STATE, f"{name}/"),
        "region": twin.scenario.lorawan.region if region_heard(twin.members) else None,
        "goals": [str(goal) for goal in goals_of(twin.scenario)],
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


def _link_view(link: Link) -> View:
    """A link that was learned from frames, with the gateway that hears most of them first."""
    shape = link.shape
    return {
        "gateways": [
            {"id": each.name, "heard_pct": 100 * each.share, "snr_db": each.snr_db}
            for each in sorted(link.gateways, key=lambda each: -each.share)
        ],
        "fading_db": shape and shape.fading_db,
        "wander_db": shape and shape.wander_db,
        "bad_channels_hz": sorted(shape.bad_channels_hz + shape.dead_channels_hz) if shape else [],
    }


def _known_of(log: Log, fleet: str) -> Known:
    definition = FLEETS.get(log, fleet) or FleetDefinition(fleet)
    some_members = list(MEMBERS.values(log, f"{fleet}/", "", _MEMBERS_FOR_A_SCENARIO))
    return Known(definition.abilities, scenario_of(definition, some_members).parameters.keys())


def device_view(log: Log, state: DeviceState, known: Known) -> View:
    """A device's counts, its reported and desired configuration, and the quality of its link."""
    key = f"{state.fleet}/{state.device}"
    profile = state.profile
    totals = state.totals
    member = MEMBERS.get(log, key)
    command = DESIRED.get(log, key)
    flags = [
        *state.flags,
        *(f"implausible_{field}" for field in (member.nonsense if member else ())),
    ]
    if profile.config.keys() - known.parameters:
        flags.append("unknown_setting")
    desired = None
    if command:
        desired = {"version": command.version, "config": profile.config | command.config}
    return {
        "id": state.device,
        "name": state.name,
        "battery_pct": state.battery_pct,
        "not_steerable": obstacle_of(profile, known.abilities),
        "downlink_problem": state.downlink_problem,
        "last_seen": state.last_seen,
        "totals": {"reports": totals.reports, "sent": totals.sent, "delivered": totals.delivered},
        "missed": totals.missed,
        "duplicates": totals.duplicates,
        "restarts": totals.restarts,
        "flags": flags,
        "simulated": profile.simulated,
        "reported": {"version": profile.config_version, "config": profile.config},
        "desired": desired,
        "position_m": profile.position_m,
        "delivery_pct": state.delivery_pct.predict(),
        "power_mw": state.power_mw,
        "rssi_dbm": state.rssi.predict(),
        "snr_db": state.snr.predict(),
        "loss_db": member and member.loss_db,
        "causes": msgspec.to_builtins(member and causes_of(member.link)),
        "link": _link_view(member.link) if member and member.link else None,
        "warnings": msgspec.to_builtins(device_notices(member, known) if member else []),
    }


def devices_view(log: Log, fleet: str, after: str, limit: int) -> View:
    """A page of a fleet's devices, in order of name.

    :param after: the last device of the previous page, or empty for the first page
    """
    known = _known_of(log, fleet)
    # One more than is shown tells whether there is a next page.
    states = list(DEVICE_STATE.values(log, f"{fleet}/", f"{fleet}/{after}", limit + 1))
    return {
        "devices": [device_view(log, state, known) for state in states[:limit]],
        "total": log.count(DEVICE_STATE, f"{fleet}/"),
        "next": states[limit - 1].device if len(states) > limit else None,
    }


def map_view(log: Log, definition: FleetDefinition) -> View:
    """The positions of a fleet's devices and gateways, with each device's link margin."""
    twin = load_twin(log, definition)
    positions_m = twin.network.devices_m[:, :2].round(1).tolist()
    margins_db = twin.network.margins_db(twin.settings).round(1).tolist()
    devices = [
        {
            "id": member.name,
            "position_m": position_m,
            "margin_db": margin_db if member.has_known_margin else None,
            "delivery_pct": member.summary.latest.get("delivery_pct"),
        }
        for member, position_m, margin_db in zip(
            twin.members, positions_m, margins_db, strict=False
        )
    ]
    return {
        "devices": devices,
        "gateways_m": twin.network.gateways_m[:, :2].tolist(),
        "is_surveyed": is_surveyed(twin.scenario, twin.members),
        "origin_deg": twin.scenario.origin_deg or definition.origin,
    }


def one_device_view(log: Log, fleet: str, device: str) -> View:
    """The view of the named device. Raises NotFoundError if there is none."""
    if state := DEVICE_STATE.get(log, f"{fleet}/{device}"):
        return device_view(log, state, _known_of(log, fleet))
    raise NotFoundError(f"fleet {fleet!r} has no device {device[:128]!r}")


def find_rollout(log: Log, fleet: str, number: int) -> Rollout:
    """The rollout with this number. Raises NotFoundError if there is none, or it is not kept."""
    rollout = ROLLOUTS.get(log, ring_key(fleet, number, KEPT_ROLLOUTS))
    if rollout is None or rollout.id != number:
        raise NotFoundError(f"fleet {fleet!r} has no rollout {number}")
    return rollout


def rollout_view(rollout: Rollout, *, with_devices: bool = False) -> View:
    """A rollout's change, progress and outcome.

    :param with_devices: also list each device's step
    """
    view = {field: getattr(rollout, field) for field in _ROLLOUT_FIELDS}
    view["waves"] = msgspec.to_builtins(rollout.waves)
    view["devices"] = len(rollout.steps)
    if with_devices:
        view["steps"] = [
            {
                "device": step.device,
                "config": step.target,
                "previous": step.previous,
                "state": step.state,
            }
            for step in rollout.steps
        ]
    return view


def _newest(log: Log, topic: Any, fleet: str, last: int, kept: int, limit: int) -> list[Any]:
    """Up to ``limit`` of a fleet's numbered items, newest first.

    :param last: the number of the newest item; the first has number 1
    :param kept: how many items the topic keeps for each fleet
    """
    count = min(limit, kept, last)
    numbers = range(last, last - count, -1)
    items = (topic.get(log, ring_key(fleet, number, kept)) for number in numbers)
    return [item for item in items if item]


def rollouts_view(log: Log, fleet: str, limit: int) -> list[View]:
    """A fleet's latest rollouts, newest first."""
    last = _control_state(log, fleet).rollouts
    rollouts = _newest(log, ROLLOUTS, fleet, last, KEPT_ROLLOUTS, limit)
    return [rollout_view(rollout) for rollout in rollouts]


def decisions_view(log: Log, fleet: str, limit: int) -> list[View]:
    """The controller's latest decisions about a fleet, newest first."""
    last = _control_state(log, fleet).decisions
    return msgspec.to_builtins(_newest(log, DECISIONS, fleet, last, KEPT_DECISIONS, limit))


def job_view(log: Log, fleet: str, name: str) -> View:
    """The state of a request to the controller. Raises NotFoundError if there is none."""
    if job := JOBS.get(log, f"{fleet}/{name}"):
        return msgspec.to_builtins(job)
    raise NotFoundError(f"fleet {fleet!r} has no job {name[:64]!r}")
