"""What each link may be like, given its evidence and that of the fleet's other links.

A link may fail in four ways, which answer to different settings: its signal is weak; frames are
destroyed however strong they are; acknowledgements are; or it is blocked for all of a packet's
tries. One link's counts seldom tell these apart. So each rival explanation draws how common each
is in the fleet, and then draws every link in that light, by Gibbs sampling on a grid.
"""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from msgspec.structs import astuple
from scipy.special import log_ndtr, ndtr

from twinloop_sim.arrays import Floats, Ints
from twinloop_streams.learners.hops.evidence import Hop, Setting, Spell, Sums
from twinloop_streams.learners.links import expected_level_db

RIVALS = 24
COLUMNS = ("loss_db", "frame_loss", "ack_loss", "blocked")  # of a draw

# The grid. The priors are judgements: most links have none of the three other troubles, and
# interference hits a frame more often than the far shorter acknowledgement.
_MARGINS_DB = np.arange(-7.5, 36.1, 1.5)  # at a link's present setting
_FRAME_LOSS = np.array([0.0, 0.05, 0.12, 0.25, 0.45, 0.7])
_ACK_LOSS = np.array([0.0, 0.08, 0.25, 0.55])
_BLOCKED = np.array([0.0, 0.02, 0.08, 0.3])
_PRIOR_LINKS = ([2.0, 1.0, 0.5, 0.3, 0.2, 0.1], [4.0, 0.3, 0.25, 0.15], [3.0, 0.4, 0.2, 0.1])
_TROUBLES = len(_FRAME_LOSS), len(_ACK_LOSS), len(_BLOCKED)
_LINK_SPREAD_DB = 6.0  # of the margins around what is expected of each
_SHARED_SPREAD_DB = 5.0  # of what is expected, for all links alike
# Routing prefers few hops, so some of its links lie near the edge of range wherever they are.
_MARGINAL_SHARE, _MARGINAL_DB = 0.2, 3.0
_SWEEPS = 12

# What each kind of evidence may be off by, however much there is of it.
_SHARE_ERROR = 0.015  # on the arcsine scale
_TRIES_ERROR = 0.04  # of the logarithm; a relay's load is partly inferred
_LEVEL_ERROR_DB = 1.5
_AT_FLOOR_DB = 0.5  # a mean level this near to the receiver's floor is only an upper bound
_TAILS = 6.0  # degrees of freedom of the errors, so that one odd counter does not outvote the rest
_PRIOR_SIMULATED = 50.0  # frames or packets that a survival of 1 counts for
_CHUNK = 256  # spells whose grids are in memory together


class Radio(NamedTuple):
    """What all links share."""

    spread_db: float  # of the levels from frame to frame
    floor_db: Floats  # the lowest level that is reported, above each link's weakest receivable


class Chances(NamedTuple):
    """What comes of a packet on a link."""

    passed: Floats
    acknowledged: Floats
    tries: Floats


def chances(
    up: Floats, down: Floats, blocked: Floats, attempts: Floats, fragments: Floats
) -> Chances:
    """Follow a packet, given the chances of one frame and of its acknowledgement.

    >>> [float(each) for each in chances(*np.array([0.5, 1.0, 0.0, 2.0, 1.0]))]
    [0.75, 0.75, 1.5]
    """
    both = np.clip(up * down, 1e-6, 1.0)
    acknowledged = 1 - (1 - both) ** attempts
    reaches_last = acknowledged ** (fragments - 1)
    begun = (1 + reaches_last) * fragments / 2  # fragments, since it stops at the first that fails
    return Chances(
        passed=(1 - blocked) * reaches_last * (1 - (1 - up) ** attempts),
        acknowledged=(1 - blocked) * reaches_last * acknowledged,
        tries=(1 - blocked) * begun * acknowledged / both + blocked * attempts,
    )


