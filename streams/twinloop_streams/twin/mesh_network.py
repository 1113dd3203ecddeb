"""The network of a fleet that relays: its tree, its learned links, and rivals that span them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.effects import Effects, HopLinks
from twinloop_sim.engine.mesh import Mesh, Tree
from twinloop_sim.engine.network import Network, Rival, Settings, links_to_gateways
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.learners.hops.inference import RIVALS
from twinloop_streams.twin.calibration import Calibration, Member
from twinloop_streams.twin.relays import failed_relays
from twinloop_streams.twin.reported_tree import ReportedTree, parent_names

# The guards take each link at this percentile of its possible losses, so that one whose margin is
# not known is not weakened on a guess.
_CAUTIOUS_PERCENT = 75
_WALLS_DB = 4.0  # how far the losses between all other pairs may be off together
_LEAST_SHADOWING_DB = 4.0  # and each by itself
_DISTANCES_M = np.geomspace(1, 1e5, 400)
_WIDEST_TURN = np.pi / 2  # of a child from its parent's direction, in a layout that is made up


def mesh_of(
    scenario: Scenario, members: Sequence[Member], tree: ReportedTree | None, settings: Settings
) -> Mesh | None:
    """How the members route, or None if they have one hop."""
    routing = scenario.routing
    if tree is None and routing is None:
        return None
    has_failed = np.zeros(len(members), dtype=bool)
    if tree:
        has_failed[failed_relays(members, Tree(tree.parents))] = True
    return Mesh(
        parents=tree.parents if tree else None,
        has_failed=has_failed,
        adapts=bool(routing and routing.method),
        chosen_at_dbm=np.asarray(settings["tx_power_dbm"]) if tree and tree.is_reported else None,
        drops_duplicates=bool(routing and routing.duplicates == "dropped"),
    )


def loss_by_place_db(network: Network, parents: Ints) -> Floats:
    """The loss to each device's parent, as the path-loss model has it."""
    gateways_m = network.gateways_m[network.best_gateway]
    parents_m = np.where(parents[:, None] >= 0, network.devices_m[parents.clip(0)], gateways_m)
    return network.path_loss.of_links_db(np.hstack([network.devices_m, parents_m]))


def _made_up_places_m(network: Network, tree: Tree, loss_db: Floats) -> Floats:
    """Fan the tree out from the first gateway, with each link as long as its loss implies."""
    lengths_m = np.interp(loss_db, network.path_loss.at_distance_db(_DISTANCES_M), _DISTANCES_M)
    weights = tree.subtree_sums(np.ones(len(network)))
    places_m = np.tile(network.gateways_m[0], (len(network) + 1, 1))  # the last is the gateway's
    directions = np.zeros(len(network) + 1)
    for level in tree.levels:
        for parent in np.unique(tree.parents[level]):
            children = level[tree.parents[level] == parent]
            shares = weights[children] / weights[children].sum()
            widest = np.pi if parent < 0 else _WIDEST_TURN
            turns = widest * (2 * np.cumsum(shares) - shares - 1)
            directions[children] = angles = directions[parent] + turns
            steps = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(len(angles))])
            places_m[children] = places_m[parent] + lengths_m[children, None] * steps
    return places_m[:-1]


def _draws(members: Sequence[Member], parents: Ints) -> Floats | None:
    """Each link's draws. One that has not been learned borrows from the others, at random."""
    found = [
        next((hop.draws for hop in member.hops if hop.parent == parent and hop.draws), None)
        for member, parent in zip(members, parent_names(members, parents), strict=True)
    ]
    known = np.array([draws for draws in found if draws])
    if not len(known):
        return None
    lenders = np.random.default_rng(0).integers(len(known), size=(len(members), RIVALS))
    draws = known[lenders, np.arange(RIVALS)]
    draws[[each is not None for each in found]] = known
    return draws


def _effects(draws: Floats, walls_db: float, sensing_db: float) -> Effects:
    loss_db, frame_loss, ack_loss, blocked = draws.T
    hops = HopLinks(loss_db=loss_db, frame_loss=frame_loss, blocked=blocked)
    return Effects(
        hops=hops, downlink_loss=ack_loss, between_devices_db=walls_db, sensing_db=sensing_db
    )


def with_learned_hops(
    network: Network, members: Sequence[Member], calibration: Calibration, *, has_places: bool
) -> Network:
    """The network with a rival for each draw of its links. It is itself a cautious one of them.

    :param has_places: whether the devices' positions are known. If not, the tree suggests some.
    """
    mesh = network.mesh
    assert mesh is not None
    if mesh.parents is None or (draws := _draws(members, mesh.parents)) is None:
        return network
    loss_db = np.median(draws[..., 0], axis=1)
    if not has_places:
        network = replace(network, devices_m=_made_up_places_m(network, mesh.tree, loss_db))
    # What the tree's links have in common is taken to hold between all other pairs too.
    excess_db = float(np.mean(loss_db - loss_by_place_db(network, mesh.parents)))
    stated = network.path_loss
    path_loss = replace(
        stated,
        reference_loss_db=stated.reference_loss_db + excess_db,
        shadowing_db=max(stated.shadowing_db, _LEAST_SHADOWING_DB),
    )
    index, to_gateways_db = links_to_gateways(
        network.scenario, path_loss, network.devices_m, network.gateways_m
    )
    walls_db = _WALLS_DB * ndtri((np.arange(RIVALS) + 0.5) / RIVALS)
    walls_db = np.column_stack([walls_db, walls_db[::-1]]).ravel()[:RIVALS]  # in opposite pairs
    rivals = tuple(
        Rival(
            effects=_effects(draws[:, number], float(walls_db[number]), calibration.sensing_db),
            jammer=None,
            interference=network.interference,
            site_seed=number,
        )
        for number in range(RIVALS)
    )
    cautious = draws.mean(axis=1)
    cautious[:, 0] = np.percentile(draws[..., 0], _CAUTIOUS_PERCENT, axis=1)
    return replace(
        network,
        path_loss=path_loss,
        gateway_index=index,
        loss_db=to_gateways_db,
        fading_db=np.full(len(network), calibration.fading.predict()),
        effects=_effects(cautious, 0.0, calibration.sensing_db),
        rivals=rivals,
    )
