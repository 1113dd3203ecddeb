"""802.15.4 cells: each device joins its best gateway, and each gateway has its own channel."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import LimitError
from twinloop_sim.limits import MAX_LINKS

_SHADOWING_STREAM = 1  # sets the shadowing between devices apart from that to the gateways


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


_cells: WeakKeyDictionary[Network, Cells] = WeakKeyDictionary()


def cells_of(network: Network) -> Cells:
    """The network's cells. They are worked out once, and kept for as long as it lives."""
    cells = _cells.get(network)
    if cells is None:
        cells = _divide_into_cells(network)
        _cells[network] = cells
    return cells


def _gain_table(
    network: Network, nodes_m: Floats, gateway_loss_db: Floats, random: np.random.Generator
) -> Floats:
    """The power ratio between each two nodes of a cell, row by row. It is the same both ways.

    :param gateway_loss_db: between each device and the gateway, which the network has drawn.
    """
    path_loss = network.path_loss
    drawn_db = path_loss.shadowed_db(path_loss.mean_loss_db(nodes_m, nodes_m), random)
    devices = slice(1, 1 + len(gateway_loss_db))
    drawn_db[devices, devices] += network.effects.between_devices_db
    upper_db = np.triu(drawn_db, 1)
    upper_db[0, devices] = gateway_loss_db
    loss_db = (upper_db + upper_db.T).ravel()
    return np.exp(loss_db * -np.log(10) / 10, dtype=np.float32)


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
    best_loss_db = network.loss_db.min(axis=1)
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
        tables.append(_gain_table(network, nodes_m, best_loss_db[devices], random))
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
