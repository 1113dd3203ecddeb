"""Feeds one window to the learners of a mesh's links."""

from collections.abc import Sequence

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.mesh import Routes, Tree
from twinloop_sim.engine.outcome import Outcome
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.learners.hops.evidence import Hop, Setting, Sums
from twinloop_streams.learners.hops.inference import Radio, chances, draw_links
from twinloop_streams.learners.hops.sensing import next_sensing_db
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.fleet_network import is_surveyed
from twinloop_streams.twin.mesh_network import loss_by_place_db
from twinloop_streams.twin.reported_tree import parent_names
from twinloop_streams.twin.twin import Twin

_KEPT_PARENTS = 3  # devices often go back to a parent that they have left
_USUAL_MARGIN_DB = 12.0  # of a link that routing has chosen, where places say nothing
_MARGINS_BY_PLACE_DB = (3.0, 25.0)  # routing would not have chosen a weaker link
# Relays whose transmissions come to less than this share of their load count only their own.
_LEAST_COUNTED_SHARE = 0.8
_CLEAR_OF_FLOOR_DB = 6.0  # the levels of a link nearer to the floor hide some of their spread

Columns = dict[str, Floats]  # fields of ``Sums``, with a row for each device


def _take_parents(members: Sequence[Member], tree: Tree) -> Bools:
    """Put each member's present link first. Returns which members have changed their parent."""
    is_moved = np.zeros(len(members), dtype=bool)
    for row, parent in enumerate(parent_names(members, tree.parents)):
        member = members[row]
        if member.hops and member.hops[0].parent == parent:
            if member.summary.shifts > member.shifts:  # its level has moved for good
                member.hops[0].spells = []
        else:
            is_moved[row] = bool(member.hops)
            known = [hop for hop in member.hops if hop.parent == parent] or [Hop(parent)]
            others = [hop for hop in member.hops if hop.parent != parent]
            member.hops = [*known, *others][:_KEPT_PARENTS]
        member.shifts = member.summary.shifts
    return is_moved


def _simulated(outcomes: Sequence[Outcome], attempts: Floats, fragments: Floats) -> Columns:
    """What other devices cost each link in the simulation, and what each link carried there."""
    runs = []
    for outcome in outcomes:
        counts, routes, effects = outcome.hop_counts, outcome.routes, outcome.network.effects
        assert counts is not None
        assert routes is not None
        links = effects.hops
        up = routes.up_chance * (1 - links.frame_loss if links else 1.0)
        down = routes.down_chance * (
            1 if effects.downlink_loss is None else 1 - effects.downlink_loss
        )
        blocked = links.blocked if links else np.zeros(len(up))
        frames_audible = counts.open_attempts * up
        acks_audible = counts.frames_arrived * down
        up = up * np.minimum((counts.frames_arrived + 1) / (frames_audible + 1), 1 / (up + 1e-9))
        down = down * (counts.frames_acknowledged + 1) / (acks_audible + 1)
        offered = counts.taken + counts.overflowed
        runs.append(
            {
                "frames_survived": counts.frames_arrived,
                "frames_audible": frames_audible,
                "acks_survived": counts.frames_acknowledged,
                "acks_audible": acks_audible,
                "passed": counts.passed,
                "passable": offered * chances(up, down, blocked, attempts, fragments).passed,
                "offered": offered,
                "taken": counts.taken,
                "own": outcome.sent,
            }
        )
    return {name: np.sum([run[name] for run in runs], axis=0, dtype=float) for name in runs[0]}


def _end_to_end(measured: Measured, tree: Tree, simulated: Columns, is_moved: Bools) -> Columns:
    """Compare each device's delivery with its parent's, whose packets go the rest of the way."""
    packets = measured["packets_with_known_fate"]
    shares = np.minimum(measured.per("delivered", "packets_with_known_fate"), 1.0)
    behind = packets.copy()  # the packets that each share rests on
    link_passes = (simulated["passed"] + 1) / (simulated["offered"] + 1)
    for level in tree.levels:  # a relay without packets of its own stands for the one above it
        unknown = level[packets[level] == 0]
        shares[unknown] = (tree.of_parent(shares, 1.0) * link_passes)[unknown]
        behind[unknown] = tree.of_parent(behind, np.inf)[unknown]
    upstream = np.nan_to_num(tree.of_parent(shares, 1.0))
    packets = packets * ~is_moved
    per_packet = upstream * (1 - upstream)
    return {
        "delivered": np.nan_to_num(shares) * packets,
        "deliverable": upstream * packets,
        "upstream_variance": per_packet * packets * (1 + packets / tree.of_parent(behind, np.inf)),
    }


