"""What an operator asks of one device: how has it done, why, and what should change?"""

import msgspec

from twinloop_services.api.views.device_index import index_of
from twinloop_services.api.views.devices import find_device
from twinloop_services.api.views.findings import (
    NO_LOSS,
    SILENT,
    counted_findings,
    estimated_findings,
)
from twinloop_services.api.views.rollouts import control_state
from twinloop_services.api.views.shape import View
from twinloop_services.controller.records import ACTIVE, ROLLOUTS
from twinloop_sim.engine.mesh import Tree
from twinloop_streams.device_stage.history import windows_in
from twinloop_streams.limits import KEPT_ROLLOUTS
from twinloop_streams.log.catalogue import DEVICE_STATE, MEMBERS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.causes import causes_of
from twinloop_streams.twin.notices import relay_notices
from twinloop_streams.twin.twin import Twin


def _route_view(twin: Twin, row: int | None) -> View | None:
    """In a mesh: a device's relays from its parent up, and the warnings about it or them."""
    if twin.tree is None or row is None:
        return None
    parents = twin.tree.parents
    relays = []
    above = parents[row]
    while above >= 0:
        relays.append(twin.members[above].name)
        above = parents[above]
    concerned = {twin.members[row].name, *relays}
    warnings = [notice for notice in relay_notices(twin) if notice.device in concerned]
    return {
        "relays": relays,
        "dependants": len(Tree(parents).below(row)),
        "warnings": msgspec.to_builtins(warnings),
    }


def _advice_view(log: Log, fleet: str, device: str) -> View | None:
    """A device's step in the rollout that is proposed or under way, if it has one."""
    last = control_state(log, fleet).rollouts
    rollout = ROLLOUTS.get(log, ring_key(fleet, last, KEPT_ROLLOUTS))
    if rollout is None or rollout.status not in ("proposed", *ACTIVE):
        return None
    step = next((step for step in rollout.steps if step.device == device), None)
    if step is None:
        return None
    return {
        "rollout": rollout.id,
        "status": rollout.status,
        "reason": rollout.reason,
        "config": step.target,
        "previous": step.previous,
        "state": step.state,
    }


def _parent_delivery_pct(log: Log, fleet: str, route: View | None) -> float | None:
    if not (route and route["relays"]):
        return None
    parent = DEVICE_STATE.get(log, f"{fleet}/{route['relays'][0]}")
    return parent.delivery_pct.predict() if parent else None


def _margin_db(twin: Twin, row: int | None) -> float | None:
    if row is None or not twin.members[row].has_known_margin:
        return None
    return float(twin.network.margins_db(twin.settings)[row])


def diagnosis_view(log: Log, definition: FleetDefinition, device: str) -> View:
    """A device's history, causes of loss, route and advice. Raises NotFoundError if unknown."""
    fleet = definition.name
    state = find_device(log, fleet, device)
    member = MEMBERS.get(log, f"{fleet}/{device}")
    twin = load_twin(log, definition)
    row = next((row for row, each in enumerate(twin.members) if each.name == device), None)
    route = _route_view(twin, row)
    causes = causes_of(member.link) if member else None
    if causes:
        findings = counted_findings(causes)
    else:
        parent_delivery_pct = _parent_delivery_pct(log, fleet, route)
        findings = estimated_findings(twin, row, state.delivery_pct.predict(), parent_delivery_pct)
    flags = next((each.flags for each in index_of(log, definition).rows if each.id == device), ())
    if "silent" in flags:
        findings = [SILENT, *(finding for finding in findings if finding != NO_LOSS)]
    return {
        "flags": flags,
        "history": [window._asdict() for window in windows_in(state.history)],
        "findings": msgspec.to_builtins(findings),
        "is_from_frames": causes is not None,
        "is_in_twin": row is not None,
        "margin_db": _margin_db(twin, row),
        "route": route,
        "advice": _advice_view(log, fleet, device),
    }
