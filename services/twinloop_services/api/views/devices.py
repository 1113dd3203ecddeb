"""Devices as they are stored, alone or in order of name."""

from collections.abc import Sequence

import msgspec

from twinloop_services.api.views.shape import View
from twinloop_services.controller.records import (
    DESIRED,
)
from twinloop_sim.errors import NotFoundError
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS, MEMBERS
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Command
from twinloop_streams.twin.calibration import FleetDefinition, Member
from twinloop_streams.twin.causes import causes_of
from twinloop_streams.twin.inferred import scenario_of
from twinloop_streams.twin.notices import Known, device_notices
from twinloop_streams.twin.obstacles import obstacle_of

_MEMBERS_FOR_A_SCENARIO = 20  # enough to tell the technology of a fleet that has none


def find_device(log: Log, fleet: str, device: str) -> DeviceState:
    """The state of the named device. Raises NotFoundError if there is none."""
    if state := DEVICE_STATE.get(log, f"{fleet}/{device}"):
        return state
    raise NotFoundError(f"fleet {fleet!r} has no device {device[:128]!r}")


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


def scenario_in_brief(log: Log, definition: FleetDefinition) -> Scenario:
    """A fleet's scenario, as far as a few of its devices show it."""
    some_members = list(MEMBERS.values(log, f"{definition.name}/", "", _MEMBERS_FOR_A_SCENARIO))
    return scenario_of(definition, some_members)


def known_of(log: Log, fleet: str) -> Known:
    """What the warnings of a fleet's devices need to know of the fleet."""
    definition = FLEETS.get(log, fleet) or FleetDefinition(fleet)
    return Known(definition.abilities, scenario_in_brief(log, definition).parameters.keys())


def _device_views(log: Log, fleet: str, states: Sequence[DeviceState]) -> list[View]:
    """They take few queries, because during a search each waits for the interpreter's lock."""
    known = known_of(log, fleet)
    keys = [f"{fleet}/{state.device}" for state in states]
    members, commands = MEMBERS.get_many(log, keys), DESIRED.get_many(log, keys)
    return [
        _device_view(state, members.get(key), commands.get(key), known)
        for key, state in zip(keys, states, strict=True)
    ]


def _device_view(
    state: DeviceState, member: Member | None, command: Command | None, known: Known
) -> View:
    """A device's counts, its reported and desired configuration, and the quality of its link."""
    profile = state.profile
    totals = state.totals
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
    # One more than is shown tells whether there is a next page.
    states = list(DEVICE_STATE.values(log, f"{fleet}/", f"{fleet}/{after}", limit + 1))
    return {
        "devices": _device_views(log, fleet, states[:limit]),
        "total": log.count(DEVICE_STATE, f"{fleet}/"),
        "next": states[limit - 1].device if len(states) > limit else None,
    }


def one_device_view(log: Log, fleet: str, device: str) -> View:
    """The view of the named device. Raises NotFoundError if there is none."""
    return _device_views(log, fleet, [find_device(log, fleet, device)])[0]
