"""What became of the frames that never arrived, by Gibbs sampling with data augmentation.

The story of one frame is this. It takes a channel at random. It may be lost for no known reason,
or to interference if its channel is a suspect one. Otherwise its level is the sum of three things:
the level of its *stretch* of successive frames, which wanders over hours and days; its channel's
offset; and fading of its own. It is heard if that level clears the threshold of its settings.

The sampler takes turns (Tanner and Wong, 1987). It tells each lost frame's story anew until the
story ends in a loss, and then draws the link's parameters from the completed frames.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from twinloop_sim.arrays import Bools, Floats, Ints, Records
from twinloop_sim.compiling import compiled
from twinloop_sim.technologies.lorawan.phy import RECEPTION_SPREAD_DB

HEARD, WEAK, BAD_CHANNEL, UNEXPLAINED = range(4)  # a frame's fate
STRETCH_FRAMES = 4
DRAWS = 12
_WARM_UP_SWEEPS, _SWEEPS_BETWEEN_DRAWS = 150, 25
_MOST_TRIES = 500  # to tell a story that fits; the frame then keeps its last one

# Priors. Each is worth a few frames or stretches, so that the evidence soon outweighs it.
_MEAN_SPREAD_DB = 15.0
_FADING_DB, _FADING_WEIGHT = 2.5, 4.0
_STEP_DB, _STEP_WEIGHT = 1.5, 4.0  # of the level, from one stretch to the next
_PERSISTENCE = 0.85
_RECEIVER_SPREAD_DB = 1.0  # gateways' SNRs differ from the data sheet's by this much
# These four are beta distributions. Most sites lose a percent or two without a known cause, but
# one in ten has a fault, and may lose any share.
_SOUND_SITE_PRIOR, _FAULTY_SITE_PRIOR, _FAULTY_SITES = (0.5, 30.0), (1.0, 2.0), 0.1
_BAD_CHANNEL_PRIOR = (1.0, 6.0)  # a strong link in Lyon lost 10 to 29% on busy channels
_DIP_PRIOR = (2.0, 6.0)
# When paths cancel, each further 10 dB of depth is ten times as rare (Rayleigh's law).
_DIP_DB = 10 / math.log(10)

FRAME = np.dtype(
    [
        ("stretch", np.int64),
        ("is_lost", np.bool_),
        ("is_measured", np.bool_),
        # Where these three are not known, the sampler fills them in.
        ("channel", np.int64),
        ("setting", np.int64),
        ("level_db", np.float64),
        # A lost frame had one of the settings in this range of ``Setup.possible_settings``.
        ("first_possible", np.int64),
        ("end_possible", np.int64),
        ("fate", np.int64),
        ("dip_db", np.float64),  # the part of its fading that is a dip; often none
        ("decided_db", np.float64),  # the level, plus the receiver's luck
    ],
    align=True,
)


class Setup(NamedTuple):
    """What is known of a link's channels and settings."""

    thresholds_db: Floats  # for each setting
    possible_settings: Ints
    offset_mean_db: Floats  # the prior of each channel's offset,
    offset_spread_db: Floats  # and its standard deviation
    is_suspect: Bools  # channels that may lose frames to interference of their own


class _Link(NamedTuple):
    """The parameters as the sampler has them now."""

    stretch_db: Floats
    offset_db: Floats
    channel_loss: Floats
    scalars: Floats


# Places in ``_Link.scalars``.
_MEAN, _STEP, _FADING, _DIP_SHARE, _RECEIVER, _UNEXPLAINED_LOSS = range(6)


@dataclass(frozen=True)
class Imputed:
    """Draws from the posterior. Each array has a row for each draw."""

    frames: Records
    offset_db: Floats
    mean_db: Floats
    wander_db: Floats  # the standard deviation between stretches,
    fading_db: Floats  # and that within one
    receiver_db: Floats


@compiled
def _draw_dip(link: _Link, random: Generator) -> float:
    chance = random.random() / link.scalars[_DIP_SHARE]
    return -_DIP_DB * math.log(chance + 1e-12) if chance < 1 else 0.0


@compiled
def _draw_luck(link: _Link, random: Generator) -> float:
    return RECEPTION_SPREAD_DB * random.standard_normal() - link.scalars[_RECEIVER]


