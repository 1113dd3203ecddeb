"""Where a fleet's devices and gateways are, and whom each device sends to."""

import numpy as np

from twinloop_services.api.views.shape import View
from twinloop_sim.scenario.routing import GATEWAY
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.fleet_network import is_surveyed
from twinloop_streams.twin.twin import Twin


def _next_hops(twin: Twin) -> list[View]:
    """For each device, its parent's name or its best gateway's row. Without a route, neither."""
    network = twin.network
    rows = np.arange(len(network))
    gateways = network.gateway_index[rows, network.loss_db.argmin(axis=1)].tolist()
    parents = [GATEWAY] * len(network)
    if network.mesh:
        parents = network.routes(twin.settings, keeps_parents=True).tree.parents.tolist()
    return [
        {
            "parent": twin.members[parent].name if parent >= 0 else None,
            "gateway": gateway if parent == GATEWAY else None,
        }
        for parent, gateway in zip(parents, gateways, strict=True)
    ]


def map_view(log: Log, definition: FleetDefinition) -> View:
    """The positions of a fleet's devices and gateways, with each device's link and its margin."""
    twin = load_twin(log, definition)
    positions_m = twin.network.devices_m[:, :2].round(1).tolist()
    margins_db = twin.network.margins_db(twin.settings).round(1).tolist()
    next_hops = _next_hops(twin) if twin.members else []
    devices = [
        {
            "id": member.name,
            "position_m": position_m,
            "margin_db": margin_db if member.has_known_margin else None,
            "delivery_pct": member.summary.latest.get("delivery_pct"),
            **next_hop,
        }
        for member, position_m, margin_db, next_hop in zip(
            twin.members, positions_m, margins_db, next_hops, strict=False
        )
    ]
    return {
        "devices": devices,
        "gateways_m": twin.network.gateways_m[:, :2].tolist(),
        "gateway_heights_m": twin.network.gateways_m[:, 2].tolist(),
        "is_surveyed": is_surveyed(twin.scenario, twin.members),
        "origin_deg": twin.scenario.origin_deg or definition.origin,
        "sampled_from": twin.size if twin.sample else None,
    }