def _carried(twin: Twin, measured: Measured, tree: Tree, simulated: Columns) -> Floats:
    """The packets behind each device's count of transmissions."""
    own = measured["packets_with_known_tries"]
    seconds = measured["seconds"]
    others_per_own = (simulated["taken"] - simulated["own"]) / np.maximum(
        tree.subtree_sums(simulated["own"]) - simulated["own"], 1
    )
    rates_hz = np.where(seconds > 0, measured["sent"] / np.maximum(seconds, 1e-9), 0.0)
    rates_hz = np.where(seconds > 0, rates_hz, 1 / twin.network.period_s)
    from_below = (tree.subtree_sums(rates_hz) - rates_hz) / np.maximum(rates_hz, 1e-9) * own
    carried = own + np.maximum(others_per_own, 0.0) * from_below
    carried = np.where(measured["hop_sent"] > 0, measured["hop_sent"], carried) * (own > 0)
    counted = measured["transmissions"][tree.is_relay].sum()
    return own if counted < _LEAST_COUNTED_SHARE * carried[tree.is_relay].sum() else carried


def _evidence(
    twin: Twin, measured: Measured, tree: Tree, simulated: Columns, is_moved: Bools
) -> Columns:
    level_dbm, levels = measured.levels(twin.scenario)
    level_db = np.nan_to_num(level_dbm - twin.network.sensitivity_dbm(twin.settings))
    # A relay's load is not known for a window in which a device below it came or went.
    has_steady_load = ~is_moved.any() | ~tree.is_relay | (measured["hop_sent"] > 0)
    columns = {
        "hop_sent": measured["hop_sent"],
        "hop_acked": measured["hop_acked"],
        "carried": _carried(twin, measured, tree, simulated) * has_steady_load,
        "transmissions": measured["transmissions"] * has_steady_load,
        "levels": levels,
        "level_sum_db": levels * level_db,
    }
    if twin.scenario.devices.delivered == "received":
        return columns | _end_to_end(measured, tree, simulated, is_moved)
    has_none = measured["hop_sent"] == 0  # its own packets' acknowledgements then stand in
    columns["hop_sent"] = columns["hop_sent"] + has_none * measured["packets_with_known_fate"]
    columns["hop_acked"] = columns["hop_acked"] + has_none * measured["delivered"]
    return columns


def _redraw(twin: Twin, routes: Routes, floor_db: Floats) -> None:
    budget_db = routes.up_margin_db + routes.loss_db
    expected_db = np.full(len(budget_db), _USUAL_MARGIN_DB)
    if is_surveyed(twin.scenario, twin.members):
        by_place_db = budget_db - loss_by_place_db(twin.nominal, routes.tree.parents)
        expected_db = np.clip(by_place_db, *_MARGINS_BY_PLACE_DB)
    hops = [member.hops[0] for member in twin.members]
    radio = Radio(twin.calibration.fading.predict(), floor_db)
    for member, draws in zip(
        twin.members, draw_links(hops, budget_db, expected_db, radio), strict=True
    ):
        member.hops[0].draws = draws.round(2).tolist()
        member.loss_db = float(np.median(draws[:, 0]))
        member.loss_variance_db2 = float(draws[:, 0].var())


def learn_hops(
    twin: Twin, measured: Measured, outcomes: Sequence[Outcome], *, reopen: bool
) -> None:
    """Update each member's link to its parent, and the fleet's fading.

    :param outcomes: the simulation of this window
    :param reopen: whether the fleet has drifted, so that every link starts afresh
    """
    network, scenario = twin.network, twin.scenario
    assert network.mesh is not None
    if network.mesh.parents is None:  # with nobody's parent known, no count is of any one link
        return
    routes = network.routes(twin.settings, keeps_parents=True)
    tree = routes.tree
    is_moved = _take_parents(twin.members, tree)

    attempts = scenario.radio.attempts_allowed(scenario, twin.settings)
    sizes, size_of = np.unique(network.payload_bytes, return_inverse=True)
    fragments = np.array([scenario.radio.frames_per_packet(int(size)) for size in sizes])[size_of]
    budgets_db = [routes.loss_db + routes.up_margin_db, routes.loss_db + routes.down_margin_db]
    settings = np.column_stack([attempts, fragments, *np.round(np.multiply(budgets_db, 2)) / 2])
    simulated = _simulated(outcomes, attempts, fragments.astype(float))
    columns = simulated | _evidence(twin, measured, tree, simulated, is_moved)
    nothing = np.zeros(len(network))
    sums = np.column_stack([columns.get(name, nothing) for name in Sums.__struct_fields__])
    is_below_failure = tree.path_products(1.0 - network.mesh.has_failed) == 0
    for row, member in enumerate(twin.members):
        if reopen:
            del member.hops[1:], member.hops[0].spells[:]
        if member.pending and not (is_moved[row] or is_below_failure[row]):
            member.hops[0].learn(Setting(*settings[row].tolist()), Sums(*sums[row].tolist()))

    floor_db = scenario.hardware.rssi_floor_dbm - network.sensitivity_dbm(twin.settings)
    level_db = columns["level_sum_db"] / np.maximum(columns["levels"], 1)
    if (usable := (level_db > np.maximum(floor_db, 0) + _CLEAR_OF_FLOOR_DB) & ~is_moved).any():
        spread = measured["spread_sum_db2"][usable], measured["level_pairs"][usable]
        twin.calibration.fading.learn(*spread, level_db[usable])
    hops = [member.hops[0] for member in twin.members]
    twin.calibration.sensing_db = next_sensing_db(twin.calibration.sensing_db, hops)
    _redraw(twin, routes, floor_db)
