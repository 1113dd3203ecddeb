"""The members' learned links, in the form that the simulator takes."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network
from twinloop_sim.radio.measured_links import MIDDLE, SCORES, MeasuredLinks
from twinloop_sim.technologies.lorawan import phy
from twinloop_streams.learners.frame_links.imputation import DRAWS
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.tally import unpack
from twinloop_streams.twin.calibration import Member

# The long run over the conditions that were seen, or the conditions of the last windows.
Horizon = Literal["typical", "now"]

Places = Mapping[str, Sequence[float]]

_PRESENT_FRAMES = 60  # that the present rests on
_DRAW_SCORES = np.append(0.0, ndtri((np.arange(DRAWS) + 0.5) / DRAWS))
# The share of a level's variance that lies between days is never taken as none, or as all.
_LEAST_DAY_SHARE = 0.02
_MOST_DAY_SHARE = 0.9
# A record shorter than two days cannot show how days differ, so this share is assumed for it.
_UNSEEN_DAY_SHARE = 0.3
_UNSEEN_DAYS = 2.0
_MOST_ADR_CUT_DB = 12.0  # from 14 dBm to the 2 dBm that most radios stop at
_ADR_MARGIN_DB = 10.0  # that servers keep in hand when they lower the power
_MOST_PAIRS = 1_000_000  # of a device and a gateway
_UNHEARD_DB = 300.0  # a loss that no signal survives


def is_fitted(member: Member) -> bool:
    """Whether its link has been learned from frames."""
    return member.link is not None and member.link.present is not None


def has_unknown_power(member: Member) -> bool:
    """Whether the server's ADR sets its power, which no uplink tells."""
    profile = member.summary.profile
    return profile.adr and "tx_power_dbm" not in profile.config


def _unknown_power_db(member: Member, link: Link, assumed_dbm: float) -> float:
    """How far ADR may have lowered a member's power.

    It does so only at the fastest rate, and only while it has its margin left.
    """
    factor = member.summary.profile.config.get("spreading_factor", phy.SPREADING_FACTORS[0])
    if not has_unknown_power(member) or factor > phy.SPREADING_FACTORS[0]:
        return 0.0
    assert link.typical is not None
    best_db = unpack(link.typical.levels)[0, SCORES.searchsorted(2.0)] + assumed_dbm
    return _MOST_ADR_CUT_DB * float(best_db >= phy.required_snr_db(factor) + _ADR_MARGIN_DB - 3)


def _long_run_row(member: Member, link: Link, assumed_dbm: float) -> dict[str, Any]:
    tally = link.typical
    shape = link.shape
    assert tally is not None and shape is not None
    levels_db = unpack(tally.levels)
    dead = shape.dead_share
    # The simulator will add the collisions again, so they are taken out here.
    kept = (1 - np.array(tally.unexplained)) / (1 - dead) / max(1 - link.collision_share, 1e-3)
    on_bad_channels = np.divide(tally.on_bad_channels, 1.0001 - np.array(tally.unexplained))
    variance_db2 = np.cov(levels_db[0], aweights=np.exp(-(SCORES**2) / 2), ddof=0)
    day_share = (tally.day_mean_square_db2 - tally.mean_db**2) / max(float(variance_db2), 1e-3)
    by_chance = min((tally.days + 1) / tally.frames, 0.5)  # that means of few frames differ by
    day_share = (day_share - by_chance) / (1 - by_chance)
    if tally.days < _UNSEEN_DAYS:
        day_share = max(day_share, _UNSEEN_DAY_SHARE)
    return {
        "is_known": True,
        "levels_db": levels_db,
        # Half a frame more, because a run without a loss does not prove that there are none.
        "unexplained": 1 - np.clip(kept, 0.0, 1 - 0.5 / (tally.frames + 1)),
        "on_bad_channels": on_bad_channels,
        "bad_channel_share": max(
            len(shape.bad_channels_hz) / len(shape.offsets_db), 1.2 * on_bad_channels.max()
        ),
        "on_dead_channels": dead,
        "in_outages": tally.in_outages / (tally.in_outages + tally.frames),
        "heard_elsewhere": sum(g.share for g in link.gateways if g.name != link.main_gateway),
        "interference_share": shape.interference_share,
        "interference_spread": shape.interference_spread,
        "usual_threshold_db": tally.threshold_db,
        "usual_airtime_s": tally.airtime_s,
        "usual_copies": link.copies,
        "frames": tally.frames,
        "days": tally.days,
        "day_share": min(max(day_share, _LEAST_DAY_SHARE), _MOST_DAY_SHARE),
        "unknown_power_db": _unknown_power_db(member, link, assumed_dbm),
        "was_confirmed": bool(member.summary.profile.config.get("confirmed")),
    }