@compiled
def _tell_story(frame: Any, link: _Link, setup: Setup, random: Generator) -> None:
    """Draw what is not known of a frame, until its fate is the one that it had."""
    for _ in range(_MOST_TRIES):
        channel, setting, fate = frame.channel, frame.setting, HEARD
        if frame.is_lost:
            channel = int(random.random() * len(link.offset_db))
            choices = frame.end_possible - frame.first_possible
            setting = setup.possible_settings[frame.first_possible + int(random.random() * choices)]
            chance = random.random()
            unexplained = link.scalars[_UNEXPLAINED_LOSS]
            if chance < unexplained:
                fate = UNEXPLAINED
            elif chance < unexplained + (1 - unexplained) * link.channel_loss[channel]:
                fate = BAD_CHANNEL
        dip_db = _draw_dip(link, random)
        level_db = link.stretch_db[frame.stretch] + link.offset_db[channel] - dip_db
        level_db += link.scalars[_FADING] * random.standard_normal()
        decided_db = level_db + _draw_luck(link, random)
        if fate == HEARD and decided_db < setup.thresholds_db[setting]:
            fate = WEAK
        if frame.is_lost == (fate != HEARD):
            frame.channel, frame.setting, frame.fate = channel, setting, fate
            frame.level_db, frame.decided_db, frame.dip_db = level_db, decided_db, dip_db
            return


@compiled
def _reconsider_dip(frame: Any, link: _Link, random: Generator) -> None:
    """A Metropolis step on how much of a measured frame's fading was a dip."""
    fade_db = frame.level_db - link.stretch_db[frame.stretch] - link.offset_db[frame.channel]
    dip_db = _draw_dip(link, random)
    worse_db2 = (fade_db + dip_db) ** 2 - (fade_db + frame.dip_db) ** 2
    if worse_db2 <= 0 or worse_db2 < 2 * link.scalars[_FADING] ** 2 * random.standard_exponential():
        frame.dip_db = dip_db


@compiled
def _reconsider_receiver(frames: Records, link: _Link, setup: Setup, random: Generator) -> None:
    """A Metropolis step on how much more the gateways need than the data sheet says."""
    old_db = link.scalars[_RECEIVER]
    step_db = _RECEIVER_SPREAD_DB * random.random()  # short steps suit many frames, and long few
    new_db = old_db + step_db * random.standard_normal()
    log_odds = (old_db**2 - new_db**2) / (2 * _RECEIVER_SPREAD_DB**2)
    scale = 1 / (RECEPTION_SPREAD_DB * math.sqrt(2))
    for frame in frames:
        margin_db = frame.level_db - setup.thresholds_db[frame.setting]
        if frame.fate <= WEAK and abs(margin_db - old_db) < 4 * RECEPTION_SPREAD_DB:
            sign = scale if frame.fate == WEAK else -scale
            new, old = (
                math.erfc(sign * (margin_db - new_db)),
                math.erfc(sign * (margin_db - old_db)),
            )
            log_odds += math.log(new / old)
    if log_odds > -random.standard_exponential():
        link.scalars[_RECEIVER] = new_db


@compiled
def _draw_decided(frame: Any, link: _Link, setup: Setup, random: Generator) -> None:
    """A measured frame was heard, so its level and its luck together cleared the threshold."""
    least_db = setup.thresholds_db[frame.setting]
    frame.decided_db = least_db + 0.1  # for a level so low that no luck in reach explains it
    for _ in range(20):
        decided_db = frame.level_db + _draw_luck(link, random)
        if decided_db >= least_db:
            frame.decided_db = decided_db
            return


@compiled
def _draw_mean(precision: float, weighted_sum: float, random: Generator) -> float:
    return weighted_sum / precision + random.standard_normal() / np.sqrt(precision)


@compiled
def _draw_deviation(squares: float, count: float, random: Generator) -> float:
    return np.sqrt(squares / (2 * random.standard_gamma(count / 2)))


