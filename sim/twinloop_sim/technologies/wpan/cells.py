"""802.15.4 cells: each device joins its best gateway, and each gateway has its own channel."""

from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import LimitError
from twinloop_sim.limits import MAX_LINKS
from twinloop_sim.radio.propagation import LogDistance


@dataclass(frozen=True)
class Cells:
    """Nodes are numbered cell by cell: the gateway, its devices, then the jammer if any."""

    first_node: Ints  # of each cell, and one past the last
    largest: int  # the most nodes in one cell
    device_node: Ints
    device_gateway: Ints  # the node that each device sends to
    gain: Floats  # one square table of power ratios after another, one for each cell
    gain_row: Ints  # gain[gain_row[a] + b] is the ratio between nodes a and b of one cell


_cells: WeakKeyDictionary[Network, Cells] = WeakKeyDictionary()


def cells_of(network: Network) -> Cells:
    """The network's cells. They are worked out once, and kept for as long as it lives."""
    if (cells := _cells.get(network)) is None:
        cells = _cells[network] = _divide_into_cells(
            network.devices_m,
            network.gateways_m,
            network.best_gateway,
            network.loss_db.min(axis=1),
            network.path_loss,
            jammer_m=network.jammer.position_m if network.jammer else None,
            random=np.random.default_rng([network.site_seed, 1]),
        )
    return cells


def _divide_into_cells(
    devices_m: Floats,
    gateways_m: Floats,
    best: Ints,
    loss_db: Floats,
    path_loss: LogDistance,
    *,
    jammer_m: tuple[float, float, float] | None,
    random: np.random.Generator,
) -> Cells:
    """``best`` is each device's gateway, and ``loss_db`` its loss to that one."""
    gateways, members = np.unique(best, return_counts=True)
    if (links := int((members**2).sum())) > MAX_LINKS:
        raise LimitError(f"the cells hold {links:,} links, and the limit is {MAX_LINKS:,}")
    jammers_m = np.array([jammer_m] if jammer_m else []).reshape(-1, 3)
    sizes = members + 1 + len(jammers_m)
    first_node = np.concatenate([[0], np.cumsum(sizes)])
    device_node, device_gateway = np.empty((2, len(devices_m)), dtype=np.int64)
    tables, rows, offset = [], [], 0
    groups = np.split(np.argsort(best, kind="stable"), np.cumsum(members)[:-1])
    for gateway, devices, first, size in zip(gateways, groups, first_node, sizes, strict=False):
        device_node[devices] = first + 1 + np.arange(len(devices))
        device_gateway[devices] = first
        nodes_m = np.vstack([gateways_m[gateway], devices_m[devices], jammers_m])
        upper_db = np.triu(
            path_loss.shadowed_db(path_loss.mean_loss_db(nodes_m, nodes_m), random), 1
        )
        upper_db[0, 1 : 1 + len(devices)] = loss_db[devices]
        tables.append(np.exp((upper_db + upper_db.T).ravel() * -np.log(10) / 10, dtype=np.float32))
        rows.append(offset + size * np.arange(size) - first)
        offset += size**2
    return Cells(
        first_node,
        int(sizes.max()),
        device_node,
        device_gateway,
        np.concatenate(tables),
        np.concatenate(rows),
    )