def _present_row(link: Link, long_run: dict[str, Any]) -> dict[str, Any]:
    present = link.present
    assert present is not None
    kept = np.minimum((1 - long_run["unexplained"]) * present.survival, 1.0)
    shifts_db = _DRAW_SCORES[:, None] * present.spread_db
    return long_run | {
        "levels_db": unpack(present.levels) + shifts_db,
        "unexplained": 1 - kept,
        "in_outages": 0.0,
        "frames": min(long_run["frames"], _PRESENT_FRAMES),
        "days": np.inf,  # how other days differ does not matter
    }


def _gather(members: Sequence[Member], horizon: Horizon, assumed_dbm: float) -> MeasuredLinks:
    rows = {}
    for place, member in enumerate(members):
        if member.link and is_fitted(member):
            row = _long_run_row(member, member.link, assumed_dbm)
            rows[place] = _present_row(member.link, row) if horizon == "now" else row
    filler = next(iter(rows.values())) | {"is_known": False, "in_outages": 0.0}
    table = [rows.get(place, filler) for place in range(len(members))]
    names = [field.name for field in fields(MeasuredLinks) if field.name != "loss_db"]
    columns = {name: np.array([row[name] for row in table]) for name in names}
    return MeasuredLinks(**columns, loss_db=np.zeros(len(members)))


def _behind_best_db(members: Sequence[Member], gateways: dict[str, int]) -> Floats:
    """How much weaker than its best gateway each gateway hears each device."""
    behind_db = np.full((len(members), len(gateways)), _UNHEARD_DB)
    for row, member in zip(behind_db, members, strict=True):
        heard = member.link.gateways if member.link else []
        best_db = max((each.snr_db for each in heard if each.snr_db is not None), default=0.0)
        for gateway in heard:
            snr_db = best_db if gateway.snr_db is None else gateway.snr_db
            row[gateways[gateway.name]] = best_db - snr_db
        if not heard:
            row[0] = 0.0
    return behind_db


def _with_gateways_heard(
    network: Network, members: Sequence[Member], best_db: Floats, placed_m: Places
) -> Network:
    """Where more gateways were heard than the scenario has, frames collide at the real ones."""
    names = sorted(
        {each.name for member in members if member.link for each in member.link.gateways}
    )
    has_more = len(names) > len(network.gateways_m) or any(name in placed_m for name in names)
    if not has_more or len(names) * len(members) > _MOST_PAIRS:
        nominal_db = network.loss_db - network.loss_db.min(axis=1, keepdims=True)
        return replace(network, loss_db=best_db[:, None] + nominal_db)
    behind_db = _behind_best_db(members, {name: place for place, name in enumerate(names)})
    return replace(
        network,
        gateways_m=np.array([placed_m.get(name, network.gateways_m[0]) for name in names]),
        gateway_index=np.broadcast_to(np.arange(len(names)), behind_db.shape),
        loss_db=best_db[:, None] + behind_db,
    )


def with_measured_links(
    network: Network,
    members: Sequence[Member],
    horizon: Horizon,
    assumed_dbm: float,
    placed_m: Places,
) -> Network:
    """The network, with the links of those members that were learned from their frames.

    :param assumed_dbm: the power of a device that does not report its own
    :param placed_m: where those gateways are that a server has told of
    """
    if not any(map(is_fitted, members)):
        return network
    links = _gather(members, horizon, assumed_dbm)
    receiver_db = [m.link.shape.receiver_db if m.link and m.link.shape else 0.0 for m in members]
    measured_db = -links.levels_db[:, 0, MIDDLE] - receiver_db - network.scenario.hardware.noise_dbm
    best_db = np.where(links.is_known, measured_db, network.loss_db.min(axis=1))
    return replace(
        _with_gateways_heard(network, members, best_db, placed_m),
        fading_db=np.where(links.is_known, np.maximum(links.spread_db, 1.0), network.fading_db),
        measured=replace(links, loss_db=best_db),
    )
