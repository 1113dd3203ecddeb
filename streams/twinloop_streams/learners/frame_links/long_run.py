"""Fitting a link to its history, and keeping that history within bounds."""

import math

import numpy as np
from scipy.special import xlogy

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.measured_links import SCORES, Explanation, exposure
from twinloop_streams.learners.frame_links import imputation
from twinloop_streams.learners.frame_links.channels import dead_channels
from twinloop_streams.learners.frame_links.imputation import Imputed, impute
from twinloop_streams.learners.frame_links.observed import Observed, Surroundings, observe
from twinloop_streams.learners.frame_links.record import LinkRecord, Shape
from twinloop_streams.learners.frame_links.tally import Tally, tally_of, unpack

# The history holds at most this many frames that arrived, or that were sent, after a fit.
MOST_HEARD, MOST_SENT = 320, 1_600
MEMORY_DAYS = 60.0  # older frames count for less by a factor of e: about a season
# A change is lasting if this many frames, five windows, all lie this far clear of all before them.
_LASTING_FRAMES, _LASTING_DB = 100, 2.0
_AMPLE_DB = 25.0  # above the threshold; no setting gives up more, so changes there do not matter
_SHARES = np.linspace(0.0, 1.0, 11)
# What interference there is mostly shows on particular channels, so of the loss that all channels
# share, a small part is likelier than a large one.
_SHARE_PRIOR = (1.05 - _SHARES) ** 2


def _tally(imputed: Imputed, observed: Observed, first: int, end: int) -> Tally:
    """Of the heard frames ``first`` to ``end``, and the lost ones before each."""
    part = slice(*observed.sent.next_heard.searchsorted([first, end]))
    in_outages = np.diff(observed.in_outages.next_heard.searchsorted([first, end])).item()
    time = observed.sent.time[part]
    return tally_of(imputed, part, observed.setup, time, observed.airtime_s, in_outages)


def _after(older: Tally | None, newer: Tally) -> Tally:
    return newer if older is None else older.faded(math.exp(-newer.days / MEMORY_DAYS)) + newer


def _interference_share(imputed: Imputed, observed: Observed) -> tuple[float, float]:
    """How much of the unexplained loss answers to the settings: its mean and its deviation.

    Only frames at several settings can tell. Without them, this is the prior.
    """
    frames, thresholds_db = imputed.frames, observed.setup.thresholds_db
    setting = frames["setting"].ravel()
    sent = np.bincount(setting, minlength=len(thresholds_db)) / len(frames)
    is_unexplained = frames["fate"].ravel() == imputation.UNEXPLAINED
    lost = np.bincount(setting, is_unexplained, len(thresholds_db)) / len(frames)
    usual_db, usual_s = np.average([thresholds_db, observed.airtime_s], axis=1, weights=sent)
    exposed = exposure(usual_db - thresholds_db, observed.airtime_s, usual_s, Explanation())
    expected = sent * (1 + _SHARES[:, None] * (exposed - 1))
    log_likelihood = xlogy(lost, expected / expected.sum(axis=1, keepdims=True)).sum(axis=1)
    weights = _SHARE_PRIOR * np.exp(log_likelihood - log_likelihood.max())
    mean = float(np.average(_SHARES, weights=weights))
    return mean, float(np.average((_SHARES - mean) ** 2, weights=weights) ** 0.5)


def _shape(imputed: Imputed, observed: Observed, recent: Tally) -> Shape:
    frequencies_hz = observed.channels.frequencies_hz
    share, spread = _interference_share(imputed, observed)
    heard = observed.frames[~observed.frames["is_lost"]]
    offsets_db = imputed.offset_db.mean(axis=0).round(2).tolist()
    return Shape(
        mean_db=float(imputed.mean_db.mean()),
        wander_db=float(imputed.wander_db.mean()),
        fading_db=float(imputed.fading_db.mean()),
        receiver_db=float(imputed.receiver_db.mean()),
        offsets_db=dict(zip(frequencies_hz, offsets_db, strict=True)),
        bad_channels_hz=np.array(frequencies_hz)[observed.channels.is_suspect].tolist(),
        dead_channels_hz=dead_channels(frequencies_hz, recent.frames, recent.unexplained[0]),
        interference_share=share,
        interference_spread=spread,
        measured_share=float(heard["is_measured"].mean()),
    )


def _stretch_levels_db(imputed: Imputed) -> Floats:
    frames = imputed.frames[imputed.frames["fate"] <= imputation.WEAK]
    counts = np.bincount(frames["stretch"])
    return np.bincount(frames["stretch"], frames["level_db"]) / np.maximum(counts, 1)


def _lasting_change(imputed: Imputed, observed: Observed, older: Tally | None) -> int | None:
    """The first heard frame since the level left its whole earlier range for good, if it did."""
    ample_db = observed.setup.thresholds_db.max() + _AMPLE_DB
    levels_db = np.minimum(_stretch_levels_db(imputed), ample_db)
    earlier_db = np.interp([-2, 2], SCORES, unpack(older.levels)[0]) if older else []
    least = _LASTING_FRAMES // imputation.STRETCH_FRAMES
    # The stretch in which the change fell belongs to neither side.
    for mixed in range(least, len(levels_db) - least):
        before_db = np.append(levels_db[:mixed], np.minimum(earlier_db, ample_db))
        after_db = levels_db[mixed + 1 :]
        if max(before_db.min() - after_db.max(), after_db.min() - before_db.max()) > _LASTING_DB:
            return int(observed.sent.next_heard[(mixed + 1) * imputation.STRETCH_FRAMES])
    return None


def _first_to_keep(link: LinkRecord) -> int:
    """A quarter of a full history goes at a time, since each folding blurs the quantiles."""
    sent_since = np.cumsum(link.heard["missed"][::-1].astype(int) + 1)
    if len(sent_since) <= MOST_HEARD and sent_since[-1] <= MOST_SENT:
        return 0
    kept = min(0.75 * MOST_HEARD, float(sent_since.searchsorted(0.75 * MOST_SENT)))
    return len(sent_since) - max(int(kept), 1)


def fit_long_run(link: LinkRecord, around: Surroundings) -> None:
    """Bring ``link.typical`` and ``link.shape`` up to date, and trim its history."""
    observed = observe(link, around)
    imputed = impute(observed.frames, observed.setup, seed=link.frames)
    if first := _lasting_change(imputed, observed, link.older):
        link.changed_at = float(link.heard["time"][first])
        link.drop_before(first)
        link.older = None
        fit_long_run(link, around)
        return

    recent = _tally(imputed, observed, 0, len(link.heard))
    link.typical = _after(link.older, recent)
    link.shape = _shape(imputed, observed, recent)
    link.unfitted = 0
    if first := _first_to_keep(link):
        link.older = _after(link.older, _tally(imputed, observed, 0, first))
        link.drop_before(first)
