"""The unknowns of a site, and the effects that one set of values for them stands for.

Each unknown has a standard normal prior. Most effects begin only above some value, so that a site
without them is likely. The scales are judgements of what sites are like, and were not fitted.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.effects import Batches, Effects, Phases, in_groups
from twinloop_sim.engine.network import Interference, Jammer, Rival


class Unknowns(NamedTuple):
    """The order is stored, so a new one goes last."""

    walls: float
    jammer_share: float
    jammer_burst: float
    jammer_level: float
    jammer_distance: float
    jammer_swing: float
    frame_loss: float
    dropped: float
    crowding: float
    group_size: float
    batch_size: float
    batch_spread: float
    downlink_loss: float
    suspects_downlink_loss: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Clues:
    """What telemetry shows directly. The unknowns fill in the rest."""

    is_suspect: Bools
    level_dbm: float  # of a middling device at its gateway, at the default power
    radius_m: float  # of a cell
    loss_at_db: Callable[[Floats], Floats]  # by distance
    period_s: float
    frame_s: float  # how long one exchange takes
    batch_share: float
    batch_devices: float
    has_slow_losses: bool


def _beyond(value: float, start: float) -> float:
    return max(value - start, 0.0)


def _jammer(unknowns: Unknowns, clues: Clues, random: np.random.Generator) -> Jammer | None:
    """From Bluetooth's hops of under a millisecond to a video stream's tenths of a second."""
    angle = random.uniform(0, 2 * np.pi)
    share = min(0.12 * _beyond(unknowns.jammer_share, 0.0), 0.7)
    if share < 1e-3:
        return None
    distance_m = 0.6 * clues.radius_m * math.exp(0.6 * unknowns.jammer_distance)
    at_gateway_dbm = clues.level_dbm + 4 + 7 * unknowns.jammer_level
    return Jammer(
        position_m=(distance_m * math.cos(angle), distance_m * math.sin(angle), 0.0),
        power_dbm=at_gateway_dbm + float(clues.loss_at_db(np.array(distance_m))),
        burst_s=float(np.clip(0.005 * math.exp(1.8 * unknowns.jammer_burst), 2e-4, 0.5)),
        share=share,
        is_beside_each_gateway=True,
    )


def _phases(unknowns: Unknowns, clues: Clues, random: np.random.Generator) -> Phases | None:
    """Suspects share a tick. Where nobody stands out, it is still possible that all do."""
    if clues.is_suspect.any():
        members = clues.is_suspect
        spread_s = 2 * clues.frame_s * math.exp(-1.2 * unknowns.crowding)
    else:
        members = np.ones_like(clues.is_suspect)
        spread_s = clues.period_s * math.exp(-2.5 * _beyond(unknowns.crowding, 0.8))
    size = max(0.5 * members.sum() * math.exp(0.6 * unknowns.group_size), 2.0)
    group = in_groups(members, size, random)
    return Phases(group=group, spread_s=spread_s) if spread_s < clues.period_s else None


def _batches(unknowns: Unknowns, clues: Clues) -> Batches | None:
    """Devices' windows do not line up, which hides some of what they do together."""
    if not clues.batch_share:
        return None
    together = (clues.batch_devices - 1) * math.exp(0.1 + 0.3 * unknowns.batch_size)
    spread_s = 20 * clues.frame_s * math.exp(-1.2 * unknowns.batch_spread)
    return Batches(share=clues.batch_share, devices=1 + together, spread_s=spread_s)


def _downlink_loss(unknowns: Unknowns, clues: Clues, random: np.random.Generator) -> Floats:
    """A third of the devices may hear their gateway badly, and so may the suspects."""
    is_deaf = random.permutation(len(clues.is_suspect)) % 3 == 0
    chance = 0.3 * _beyond(unknowns.downlink_loss, 0.3) * is_deaf
    chance += 0.3 * _beyond(unknowns.suspects_downlink_loss, 0.3) * clues.is_suspect
    return np.minimum(chance, 0.95)


def rival_of(unknowns: Unknowns, clues: Clues, seed: int) -> Rival:
    """The site that these values stand for. ``seed`` settles what they leave open."""
    random = np.random.default_rng([seed, 9])
    swing = float(np.clip(0.5 + 0.4 * unknowns.jammer_swing, 0.0, 1.0))
    effects = Effects(
        phases=_phases(unknowns, clues, np.random.default_rng([seed, 10])),
        batches=_batches(unknowns, clues),
        between_devices_db=3 * unknowns.walls + 4 * _beyond(unknowns.walls, 0.5),
        downlink_loss=_downlink_loss(unknowns, clues, random),
        dropped=min(0.06 * _beyond(unknowns.dropped, 1.0), 0.9),
        interference_swing=swing if clues.has_slow_losses else 0.0,
    )
    return Rival(
        effects=effects,
        jammer=_jammer(unknowns, clues, random),
        interference=Interference(loss=min(0.08 * _beyond(unknowns.frame_loss, 0.7), 0.9)),
        site_seed=seed,
    )


def at_moment(rival: Rival, phase: float) -> Rival:
    """The same site, held at one point of its cycle: from -1 when it is quietest to 1."""
    effects, jammer = rival.effects, rival.jammer
    if jammer:
        share = jammer.share * (1 + effects.interference_swing * phase)
        jammer = replace(jammer, share=min(share, 0.9)) if share > 1e-3 else None
    still = replace(effects, interference_swing=0.0, load_swing=0.0)
    return replace(rival, effects=still, jammer=jammer)
