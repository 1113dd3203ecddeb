"""Links that were measured frame by frame, and the chance of a frame at any settings.

A link is the distribution of its *level*: the signal-to-noise ratio that a frame has at the
gateways, less the power that it was sent with. A frame is strong enough if its level is above a
*threshold*, which its settings decide. Other losses come on top.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from twinloop_sim.arrays import Bools, Floats, Ints

# A distribution is kept as its quantiles at these normal scores, which lie close in the tails.
SCORES = np.linspace(-3.3, 3.3, 45)
MIDDLE = len(SCORES) // 2  # the median's place among the quantiles
# The standard deviation of the level at a gateway that seldom hears the device. The smaller it is,
# the more a stronger link is expected to gain from that gateway.
_FAR_GATEWAY_SPREAD_DB = 5.0
# Beyond the outermost quantiles, the level moves this much for each further normal score. The
# larger it is, the heavier the tails.
_TAIL_DB = 2.0


def share_above(levels_db: Floats, least_db: Floats) -> Floats:
    """For each row of quantiles, the share of the distribution that lies above ``least_db``.

    >>> levels_db = np.array([10 + 3 * SCORES])  # normal, with mean 10 and deviation 3
    >>> share_above(levels_db, np.array([7.0])).round(2).tolist()
    [0.84]
    """
    rows = np.arange(len(levels_db))
    quantiles_below = (levels_db < least_db[:, None]).sum(axis=1)
    upper = np.clip(quantiles_below, 1, len(SCORES) - 1)
    low_db, high_db = levels_db[rows, upper - 1], levels_db[rows, upper]
    inside_db = np.clip(least_db, low_db, high_db)
    fraction = (inside_db - low_db) / np.maximum(high_db - low_db, 1e-6)
    score = SCORES[upper - 1] + fraction * (SCORES[1] - SCORES[0])
    score_in_tail = (least_db - inside_db) / _TAIL_DB
    return ndtr(-score - score_in_tail)


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """One set of values for the quantities that the measured frames do not determine.

    The defaults are the middle of what is likely.
    """

    draw: int = 0  # which imputation of the lost frames to take; 0 is all of them pooled
    level_shift_db: Floats | float = 0.0  # how much higher the levels are than was measured
    step_gain: float = 1.0  # what a decibel of power or of spreading is really worth
    interference_score: float = 0.0  # how much of the unexplained loss is interference
    # Interferers spread over a plane, with a path-loss exponent n, outshine a signal of power P
    # in numbers proportional to P ** (-2 / n). That is 0.5 to 0.6, and less where a few near ones
    # dominate, as indoors.
    power_exponent: float = 0.3
    burst_s: float = 0.3  # how long a foreign frame lasts: LoRa's take from 0.05 to 1.5 s
    # What a further copy of a packet is worth, where an independent try is 1. It takes another
    # channel, but meets the same weather and obstacles.
    copy_worth: float = 0.7

    def tries(self, copies: ArrayLike) -> Floats:
        """The independent tries that this many copies of a packet amount to."""
        return 1 + self.copy_worth * (np.asarray(copies) - 1)


@dataclass(frozen=True)
class Chances:
    """The chances that each device's frame survives each cause of loss outside its own fleet."""

    strong_enough: Floats
    not_interfered: Floats
    not_dropped: Floats  # for a cause that neither settings nor a second try can change

    @property
    def total(self) -> Floats:
        """The chance that a frame survives all three."""
        return self.strong_enough * self.not_interfered * self.not_dropped

    def repeated(self, tries: Floats) -> "Chances":
        """The chances of a packet that has this many times as many tries."""
        if np.all(tries == 1):
            return self
        strong = 1 - (1 - self.strong_enough) ** tries
        arrives = 1 - (1 - self.strong_enough * self.not_interfered) ** tries
        return Chances(strong, arrives / np.maximum(strong, 1e-12), self.not_dropped)


def exposure(
    stronger_db: ArrayLike, airtime_s: ArrayLike, usual_airtime_s: ArrayLike, how: Explanation
) -> Floats:
    """How much more often interference destroys a frame than it does at the usual settings.

    :param stronger_db: how much more margin the frame has than at the usual settings.

    >>> float(exposure(10.0, airtime_s=0.1, usual_airtime_s=0.1, how=Explanation()).round(2))
    0.5
    """
    vulnerable_s = np.asarray(airtime_s) + how.burst_s
    usual_vulnerable_s = np.asarray(usual_airtime_s) + how.burst_s
    overlap_ratio = vulnerable_s / usual_vulnerable_s
    return overlap_ratio * 10 ** (-how.power_exponent * np.asarray(stronger_db) / 10)


