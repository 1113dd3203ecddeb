"""Rollouts in a mesh: leaves go first, and a relay is judged by all that it passes on."""

import math
from collections.abc import Sequence

from twinloop_services.controller.checks import SIGMAS
from twinloop_services.controller.records import IN_FORCE, Dependant, Rollout, Step
from twinloop_services.controller.view import FleetView
from twinloop_sim.engine.mesh import Tree
from twinloop_sim.engine.network import Settings
from twinloop_sim.errors import ConflictError
from twinloop_streams.twin.mesh_questions import cut_off_by, listed
from twinloop_streams.twin.twin import Twin

# The shares of what was expected, below which one device or a whole subtree has been harmed.
# One device gives few packets, and so gets more room.
_LEAST_DEVICE_SHARE = 0.5
_LEAST_SUBTREE_SHARE = 0.8


def _tree_of(twin: Twin) -> Tree | None:
    if twin.network.mesh is None or not twin.members:
        return None
    return twin.network.routes(twin.settings, keeps_parents=True).tree


def heights(twin: Twin) -> dict[str, int]:
    """How many hops lie below each relay."""
    if (tree := _tree_of(twin)) is None:
        return {}
    pairs = zip(twin.members, tree.heights.tolist(), strict=True)
    return {member.name: height for member, height in pairs if height}


def require_routes_kept(twin: Twin, settings: Settings) -> None:
    """Raise ``ConflictError`` if a change is predicted to cut any device off."""
    if names := cut_off_by(twin, settings):
        raise ConflictError(f"this change is predicted to cut devices off: {listed(names)}")


def note_dependants(rollout: Rollout, view: FleetView) -> None:
    """Record how the relayed devices do before the change, and who relays for each."""
    if (tree := _tree_of(view.twin)) is None:
        return
    members = view.twin.members
    for member, parent in zip(members, tree.parents.tolist(), strict=True):
        if parent >= 0:
            is_heard = member.name not in view.silent and not member.nonsense
            usual_pct = view.device(member.name).delivery_pct.predict() if is_heard else None
            rollout.dependants[member.name] = Dependant(members[parent].name, usual_pct)


def watch_dependants(rollout: Rollout, view: FleetView) -> None:
    """Mark where the evidence of the present wave begins."""
    for name, dependant in rollout.dependants.items():
        dependant.watched_from = view.device(name).totals


def _subtrees(rollout: Rollout, steps: Sequence[Step]) -> dict[str, list[str]]:
    """For each relay that has changed, the devices that sent through it before the rollout."""
    changed = {step.device for step in steps if step.state in IN_FORCE}
    subtrees: dict[str, list[str]] = {}
    for name in rollout.dependants:
        above = name
        while above in rollout.dependants:
            above = rollout.dependants[above].parent
            if above in changed:
                subtrees.setdefault(above, []).append(name)
    return subtrees


def _falls_short(delivered: float, least: float, sent: float) -> bool:
    return delivered < least - SIGMAS * math.sqrt(least * (1 - least / sent))


def judge_subtrees(
    rollout: Rollout, steps: Sequence[Step], view: FleetView
) -> tuple[str | None, str | None]:
    """Describe a changed relay whose subtree does badly, and one with a device that is unheard."""
    expectation = rollout.waves[rollout.wave].expected.get("changed")
    predicted_share = 1.0
    if expectation and expectation.before["delivery_pct"]:
        predicted_pct = expectation.predicted["delivery_pct"] or 0.0
        predicted_share = min(predicted_pct / expectation.before["delivery_pct"], 1.0)
    unheard = None
    by_size = sorted(_subtrees(rollout, steps).items(), key=lambda item: len(item[1]))
    for relay, names in by_size:  # the lowest relay that explains a loss is the one named
        all_sent = all_delivered = all_expected = 0.0
        for name in names:
            dependant = rollout.dependants[name]
            if dependant.watched_from is None or not dependant.usual_delivery_pct:
                continue
            now = view.device(name).totals
            if not (sent := now.sent - dependant.watched_from.sent):
                unheard = unheard or f"{name}, which sends through {relay}, has not been heard"
                continue
            delivered = now.delivered - dependant.watched_from.delivered
            expected = sent * predicted_share * dependant.usual_delivery_pct / 100
            if _falls_short(delivered, _LEAST_DEVICE_SHARE * expected, sent):
                return f"{name}, which sends through {relay}, delivered {delivered} of {sent}", None
            all_sent += sent
            all_delivered += delivered
            all_expected += expected
        if all_sent and _falls_short(all_delivered, _LEAST_SUBTREE_SHARE * all_expected, all_sent):
            counts = f"{all_delivered:.0f} of {all_sent:.0f} packets, not {all_expected:.0f}"
            return f"the devices that send through {relay} delivered {counts}", None
    return None, unheard
