"""Laying a calibration over a network, and over the KPIs that are simulated on it."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.effects import Batches, Effects, HopLinks, Phases
from twinloop_sim.engine.estimate import Estimate, bounded_interval
from twinloop_sim.engine.mesh import NO_ROUTE, Mesh
from twinloop_sim.engine.network import Interference, Jammer, Network, Rival, Settings
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import FOLLOWERS, unwarp, warp
from twinloop_sim.radio.learned import LOAD, Learned
from twinloop_sim.radio.measured_links import MeasuredLinks
from twinloop_sim.scenario.routing import find_loop

# Added to each payload in the measure of load: IEEE 802.15.4's 6 bytes of PHY overhead, and 11 of
# MAC header and checksum with short addresses.
_OVERHEAD_BYTES = 17
_LOAD_RATIO = 4  # loads in this ratio are as far apart as the ends of a parameter's range


def load_of(network: Network) -> float:
    """The logarithm of the bytes that each gateway is offered in a second."""
    bytes_per_s = (network.payload_bytes + _OVERHEAD_BYTES) @ (1 / network.period_s)
    return math.log(bytes_per_s / len(network.gateways_m), _LOAD_RATIO)


def best_distance_m(network: Network) -> Floats:
    """From each device to its best gateway."""
    return np.linalg.norm(network.devices_m - network.gateways_m[network.best_gateway], axis=1)


def as_plain(value: Any) -> Any:
    """A ``Rival`` or ``MeasuredLinks``, as JSON can hold it."""

    def plain(fields: list[tuple[str, Any]]) -> dict[str, Any]:
        return {
            name: np.round(each, 4).tolist() if _is_floats(each) else _listed(each)
            for name, each in fields
        }

    return asdict(value, dict_factory=plain)


def _is_floats(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "f"


def _listed(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _rival_from(plain: dict[str, Any]) -> Rival:
    effects = dict(plain["effects"])
    if phases := effects["phases"]:
        effects["phases"] = Phases(group=np.array(phases["group"]), spread_s=phases["spread_s"])
    if effects["batches"]:
        effects["batches"] = Batches(**effects["batches"])
    if effects["downlink_loss"] is not None:
        effects["downlink_loss"] = np.array(effects["downlink_loss"], dtype=float)
    if hops := effects.get("hops"):
        effects["hops"] = HopLinks(**{name: np.array(each, float) for name, each in hops.items()})
    return Rival(
        effects=Effects(**effects),
        jammer=plain["jammer"] and Jammer(**plain["jammer"]),
        interference=Interference(**plain["interference"]),
        site_seed=plain["site_seed"],
    )


def _rows_for(learned: Learned, names: Sequence[str] | None, count: int) -> tuple[Ints, bool]:
    """For each device, the learned one that it is or is modelled on; and whether all are."""
    rows = np.arange(count) * len(learned.devices) // count
    if names is None:
        return rows, count == len(learned.devices)
    row_of = {device.name.casefold(): row for row, device in enumerate(learned.devices)}
    keys = [name.casefold() for name in names]
    by_name = [row_of.get(key, row) for key, row in zip(keys, rows.tolist(), strict=True)]
    return np.array(by_name), all(key in row_of for key in keys)


def _column(learned: Learned, field: str, rows: Ints) -> Floats:
    return np.array([getattr(device, field) for device in learned.devices], dtype=float)[rows]


def _with_devices(network: Network, learned: Learned, rows: Ints, are_same: bool) -> Network:
    """Each device keeps its own departure from the path loss. ``network`` has no shadowing."""
    loss_db, distance_m = _column(learned, "loss_db", rows), _column(learned, "distance_m", rows)
    expected_db = network.path_loss.at_distance_db(np.nan_to_num(distance_m, nan=1.0))
    here_db = network.loss_db.min(axis=1)
    is_in_place = are_same & (np.abs(best_distance_m(network) - distance_m) < 1)
    excess_db = loss_db - np.where(np.isnan(distance_m) | is_in_place, here_db, expected_db)
    return replace(
        network,
        loss_db=network.loss_db + excess_db[:, None],
        fading_db=_column(learned, "fading_db", rows),
        currents_ma=network.currents_ma * _column(learned, "current_ratio", rows)[:, None],
    )


def _learned_mesh(network: Network, learned: Learned) -> Mesh:
    """The tree that was learned, under the scenario's rules of routing."""
    parents, count = learned.parents, len(learned.devices)
    is_in_range = all(NO_ROUTE <= parent < count for parent in parents)
    if len(parents) != count or not is_in_range or find_loop(parents):
        raise InputError("calibration_file: its parents are not a tree of its devices")
    stated = network.mesh
    return Mesh(
        parents=np.array(parents),
        has_failed=np.zeros(count, dtype=bool),
        adapts=bool(stated and stated.adapts),
        chosen_at_dbm=np.resize(learned.parents_chosen_at_dbm, count),
        drops_duplicates=bool(stated and stated.drops_duplicates),
    )


