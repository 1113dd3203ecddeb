"""Which channels a device uses, and which of them carry fewer frames than they should."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtr

from twinloop_sim.arrays import Bools, Floats
from twinloop_streams.learners.frame_links.noise import NOISY_DB

# Multipath makes a fixed link differ by a few dB between channels. One that is known to be bad
# may be off by much more.
_OFFSET_SPREAD_DB, _SUSPECT_SPREAD_DB = 2.5, 6.0
_BY_CHANCE = 0.01  # that a sound link gets a suspect channel
_SPACING_HZ = 200_000
_USUAL_EU868_PLAN_HZ = range(867_100_000, 868_500_001, _SPACING_HZ)
_LEAST_FRAMES_EACH = 10  # on the other channels, before an unheard one can be called dead


@dataclass(frozen=True)
class Channels:
    """The channels among which a device is taken to choose evenly, as LoRaWAN asks it to."""

    frequencies_hz: list[int]
    offset_mean_db: Floats
    offset_spread_db: Floats
    is_suspect: Bools


def channels_in_use(heard: Mapping[int, int], excess_noise_db: Mapping[int, float]) -> Channels:
    """Judge a device's channels.

    :param heard: how many of its frames arrived, by frequency
    :param excess_noise_db: what the whole fleet has measured at its gateway. A channel that is
        noisy there counts even if the device was never heard on it.

    >>> channels_in_use({868_100_000: 90, 868_300_000: 85, 868_500_000: 30}, {}).is_suspect.tolist()
    [False, False, True]
    """
    noisy_hz = {frequency for frequency, excess in excess_noise_db.items() if excess >= NOISY_DB}
    frequencies_hz = sorted(heard.keys() | noisy_hz)
    counts = np.array([heard.get(frequency, 0) for frequency in frequencies_hz])
    usual = round(float(np.percentile(counts, 75)))
    is_scarce = bdtr(counts, np.maximum(counts + usual, 1), 0.5) < _BY_CHANCE / len(counts)
    is_suspect = is_scarce | np.isin(frequencies_hz, list(noisy_hz))
    return Channels(
        frequencies_hz,
        offset_mean_db=-np.array([excess_noise_db.get(each, 0.0) for each in frequencies_hz]),
        offset_spread_db=np.where(is_suspect, _SUSPECT_SPREAD_DB, _OFFSET_SPREAD_DB),
        is_suspect=is_suspect,
    )


def dead_channels(heard_hz: Sequence[int], frames: float, unexplained: float) -> list[int]:
    """The channels that were never heard, if they would account for the unexplained loss.

    Nothing says which channels a device uses, so they are guessed: the usual eight of EU868, or
    else the gaps between those that were heard.

    >>> dead_channels([902_300_000, 902_500_000, 902_900_000], 400, unexplained=0.26)
    [902700000]
    """
    if all(frequency in _USUAL_EU868_PLAN_HZ for frequency in heard_hz):
        plan_hz = _USUAL_EU868_PLAN_HZ
    else:
        plan_hz = range(min(heard_hz), max(heard_hz) + 1, _SPACING_HZ)
    is_plan = all(frequency in plan_hz for frequency in heard_hz)
    if not is_plan or frames < _LEAST_FRAMES_EACH * len(plan_hz):
        return []
    share = 1 - len(heard_hz) / len(plan_hz)
    # Three standard errors either way, and up to 5 points more for the ordinary losses.
    noise = 3 * (share * (1 - share) / frames) ** 0.5
    if not share - noise <= unexplained <= share + noise + 0.05:
        return []
    return [frequency for frequency in plan_hz if frequency not in heard_hz]
