"""How far delivery over measured links may be from the twin's figure, given what is not known."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import CONFIDENCE
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.measured_links import Explanation, MeasuredLinks
from twinloop_sim.technologies.lorawan.measured import measured_chances
from twinloop_streams.learners.frame_links.imputation import DRAWS
from twinloop_streams.learners.frame_links.tally import DAY_S

ENDS = ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)  # the quantiles that bound an interval
_EXPLANATIONS = 8 * DRAWS  # more would steady the interval's ends, and slow each answer
# A step of spreading factor gains 2 to 3 dB, and a radio's steps of power are as uneven.
_STEP_GAINS = (2 / 2.5, 3 / 2.5)
# The ranges that three unknowns of ``Explanation`` are drawn from. Wider ones widen the intervals.
_POWER_EXPONENTS = (0.1, 0.5)
_BURSTS_S = (0.05, 1.5)
_COPY_WORTHS = (0.4, 1.0)
_SHARED_WEATHER = 0.5  # the correlation between two links' days
# A coming day may be of a season that was not seen. A LoRa link loses about 1 dB for each 10 °C.
_SEASON_DB = 1.5


@dataclass(frozen=True)
class Possibilities:
    """Each device's chance of delivery, without collisions and outages."""

    middle: Floats
    long_run: Floats  # a row for each explanation
    one_day: Floats  # likewise, with the luck of a single day


def _spread_evenly(random: np.random.Generator) -> Floats:
    """A number from 0 to 1 for each explanation, as one side of a Latin hypercube."""
    return (random.permutation(_EXPLANATIONS) + 0.5) / _EXPLANATIONS


def _explanations(links: MeasuredLinks, changes_power: bool) -> Iterator[Explanation]:
    random = np.random.default_rng(0)
    gain, interference, exponent, burst, cut = (_spread_evenly(random) for _ in range(5))
    copy_worth = np.interp(_spread_evenly(random), [0, 1], _COPY_WORTHS)
    for number in range(_EXPLANATIONS):
        yield Explanation(
            draw=1 + number % DRAWS,
            # If ADR had cut the power, the asked power is that much more than today's.
            level_shift_db=changes_power * cut[number] * links.unknown_power_db,
            step_gain=float(np.interp(gain[number], [0, 1], _STEP_GAINS)),
            interference_score=12**0.5 * (interference[number] - 0.5),
            power_exponent=float(np.interp(exponent[number], [0, 1], _POWER_EXPONENTS)),
            burst_s=float(np.exp(np.interp(burst[number], [0, 1], np.log(_BURSTS_S)))),
            copy_worth=float(copy_worth[number]),
        )


def _scores(random: np.random.Generator, devices: int, shared: float) -> Floats:
    """Standard normal numbers for each explanation and device, with a correlation."""
    common = ndtri(_spread_evenly(random))[:, None]
    own = random.permuted(np.tile(ndtri(_spread_evenly(random)), (devices, 1)), axis=1).T
    return shared**0.5 * common + (1 - shared) ** 0.5 * own


def _with_sampling_error(chance: Floats, frames: Floats, scores: Floats) -> Floats:
    """On the arcsine scale, a share of n frames has the variance 1 / 4n wherever it lies."""
    angle = np.arcsin(np.sqrt(chance)) + scores / (2 * np.sqrt(frames))
    return np.sin(np.clip(angle, 0.0, np.pi / 2)) ** 2


def possibilities(network: Network, settings: Settings, *, changes_power: bool) -> Possibilities:
    """Delivery over the network's measured links, under many explanations of their frames.

    :param changes_power: whether the power is a new one, or whatever each device has today
    """
    links = network.measured
    assert links is not None
    random = np.random.default_rng(1)
    chances = [
        measured_chances(network, settings, how) for how in _explanations(links, changes_power)
    ]
    score = ndtri(np.clip([each.strong_enough for each in chances], 1e-6, 1 - 1e-6))
    not_taken = np.array([each.not_interfered * each.not_dropped for each in chances])

    # The days that were seen are a sample of the site's, so their mean level has an error.
    error = np.sqrt(links.day_share / np.maximum(links.days, 1.0))
    score += error * _scores(random, len(network), _SHARED_WEATHER)
    # That error holds the part of a weak frame's chance that lies between days; this is the rest.
    strong = ndtr(score)
    chance = strong * not_taken
    between_days = links.day_share * not_taken * (1 - strong) / np.maximum(1 - chance, 1e-9)
    frames = links.frames / (1 - between_days)
    long_run = _with_sampling_error(chance, frames, _scores(random, len(network), 0.0))

    # One day has a level of its own, around which frames vary less than they do in the long run.
    season = _SEASON_DB / np.maximum(links.spread_db, 1.0)
    score += np.sqrt(links.day_share + season**2) * _scores(random, len(network), _SHARED_WEATHER)
    one_day = _with_sampling_error(
        ndtr(score / np.sqrt(1 - links.day_share)) * not_taken,
        1 / (network.period_s / DAY_S + 1 / links.frames),
        _scores(random, len(network), 0.0),
    )
    middle = measured_chances(network, settings, Explanation()).total
    return Possibilities(middle, long_run, one_day)