@dataclass(frozen=True, kw_only=True, eq=False)
class MeasuredLinks:
    """What is known of each device's link, in arrays with a row for each device.

    Where there is a second axis, it is over ``Explanation.draw``.
    """

    is_known: Bools  # where this is false, the rest of the row means nothing
    levels_db: Floats  # the level's quantiles at SCORES
    unexplained: Floats  # the share of frames lost on all channels alike, whatever their level
    on_bad_channels: Floats  # the share lost to interference on particular channels
    bad_channel_share: Floats  # the share that is sent on those channels
    on_dead_channels: Floats  # the share sent on channels that no gateway listens to
    in_outages: Floats  # the share lost in outages
    heard_elsewhere: Floats  # the share that other gateways than its main one hear
    # The share of ``unexplained`` that is interference, and so answers to the settings.
    interference_share: Floats
    interference_spread: Floats  # how far that share moves for each unit of interference_score
    usual_threshold_db: Floats  # the threshold of the frames that were measured
    usual_airtime_s: Floats  # the time on air of those frames
    usual_copies: Floats  # of each of those packets; its losses were counted after them all
    frames: Floats  # how many frames the figures rest on
    days: Floats  # how many days the figures rest on
    day_share: Floats  # of the level's variance, the part that lies between days
    unknown_power_db: Floats  # how far below the assumed power a server's ADR may have set it
    was_confirmed: Bools  # its losses were counted after its retransmissions
    loss_db: Floats  # a network in which its best link has another loss shifts its levels

    def of(self, devices: Ints) -> "MeasuredLinks":
        """The links of the chosen devices only."""
        rows: dict[str, Any] = {
            field.name: getattr(self, field.name)[devices] for field in fields(self)
        }
        return replace(self, **rows)

    @property
    def spread_db(self) -> Floats:
        """The standard deviation of each level, by the middle two thirds of its distribution."""
        low, high = np.searchsorted(SCORES, [-1.0, 1.0])
        pooled_db = self.levels_db[:, 0]
        return (pooled_db[:, high] - pooled_db[:, low]) / (SCORES[high] - SCORES[low])

    def lost_in_outages(self, least_db: Floats) -> Floats:
        """The share of frames that outages take. A stronger link may reach a second gateway."""
        heard = np.clip(self.heard_elsewhere, 1e-9, 1 - 1e-9)
        score_gain = (self.usual_threshold_db - least_db) / _FAR_GATEWAY_SPREAD_DB
        heard_if_stronger = ndtr(ndtri(heard) + score_gain)
        newly_heard = np.maximum(heard_if_stronger - heard, 0.0) / (1 - heard)
        # The second gateway heard nothing in the outages. If that is unlikely to be chance, it
        # was down as well.
        frames_in_outages = self.frames * self.in_outages / (1 - self.in_outages)
        was_up = (1 - heard) ** frames_in_outages
        return self.in_outages * (1 - was_up * newly_heard)

    def chances(self, least_db: Floats, airtime_s: Floats, how: Explanation) -> Chances:
        """The chances of frames that need the level ``least_db`` and last for ``airtime_s``."""
        stronger_db = how.step_gain * (self.usual_threshold_db - least_db)
        needed_db = self.usual_threshold_db - stronger_db - how.level_shift_db
        exposed = exposure(stronger_db, airtime_s, self.usual_airtime_s, how)

        interference_shift = how.interference_score * self.interference_spread
        interference_share = np.clip(self.interference_share + interference_shift, 0.0, 1.0)
        kept = 1 - self.unexplained[:, how.draw]
        survives_on_all_channels = kept ** (interference_share * exposed)
        return Chances(
            strong_enough=share_above(self.levels_db[:, how.draw], needed_db),
            not_interfered=survives_on_all_channels * self._survives_bad_channels(exposed, how),
            not_dropped=kept ** (1 - interference_share) * (1 - self.on_dead_channels),
        )

    def _survives_bad_channels(self, exposed: Floats, how: Explanation) -> Floats:
        """The chance that a frame is not lost to the interference on particular channels."""
        bad_share = np.maximum(self.bad_channel_share, 1e-6)
        kept_on_bad = np.clip(1 - self.on_bad_channels[:, how.draw] / bad_share, 0.0, 1.0)
        return 1 - bad_share * (1 - kept_on_bad**exposed)
