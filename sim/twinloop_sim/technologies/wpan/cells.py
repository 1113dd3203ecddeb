"""802.15.4 cells: each device belongs to one gateway, and each gateway has its own channel."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.mesh import Mesh
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import LimitError
from twinloop_sim.limits import MAX_LINKS
from twinloop_sim.technologies.wpan import phy

_SHADOWING_STREAM = 1  # sets the shadowing between devices apart from that to the gateways
_NO_LINK_DB = 300.0  # the loss to a device that has failed


@dataclass(frozen=True)
class Cells:
    """The nodes of a network's cells, and the gain between any two that share a cell.

    Nodes are numbered cell by cell: the gateway, its devices, then the jammer if there is one.
    """

    first_node: Ints  # of each cell, and one past the last
    largest: int  # the most nodes in one cell
    device_node: Ints  # each device's number as a node
    device_gateway: Ints  # the node that each device sends to
    gain: Floats  # one square table of power ratios after another, one for each cell
    gain_row: Ints  # gain[gain_row[a] + b] is the ratio between nodes a and b of one cell

    def nodes_of_parents(self, parents: Ints) -> Ints:
        """The node of each device's parent. It is the gateway's where that is not a device."""
        return np.where(parents >= 0, self.device_node[parents.clip(0)], self.device_gateway)


_cells: WeakKeyDictionary[Network, Cells] = WeakKeyDictionary()


def cells_of(network: Network) -> Cells:
    """The network's cells. They are worked out once, and kept for as long as it lives."""
    cells = _cells.get(network)
    if cells is None:
        cells = _divide_into_cells(network)
        _cells[network] = cells
    return cells


def gateway_power_dbm(network: Network) -> float:
    """The power at which the gateways send."""
    given_dbm = network.scenario.gateways.tx_power_dbm
    return network.scenario.radio.priors.tx_power_dbm if given_dbm is None else given_dbm


def _rule_out_shortcuts(network: Network, mesh: Mesh, members: Ints, loss_db: Floats) -> None:
    """Weaken each link that would save hops, since the devices would otherwise have chosen it.

    :param loss_db: between the gateway and the members, in that order; it is changed in place
    """
    assert mesh.parents is not None
    assert mesh.chosen_at_dbm is not None
    hops = np.concatenate([[0], mesh.tree.hops[members]])
    saved = hops[1:, None] - hops  # the link's ETX must be at least this
    sensitivity_dbm = network.sensitivity_dbm({})[members]
    spread_db = np.hypot(network.fading_db[members], phy.EDGE_DB)
    most_margin_db = spread_db[:, None] * ndtri(np.maximum(saved, 2) ** -0.5)
    least_db = (mesh.chosen_at_dbm[members] - sensitivity_dbm)[:, None] - most_margin_db
    mirrored_db = least_db + np.abs(loss_db[1:] - least_db)
    loss_db[1:] = np.where(saved > 1, mirrored_db, loss_db[1:])
    loss_db[:] = np.maximum(loss_db, loss_db.T)


def _apply_mesh(network: Network, mesh: Mesh, members: Ints, loss_db: Floats) -> None:
    """Lay what is known of a mesh over the losses of a cell, in place."""
    places = 1 + np.arange(len(members))
    if mesh.parents is not None and mesh.chosen_at_dbm is not None:
        _rule_out_shortcuts(network, mesh, members, loss_db[: len(members) + 1, : len(members) + 1])
    if mesh.parents is not None and (hops := network.effects.hops):
        parents = mesh.parents[members]
        parent_places = np.where(parents >= 0, 1 + members.searchsorted(parents), 0)
        loss_db[places, parent_places] = hops.loss_db[members]
        loss_db[parent_places, places] = hops.loss_db[members]
    failed = places[mesh.has_failed[members]]
    loss_db[failed] = _NO_LINK_DB
    loss_db[:, failed] = _NO_LINK_DB


def _gain_table(
    network: Network, members: Ints, nodes_m: Floats, random: np.random.Generator
) -> Floats:
    """The power ratio between each two nodes of a cell, row by row. It is the same both ways.

    :param members: the cell's devices, in rising order
    """
    path_loss = network.path_loss
    drawn_db = path_loss.shadowed_db(path_loss.mean_loss_db(nodes_m, nodes_m), random)
    devices = slice(1, 1 + len(members))
    drawn_db[devices, devices] += network.effects.between_devices_db
    upper_db = np.triu(drawn_db, 1)
    # The network has drawn the loss to the gateway, unless a tree leads to one that is far away.
    is_link = network.gateway_index[members] == network.best_gateway[members, None]
    own_db = (network.loss_db[members] * is_link).sum(axis=1)
    upper_db[0, devices] = np.where(is_link.any(axis=1), own_db, upper_db[0, devices])
    loss_db = upper_db + upper_db.T
    if network.mesh:
        _apply_mesh(network, network.mesh, members, loss_db)
    return np.exp(loss_db.ravel() * -np.log(10) / 10, dtype=np.float32)


def _divide_into_cells(network: Network) -> Cells:
    gateways, members = np.unique(network.best_gateway, return_counts=True)
    links = int((members**2).sum())
    if links > MAX_LINKS:
        raise LimitError(f"the cells hold {links:,} links, and the limit is {MAX_LINKS:,}")

    jammers_m = np.array([network.jammer.position_m] if network.jammer else []).reshape(-1, 3)
    is_beside_each = network.jammer is not None and network.jammer.is_beside_each_gateway
    sizes = members + 1 + len(jammers_m)
    first_node = np.concatenate([[0], np.cumsum(sizes)])
    by_gateway = np.argsort(network.best_gateway, kind="stable")
    groups = np.split(by_gateway, np.cumsum(members)[:-1])
    random = np.random.default_rng([network.site_seed, _SHADOWING_STREAM])

    device_node = np.empty(len(network), dtype=np.int64)
    device_gateway = np.empty(len(network), dtype=np.int64)
    tables = []
    rows = []
    table_start = 0
    for gateway, devices, first, size in zip(gateways, groups, first_node, sizes, strict=False):
        device_node[devices] = first + 1 + np.arange(len(devices))
        device_gateway[devices] = first
        gateway_m = network.gateways_m[gateway]
        its_jammers_m = jammers_m + gateway_m if is_beside_each else jammers_m
        nodes_m = np.vstack([gateway_m, network.devices_m[devices], its_jammers_m])
        tables.append(_gain_table(network, devices, nodes_m, random))
        rows.append(table_start + size * np.arange(size) - first)
        table_start += size**2
    return Cells(
        first_node=first_node,
        largest=int(sizes.max()),
        device_node=device_node,
        device_gateway=device_gateway,
        gain=np.concatenate(tables),
        gain_row=np.concatenate(rows),
    )