def _columns(records: Sequence[Sums] | Sequence[Setting]) -> SimpleNamespace:
    """Each field as an array, with a row for each record, that spreads over the grid."""
    columns = np.array([astuple(each) for each in records], np.float32).T[
        ..., None, None, None, None
    ]
    return SimpleNamespace(**dict(zip(records[0].__struct_fields__, columns, strict=True)))


def _robust(miss: Floats, variance: Floats) -> Floats:
    return -(_TAILS + 1) / 2 * np.log1p(miss**2 / (_TAILS * variance))


def _angle(share: Floats) -> Floats:
    return np.arcsin(np.sqrt(np.clip(share, 0.0, 1.0)))


def _survival(part: Floats, whole: Floats) -> Floats:
    return np.minimum((part + _PRIOR_SIMULATED) / (whole + _PRIOR_SIMULATED), 1.0)


def _by_counts(seen: SimpleNamespace, expected: Chances) -> Floats:
    """The log-likelihood of the packets that arrived, were acknowledged, and were tried."""
    others_spared = _survival(seen.passed, seen.passable)
    deliverable = np.maximum(seen.deliverable, 1e-3)
    passed = others_spared * expected.passed
    variance = (passed * (1 - passed) + 1 / deliverable) / deliverable
    variance += seen.upstream_variance / deliverable**2 + (_SHARE_ERROR / 2) ** 2
    total = _robust(seen.delivered / deliverable - passed, variance) - np.log(variance) / 2
    total *= seen.deliverable > 1

    hop_sent = np.maximum(seen.hop_sent, 1e-6)
    miss = _angle(seen.hop_acked / hop_sent) - _angle(others_spared * expected.acknowledged)
    total += _robust(miss, 0.25 / hop_sent + _SHARE_ERROR**2)

    carried = np.maximum(seen.carried, 1e-6)
    miss = np.log((seen.transmissions + 1e-6) / carried / expected.tries)
    return total + _robust(miss, 0.25 / carried + _TRIES_ERROR**2)


def _by_level(
    seen: SimpleNamespace, margin_db: Floats, spread_db: float, floor_db: Floats
) -> Floats:
    levels = np.maximum(seen.levels, 1e-6)
    level_db = seen.level_sum_db / levels
    variance_db2 = _LEVEL_ERROR_DB**2 + spread_db**2 / levels
    miss_db = np.minimum(level_db, margin_db.max()) - expected_level_db(margin_db, spread_db)
    is_at_floor = level_db <= floor_db + _AT_FLOOR_DB
    below = np.maximum(log_ndtr(miss_db / np.sqrt(variance_db2)), -20.0)
    return np.where(is_at_floor, below, _robust(miss_db, variance_db2))


def _log_likelihood(spells: Sequence[Spell], loss_db: Floats, radio: Radio) -> Floats:
    """A grid for each spell. ``loss_db`` and the radio's floor have a row for each, too."""
    seen = _columns([spell.sums for spell in spells])
    setting = _columns([spell.setting for spell in spells])
    up_db, down_db = setting.up_budget_db, setting.down_budget_db
    loss_db = loss_db[:, :, None, None, None]
    up = ndtr((up_db - loss_db) / radio.spread_db) * (1 - _FRAME_LOSS[:, None, None])
    down = ndtr((down_db - loss_db) / radio.spread_db) * (1 - _ACK_LOSS[:, None])
    up *= _survival(seen.frames_survived, seen.frames_audible)
    down *= _survival(seen.acks_survived, seen.acks_audible)
    up, down, blocked = (each.astype(np.float32) for each in (up, down, _BLOCKED))
    by_counts = _by_counts(seen, chances(up, down, blocked, setting.attempts, setting.fragments))
    floor_db = radio.floor_db[:, None, None, None, None]
    return by_counts + _by_level(seen, up_db - loss_db, radio.spread_db, floor_db)


