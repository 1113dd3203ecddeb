"""Where should one more gateway go?"""

import numpy as np
from msgspec import Struct
from scipy.special import ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import ConflictError
from twinloop_sim.kpis import Intervals, Kpis
from twinloop_streams.twin.fleet_network import is_surveyed
from twinloop_streams.twin.planned_links import Trend
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if

_GRID = 15  # places along each side of the devices' extent
_SHORTLIST = 4  # that are simulated in full
_APART_CELLS = 2.5  # of the grid, between any two of those
_RESERVE_DB = 6.0  # where every link is good already, the place that adds most margin wins


class GatewaySite(Struct, frozen=True):
    """A place for the new gateway, and the fleet's KPIs with it."""

    position_m: list[float]
    kpis: Kpis
    intervals: Intervals
    caution: str | None


def _frames_saved(twin: Twin, places_m: Floats) -> Floats:
    """For each place, the weak frames in a second that a gateway there would hear."""
    network, trend = twin.network, Trend.of(twin)
    margin_db = network.margins_db(twin.settings) - _RESERVE_DB
    fading_db = np.maximum(network.fading_db, 1.0)
    budget_db = margin_db + network.loss_db.min(axis=1)
    weak_hz = ndtr(-margin_db / fading_db) / network.period_s
    spread_db = np.hypot(fading_db, trend.unknown_db)
    heard = (
        ndtr((budget_db - trend.expected_db(network.devices_m, place[None])[:, 0]) / spread_db)
        for place in places_m
    )
    return np.array([weak_hz @ each for each in heard])


def gateway_sites(twin: Twin) -> list[GatewaySite]:
    """A few places that are well apart, with the one that gives the best delivery first."""
    if not (twin.members and is_surveyed(twin.scenario, twin.members)):
        raise ConflictError("the devices' places are not known; give the scenario a positions_file")
    network = twin.network
    low_m, high_m = network.devices_m.min(axis=0), network.devices_m.max(axis=0)
    x_m, y_m = np.meshgrid(*np.linspace(low_m[:2], high_m[:2], _GRID).T)
    height_m = np.full(x_m.size, np.median(network.gateways_m[:, 2]))
    places_m = np.column_stack([x_m.ravel(), y_m.ravel(), height_m]).round(1)
    least_apart_m = _APART_CELLS * np.linalg.norm(high_m - low_m) / _GRID
    shortlist: list[Floats] = []
    for place_m in places_m[np.argsort(-_frames_saved(twin, places_m))]:
        is_apart = all(np.linalg.norm(place_m - each) > least_apart_m for each in shortlist)
        if is_apart and len(shortlist) < _SHORTLIST:
            shortlist.append(place_m)

    sites = []
    for place_m in shortlist:
        positions_m = np.vstack([network.gateways_m, place_m]).tolist()
        answer = what_if(twin, {}, {}, gateways={"positions_m": positions_m})
        caution = answer.resolution.caution if answer.resolution else None
        sites.append(GatewaySite(place_m.tolist(), answer.kpis, answer.intervals, caution))
    return sorted(sites, key=lambda site: -(site.kpis["delivery_pct"] or 0.0))