@compiled
def _draw_stretches(frames: Records, link: _Link, random: Generator) -> None:
    """All at once, as a Kalman filter forward and a draw backward (Carter and Kohn, 1994)."""
    count, mean_db = len(link.stretch_db), link.scalars[_MEAN]
    step_db2, each = link.scalars[_STEP] ** 2, link.scalars[_FADING] ** -2
    precision, sums = np.zeros(count), np.zeros(count)
    for frame in frames:
        if frame.fate <= WEAK:
            usual_db = mean_db + link.offset_db[frame.channel] - frame.dip_db
            precision[frame.stretch] += each
            sums[frame.stretch] += each * (frame.level_db - usual_db)
    expected_db, variance_db2 = 0.0, step_db2 / (1 - _PERSISTENCE**2)
    for stretch in range(count):
        precision[stretch] += 1 / variance_db2
        sums[stretch] += expected_db / variance_db2
        expected_db = _PERSISTENCE * sums[stretch] / precision[stretch]
        variance_db2 = _PERSISTENCE**2 / precision[stretch] + step_db2
    for stretch in range(count - 1, -1, -1):
        if stretch < count - 1:
            precision[stretch] += _PERSISTENCE**2 / step_db2
            sums[stretch] += _PERSISTENCE * (link.stretch_db[stretch + 1] - mean_db) / step_db2
        link.stretch_db[stretch] = mean_db + _draw_mean(precision[stretch], sums[stretch], random)


@compiled
def _draw_wandering(link: _Link, start_db: float, random: Generator) -> None:
    """The mean that the stretches wander around, and the size of their steps."""
    count, levels_db = len(link.stretch_db), link.stretch_db
    pull, each = 1 - _PERSISTENCE, link.scalars[_STEP] ** -2
    first = 1 - _PERSISTENCE**2  # the first stretch has the variance of the whole process
    precision = _MEAN_SPREAD_DB**-2 + each * (first + (count - 1) * pull**2)
    total = start_db * _MEAN_SPREAD_DB**-2 + each * first * levels_db[0]
    for stretch in range(1, count):
        total += each * pull * (levels_db[stretch] - _PERSISTENCE * levels_db[stretch - 1])
    mean_db = link.scalars[_MEAN] = _draw_mean(precision, total, random)

    squares = _STEP_WEIGHT * _STEP_DB**2 + first * (levels_db[0] - mean_db) ** 2
    for stretch in range(1, count):
        expected_db = _PERSISTENCE * levels_db[stretch - 1] + pull * mean_db
        squares += (levels_db[stretch] - expected_db) ** 2
    link.scalars[_STEP] = _draw_deviation(squares, count + _STEP_WEIGHT, random)


@compiled
def _draw_offsets(frames: Records, link: _Link, setup: Setup, random: Generator) -> None:
    precision = 1 / (setup.offset_spread_db * setup.offset_spread_db)
    sums, each = precision * setup.offset_mean_db, link.scalars[_FADING] ** -2
    for frame in frames:
        if frame.fate <= WEAK:
            usual_db = link.stretch_db[frame.stretch] - frame.dip_db
            precision[frame.channel] += each
            sums[frame.channel] += each * (frame.level_db - usual_db)
    for channel in range(len(link.offset_db)):
        link.offset_db[channel] = _draw_mean(precision[channel], sums[channel], random)


@compiled
def _draw_fading(frames: Records, link: _Link, random: Generator) -> None:
    squares, count, dips = _FADING_WEIGHT * _FADING_DB**2, 0.0, 0.0
    for frame in frames:
        if frame.fate <= WEAK:
            usual_db = link.stretch_db[frame.stretch] + link.offset_db[frame.channel]
            squares += (frame.level_db + frame.dip_db - usual_db) ** 2
            count += 1
            dips += frame.dip_db > 0
    link.scalars[_FADING] = _draw_deviation(squares, count + _FADING_WEIGHT, random)
    link.scalars[_DIP_SHARE] = _draw_share(dips, count - dips, _DIP_PRIOR, random)


@compiled
def _draw_share(lost: float, kept: float, prior: tuple[float, float], random: Generator) -> float:
    """From a beta distribution, as the ratio of two gamma draws."""
    part = random.standard_gamma(prior[0] + lost)
    return part / (part + random.standard_gamma(prior[1] + kept))


@compiled
def _log_beta(first: float, second: float) -> float:
    return math.lgamma(first) + math.lgamma(second) - math.lgamma(first + second)