def _likelihoods(hops: Sequence[Hop], loss_db: Floats, radio: Radio) -> Floats:
    """For each link, a row for each loss and a column for each mixture of the other troubles."""
    owners = np.repeat(np.arange(len(hops)), [len(hop.spells) for hop in hops])
    spells = [spell for hop in hops for spell in hop.spells]
    total = np.zeros((len(hops), len(_MARGINS_DB), *_TROUBLES), np.float32)
    for first in range(0, len(spells), _CHUNK):
        rows = owners[first : first + _CHUNK]
        part = Radio(radio.spread_db, radio.floor_db[rows])
        grids = _log_likelihood(spells[first : first + _CHUNK], loss_db[rows], part)
        for row, grid in zip(rows, grids, strict=True):
            total[row] += grid
    flat = total.reshape(len(hops), len(_MARGINS_DB), -1)
    return np.exp(flat - flat.max(axis=(1, 2), keepdims=True), dtype=float)


def _choose(weights: Floats, random: np.random.Generator) -> Ints:
    """Draw a place along the last axis."""
    running = np.cumsum(weights, axis=-1)
    level = random.random((*weights.shape[:-1], 1)) * running[..., -1:]
    return (running < level).sum(axis=-1)


def _bell(apart_db: Floats, deviation_db: float) -> Floats:
    return np.exp(-((apart_db / deviation_db) ** 2) / 2) / deviation_db


def _mixture_priors(counts: Sequence[Floats], random: np.random.Generator) -> Floats:
    """For each rival, draw how common each mixture of troubles is, given the links' counts."""
    first, second, third = (random.gamma(each) + 1e-9 for each in counts)
    return np.einsum("ra,rb,rc->rabc", first, second, third).reshape(RIVALS, -1)


def draw_links(hops: Sequence[Hop], budget_db: Floats, expected_db: Floats, radio: Radio) -> Floats:
    """For each link, a row of ``COLUMNS`` for each rival.

    :param budget_db: the most loss that each link's frames can bear now
    :param expected_db: the margin that each is expected to have, before its evidence
    """
    random = np.random.default_rng(0)
    loss_db = budget_db[:, None] - _MARGINS_DB
    likelihoods = _likelihoods(hops, loss_db, radio)
    links = np.arange(len(hops))[:, None]
    shift_db = _SHARED_SPREAD_DB * random.standard_normal(RIVALS)
    counts = [np.tile(prior, (RIVALS, 1)) for prior in _PRIOR_LINKS]
    for _ in range(_SWEEPS):
        priors = _mixture_priors(counts, random)
        apart_db = _MARGINS_DB - (expected_db[:, None] + shift_db)[..., None]
        weights = (likelihoods @ priors.T).swapaxes(1, 2)
        by_prior = (1 - _MARGINAL_SHARE) * _bell(apart_db, _LINK_SPREAD_DB)
        marginal = _MARGINAL_SHARE * _bell(_MARGINS_DB - _MARGINAL_DB, _MARGINAL_DB)
        margins = _choose(weights * (by_prior + marginal), random)
        mixtures = _choose(likelihoods[links, margins] * priors, random)
        troubles = np.unravel_index(mixtures, _TROUBLES)
        counts = [
            prior + (chosen[..., None] == np.arange(len(prior))).sum(axis=0)
            for prior, chosen in zip(_PRIOR_LINKS, troubles, strict=True)
        ]
        ordinary = np.take_along_axis(by_prior, margins[..., None], axis=-1)[..., 0]
        ordinary /= ordinary + marginal[margins]
        precision = ordinary.sum(axis=0) / _LINK_SPREAD_DB**2 + 1 / _SHARED_SPREAD_DB**2
        total_db = (ordinary * (_MARGINS_DB[margins] - expected_db[:, None])).sum(axis=0)
        shift_db = random.normal(total_db / _LINK_SPREAD_DB**2 / precision, precision**-0.5)
    frame_loss, ack_loss, blocked = troubles
    columns = (
        loss_db[links, margins],
        _FRAME_LOSS[frame_loss],
        _ACK_LOSS[ack_loss],
        _BLOCKED[blocked],
    )
    return np.stack(columns, axis=-1)