def with_learned(
    network: Network, names: Sequence[str] | None = None, *, is_live: bool = False
) -> Network:
    """The network with its scenario's calibration, if that has devices.

    :param names: of the network's devices; without any, they are matched in order
    :param is_live: its devices tell their own traffic and frames, so those are left out
    """
    learned = network.scenario.learned
    if learned is None or not learned.devices:
        return network
    rows, are_same = _rows_for(learned, names, len(network))
    network = _with_devices(network, learned, rows, are_same)
    if learned.other_links_db:
        extra_db, shadowing_db = learned.other_links_db
        reference_db = network.path_loss.reference_loss_db + extra_db
        path_loss = replace(
            network.path_loss, reference_loss_db=reference_db, shadowing_db=shadowing_db
        )
        network = replace(network, path_loss=path_loss)
    try:
        rivals = tuple(_rival_from(each).of(rows) for each in learned.rivals)
        columns = {name: np.array(each) for name, each in (learned.links or {}).items()}
        measured = MeasuredLinks(**columns).of(rows) if columns and not is_live else None
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"calibration_file: its rivals or links are damaged ({error!r})"
        ) from error
    network = replace(network, interference=Interference(*learned.interference), measured=measured)
    if learned.parents and not is_live:
        mesh = _learned_mesh(network, learned).of(rows)
        if network.mesh:
            mesh = replace(mesh, has_failed=network.mesh.has_failed)
        network = replace(network, mesh=mesh)
    if rivals:
        network = replace(network.under(rivals[network.site_seed % len(rivals)]), rivals=rivals)
    if is_live:
        return network
    payload_bytes = np.rint(network.payload_bytes * _column(learned, "payload_ratio", rows))
    most_bytes = network.scenario.radio.largest_payload_bytes(network.scenario)
    return replace(
        network,
        period_s=network.period_s * _column(learned, "period_ratio", rows),
        payload_bytes=np.clip(payload_bytes, 1, most_bytes),
    )


def corrected(estimate: Estimate, network: Network, settings: Settings) -> Estimate:
    """Add the offsets of the scenario's calibration to an estimate."""
    learned = network.scenario.learned
    if learned is None:
        return estimate
    values = {name: float(np.mean(each)) for name, each in settings.items()} | {
        LOAD: load_of(network)
    }
    kpis, intervals = dict(estimate.kpis), dict(estimate.intervals)
    for kpi, followers in FOLLOWERS.items():
        if not (raw := estimate.kpis.get(kpi)):
            continue
        offset = learned.corrections[kpi].at(values) if kpi in learned.corrections else 0.0
        ratio = unwarp(kpi, warp(kpi, raw) + offset) / raw
        ratio *= learned.available if kpi == "delivery_pct" else 1.0
        for name, exponent in {kpi: 1, **followers}.items():
            factor = max(ratio, 1e-12) ** exponent
            if value := kpis.get(name):
                kpis[name] = value * factor
            if interval := intervals.get(name):
                intervals[name] = bounded_interval(name, factor * interval[0], factor * interval[1])
    return replace(estimate, kpis=kpis, intervals=intervals)
