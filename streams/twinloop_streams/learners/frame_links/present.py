"""Where a link stands now: its last few frames, read in the light of its long run."""

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Records
from twinloop_sim.radio.measured_links import SCORES
from twinloop_sim.technologies.lorawan.phy import RECEPTION_SPREAD_DB
from twinloop_streams.learners.frame_links.observed import Surroundings, observe
from twinloop_streams.learners.frame_links.record import LinkRecord, Present
from twinloop_streams.learners.frame_links.tally import pack

_RECENT_FRAMES = 30  # a window and a half
_SURVIVAL_FRAMES = 60  # losses say less than levels do, so more of them are needed
_SURVIVAL_PRIOR_FRAMES = 60.0
_PERSISTENCE = 0.8  # of a departure from the long run, how much the next window keeps
_JUMP_CHANCE, _JUMP_DB = 0.02, 15.0  # that the link has changed by far more than it ever wandered
_GRID_DB = np.linspace(-30.0, 30.0, 121)


def _normal(values: Floats, deviation: float) -> Floats:
    return np.exp(-((values / deviation) ** 2) / 2) / deviation


def _strong_share(
    level_db: Floats, offsets_db: Floats, thresholds_db: Floats, spread_db: float
) -> Floats:
    """The share of frames that clear each threshold (a column) at each level (a row)."""
    margins_db = level_db[:, None, None] - thresholds_db[:, None] + offsets_db
    return ndtr(margins_db / spread_db).mean(axis=2)


def _log_likelihood(
    frames: Records, level_db: Floats, offsets_db: Floats, arriving: Floats, fading_db: float
) -> Floats:
    """Of the frames, for each level. ``arriving`` has a column for each setting."""
    measured = frames[frames["is_measured"]]
    fades_db = measured["level_db"] - offsets_db[measured["channel"]] - level_db[:, None]
    # Student's t with four degrees of freedom, so that one wild level counts for little.
    by_level = -2.5 * np.log1p((fades_db / fading_db) ** 2 / 4).sum(axis=1)
    others = frames[~frames["is_measured"]]
    chance = arriving[:, others["setting"]]
    return by_level + np.log(np.where(others["is_lost"], 1 - chance, chance) + 1e-4).sum(axis=1)


def follow_present(link: LinkRecord, around: Surroundings) -> None:
    """Bring ``link.present`` up to date. The link must have been fitted."""
    shape, typical = link.shape, link.typical
    assert shape is not None and typical is not None
    observed = observe(link, around)
    frames = observed.frames
    offsets_db = np.array([shape.offsets_db.get(f, 0.0) for f in observed.channels.frequencies_hz])
    spread_db = float(np.hypot(shape.fading_db, RECEPTION_SPREAD_DB))
    not_taken = max(1 - typical.unexplained[0] - typical.on_bad_channels[0], 1e-3)

    level_db = shape.mean_db + _GRID_DB
    strong = _strong_share(
        level_db, offsets_db, observed.setup.thresholds_db + shape.receiver_db, spread_db
    )
    log_likelihood = _log_likelihood(
        frames[-_RECENT_FRAMES:], level_db, offsets_db, not_taken * strong, shape.fading_db
    )
    prior = _normal(_GRID_DB, shape.wander_db) + _JUMP_CHANCE * _normal(_GRID_DB, _JUMP_DB)
    weights = prior * np.exp(log_likelihood - log_likelihood.max())
    weights /= weights.sum()
    departure_db = float(weights @ _GRID_DB)
    variance_db2 = float(weights @ (_GRID_DB - departure_db) ** 2)

    # The usual wandering falls back toward the long run. What lies beyond it is taken to stay.
    usual_db = float(np.clip(departure_db, -2 * shape.wander_db, 2 * shape.wander_db))
    next_db = shape.mean_db + departure_db - (1 - _PERSISTENCE) * usual_db
    next_spread_db = (variance_db2 + (1 - _PERSISTENCE**2) * shape.wander_db**2) ** 0.5
    whole_db = float(np.hypot(spread_db, next_spread_db))
    points_db = np.linspace(offsets_db.min() - 4 * whole_db, offsets_db.max() + 4 * whole_db, 100)
    below = ndtr((points_db[:, None] - offsets_db) / whole_db).mean(axis=1)

    last = frames[-_SURVIVAL_FRAMES:]
    expected = not_taken * (weights @ strong)[last["setting"]].sum()
    arrived = int((~last["is_lost"]).sum())
    changes = np.flatnonzero(frames["setting"] != frames["setting"][-1])
    link.present = Present(
        levels=pack(next_db - shape.receiver_db + np.interp(ndtr(SCORES), below, points_db)),
        spread_db=next_spread_db,
        survival=float((arrived + _SURVIVAL_PRIOR_FRAMES) / (expected + _SURVIVAL_PRIOR_FRAMES)),
        frames_at_setting=len(frames) - (int(changes[-1]) + 1 if len(changes) else 0),
    )