@compiled
def _log_evidence(lost: float, kept: float, prior: tuple[float, float]) -> float:
    return _log_beta(prior[0] + lost, prior[1] + kept) - _log_beta(prior[0], prior[1])


@compiled
def _draw_unexplained(lost: float, kept: float, random: Generator) -> float:
    sound = _log_evidence(lost, kept, _SOUND_SITE_PRIOR)
    faulty = _log_evidence(lost, kept, _FAULTY_SITE_PRIOR)
    odds_of_sound = (1 / _FAULTY_SITES - 1) * math.exp(sound - faulty)
    is_faulty = random.random() * (1 + odds_of_sound) < 1
    return _draw_share(lost, kept, _FAULTY_SITE_PRIOR if is_faulty else _SOUND_SITE_PRIOR, random)


@compiled
def _draw_losses(frames: Records, link: _Link, setup: Setup, random: Generator) -> None:
    unexplained = 0.0
    lost, kept = np.zeros(len(link.offset_db)), np.zeros(len(link.offset_db))
    for frame in frames:
        unexplained += frame.fate == UNEXPLAINED
        lost[frame.channel] += frame.fate == BAD_CHANNEL
        kept[frame.channel] += frame.fate <= WEAK
    link.scalars[_UNEXPLAINED_LOSS] = _draw_unexplained(
        unexplained, len(frames) - unexplained, random
    )
    for channel in range(len(lost)):
        if setup.is_suspect[channel]:
            link.channel_loss[channel] = _draw_share(
                lost[channel], kept[channel], _BAD_CHANNEL_PRIOR, random
            )


@compiled
def _sweep(
    frames: Records, link: _Link, setup: Setup, start_db: float, times: int, random: Generator
) -> None:
    for _ in range(times):
        for frame in frames:
            if frame.is_measured:
                _reconsider_dip(frame, link, random)
            else:
                _tell_story(frame, link, setup, random)
        _draw_stretches(frames, link, random)
        _draw_wandering(link, start_db, random)
        _draw_offsets(frames, link, setup, random)
        _draw_fading(frames, link, random)
        _draw_losses(frames, link, setup, random)
        _reconsider_receiver(frames, link, setup, random)
    for frame in frames:
        if frame.is_measured:
            _draw_decided(frame, link, setup, random)


def impute(frames: Records, setup: Setup, seed: int) -> Imputed:
    """Complete ``frames``, an array of ``FRAME``, in ``DRAWS`` different ways."""
    random = np.random.default_rng(seed)
    measured_db = frames["level_db"][frames["is_measured"]]
    lost_share = float(frames["is_lost"].mean())
    # With no level at all, a link is taken to have the 10 dB in hand that servers aim for.
    start_db = float(np.median(measured_db) if len(measured_db) else setup.thresholds_db.max() + 10)
    frames["fate"] = np.where(frames["is_lost"], UNEXPLAINED, HEARD)
    link = _Link(
        stretch_db=np.full(frames["stretch"].max() + 1, start_db),
        offset_db=setup.offset_mean_db.copy(),
        channel_loss=np.zeros(len(setup.is_suspect)),
        scalars=np.array([start_db, _STEP_DB, _FADING_DB, 0.2, 0.0, min(lost_share, 0.05)]),
    )
    _sweep(frames, link, setup, start_db, _WARM_UP_SWEEPS, random)
    completed = np.empty((DRAWS, len(frames)), FRAME)
    offset_db = np.empty((DRAWS, len(link.offset_db)))
    scalars = np.empty((DRAWS, len(link.scalars)))
    for draw in range(DRAWS):
        _sweep(frames, link, setup, start_db, _SWEEPS_BETWEEN_DRAWS, random)
        completed[draw], offset_db[draw], scalars[draw] = frames, link.offset_db, link.scalars
    dip_share = scalars[:, _DIP_SHARE]
    return Imputed(
        frames=completed,
        offset_db=offset_db,
        mean_db=scalars[:, _MEAN] - dip_share * _DIP_DB,
        wander_db=scalars[:, _STEP] / math.sqrt(1 - _PERSISTENCE**2),
        fading_db=np.sqrt(scalars[:, _FADING] ** 2 + dip_share * (2 - dip_share) * _DIP_DB**2),
        receiver_db=scalars[:, _RECEIVER],
    )
