"""The routing tree of an 802.15.4 mesh: as it is known, or chosen by ETX.

A link's ETX is the expected number of transmissions until one is acknowledged (De Couto and
others, 2003). Each device takes the path with the least sum, as RPL's MRHOF does (RFC 6719).
"""

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.mesh import NO_ROUTE, Routes, Tree
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.scenario.routing import GATEWAY
from twinloop_sim.technologies.wpan import phy
from twinloop_sim.technologies.wpan.cells import cells_of, gateway_power_dbm

# RFC 6719 suggests 4. Stacks differ, and most would rather use a bad link than have no route.
_WORST_ETX = 16.0
# A device keeps its parent unless another is this much better. Stacks use 0.5 to 1.5.
_SWITCH_THRESHOLD = 0.5
_ACK_SNR_DB = float(phy.required_snr_db(phy.ACK_PAYLOAD_BYTES))


class _Budget:
    """The most loss that each device's frames, and its acknowledgements to others, can bear."""

    def __init__(self, network: Network, settings: Settings) -> None:
        self.power_dbm = np.zeros(len(network)) + settings["tx_power_dbm"]
        ack_sensitivity_dbm = network.scenario.hardware.noise_dbm + _ACK_SNR_DB
        self.frame_db = self.power_dbm - network.sensitivity_dbm(settings)
        self.ack_db = self.power_dbm - ack_sensitivity_dbm
        self.gateway_ack_db = gateway_power_dbm(network) - ack_sensitivity_dbm
        self.spread_db = np.hypot(network.fading_db, phy.EDGE_DB)


def _loss_db(gain: Floats) -> Floats:
    return -10 * np.log10(gain, dtype=float)


def _etx_in_cell(network: Network, budget: _Budget, devices: Ints) -> Floats:
    """A row for each of a cell's devices: its ETX to the gateway, and then to each of them."""
    cells = cells_of(network)
    nodes = cells.device_node[devices]
    receivers = np.concatenate([cells.device_gateway[devices[:1]], nodes])
    loss_db = _loss_db(cells.gain[cells.gain_row[nodes][:, None] + receivers])
    spread_db = budget.spread_db[devices, None]
    ack_db = np.concatenate([[budget.gateway_ack_db], budget.ack_db[devices]])
    up = ndtr((budget.frame_db[devices, None] - loss_db) / spread_db)
    down = ndtr((ack_db - loss_db) / spread_db)
    return 1 / np.maximum(up * down, 1e-9)


def _least_etx_parents(network: Network, budget: _Budget, present: Ints | None) -> Ints:
    """Choose every device's parent. One that is ``present`` is kept unless it is clearly worse."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import dijkstra

    parents = np.full(len(network), NO_ROUTE)
    place = np.zeros(len(network), dtype=int)  # within its cell, where the gateway has place 0
    for gateway in np.unique(network.best_gateway):
        devices = np.flatnonzero(network.best_gateway == gateway)
        place[devices] = 1 + np.arange(len(devices))
        etx = _etx_in_cell(network, budget, devices)
        if present is not None:
            columns = np.where(present[devices] >= 0, place[present[devices].clip(0)], 0)
            etx[np.arange(len(devices)), columns] -= _SWITCH_THRESHOLD
        costs = np.zeros((len(devices) + 1, len(devices) + 1))  # from parent to child; 0 is no link
        costs[:, 1:] = np.where(etx <= _WORST_ETX, etx, 0.0).T
        _, before = dijkstra(csr_array(costs), indices=0, return_predecessors=True)
        rows = np.concatenate([[GATEWAY], devices])
        parents[devices] = np.where(before[1:] >= 0, rows[before[1:].clip(0)], NO_ROUTE)
    return parents


def _tree(network: Network, budget: _Budget, keeps_parents: bool) -> Tree:
    mesh = network.mesh
    assert mesh is not None
    if mesh.parents is None:
        return Tree(_least_etx_parents(network, budget, None))
    has_new_power = (
        mesh.chosen_at_dbm is not None and (mesh.chosen_at_dbm != budget.power_dbm).any()
    )
    has_lost_relay = (mesh.has_failed & mesh.tree.is_relay).any()
    if mesh.adapts and not keeps_parents and (has_new_power or has_lost_relay):
        return Tree(_least_etx_parents(network, budget, mesh.parents))
    return mesh.tree


def routes_of(network: Network, settings: Settings, keeps_parents: bool = False) -> Routes:
    """The tree under these settings. A device without a route is shown its link to the gateway."""
    cells = cells_of(network)
    budget = _Budget(network, settings)
    tree = _tree(network, budget, keeps_parents)
    receivers = cells.nodes_of_parents(tree.parents)
    loss_db = _loss_db(cells.gain[cells.gain_row[cells.device_node] + receivers])
    up_margin_db = budget.frame_db - loss_db
    down_margin_db = tree.of_parent(budget.ack_db, budget.gateway_ack_db) - loss_db
    return Routes(
        tree=tree,
        loss_db=loss_db,
        up_margin_db=up_margin_db,
        down_margin_db=down_margin_db,
        up_chance=ndtr(up_margin_db / budget.spread_db),
        down_chance=ndtr(down_margin_db / budget.spread_db),
    )


def routing_caution(network: Network, settings: Settings) -> str | None:
    """What an answer about a mesh must be read with."""
    assert network.mesh is not None
    cautions = []
    if network.scenario.resolution != "packet":
        cautions.append("the analytic model has no relays, so this ran at packet level")
    has_no_route = (routes_of(network, settings).tree.hops == 0) & ~network.mesh.has_failed
    if has_no_route.any():
        cautions.append(f"{has_no_route.sum()} of {len(network)} devices have no route")
    return "; ".join(cautions) or None
