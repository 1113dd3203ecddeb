"""The long run of a link, in a fixed size: how its level is distributed, and where frames went."""

import numpy as np
from msgspec import Struct, structs
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Records
from twinloop_sim.radio.measured_links import SCORES
from twinloop_streams.learners.frame_links import imputation
from twinloop_streams.learners.frame_links.imputation import Imputed, Setup

DAY_S = 86_400
_PROBABILITIES = ndtr(SCORES)


def pack(levels_db: Floats) -> bytes:
    """Rows of quantiles, as they are stored."""
    return levels_db.astype("<f2").tobytes()


def unpack(packed: bytes) -> Floats:
    """The inverse of ``pack``."""
    return np.frombuffer(packed, "<f2").reshape(-1, len(SCORES)).astype(float)


class Tally(Struct, frozen=True, gc=False):
    """Lists and ``levels`` have an entry for all draws pooled, and then one for each draw."""

    frames: float  # sent outside outages; the shares below are of these
    in_outages: float
    levels: bytes  # of the frames that were lost to nothing else
    unexplained: list[float]
    on_bad_channels: list[float]  # lost to interference there
    weak_on_bad_channels: float  # too weak there, but strong enough for a good channel
    weak: float
    threshold_db: float  # the mean over the frames' settings,
    airtime_s: float  # and likewise
    days: float
    mean_db: float
    day_mean_square_db2: float  # of each day's mean level

    def faded(self, share: float) -> "Tally":
        """The same, but counting for only a share of what it did."""
        counts = {name: share * getattr(self, name) for name in ("frames", "in_outages", "days")}
        return structs.replace(self, **counts)

    def __add__(self, other: "Tally") -> "Tally":
        frames = self.frames + other.frames
        share = other.frames / frames

        def mixed(name: str) -> Floats:
            ours, theirs = np.array(getattr(self, name)), np.array(getattr(other, name))
            return ours + share * (theirs - ours)

        summed = {"frames", "in_outages", "days"}
        means = set(self.__struct_fields__) - summed - {"levels"}
        # Each side's levels are only of the frames that nothing else took.
        ours, theirs = (tally.frames * tally._not_taken() for tally in (self, other))
        rows = zip(unpack(self.levels), unpack(other.levels), theirs / (ours + theirs), strict=True)
        return Tally(
            levels=pack(np.array([_mix_quantiles(*row) for row in rows])),
            **{name: getattr(self, name) + getattr(other, name) for name in summed},
            **{name: mixed(name).round(5).tolist() for name in means},
        )

    def _not_taken(self) -> Floats:
        return np.maximum(1 - np.add(self.unexplained, self.on_bad_channels), 1e-6)


def _mix_quantiles(first_db: Floats, second_db: Floats, second_share: float) -> Floats:
    points_db = np.sort(np.concatenate([first_db, second_db]))
    first, second = (np.interp(points_db, each, _PROBABILITIES) for each in (first_db, second_db))
    return np.interp(_PROBABILITIES, first + second_share * (second - first), points_db)


def _quantiles(frames: Records) -> Floats:
    levels_db = np.sort(frames["decided_db"][frames["fate"] <= imputation.WEAK])
    return np.interp(_PROBABILITIES * len(levels_db), np.arange(len(levels_db)) + 0.5, levels_db)


def _share_of(frames: Records, fate: int) -> list[float]:
    shares = (frames["fate"] == fate).mean(axis=1)
    return np.append(shares.mean(), shares).round(5).tolist()


def _is_the_channels_fault(frames: Records, imputed: Imputed, setup: Setup) -> Records:
    """Which weak frames a good channel would have carried."""
    good_db = imputed.offset_db[:, ~setup.is_suspect] if not setup.is_suspect.all() else 0.0
    behind_db = np.mean(np.atleast_2d(good_db), axis=1, keepdims=True) - imputed.offset_db
    lifted_db = frames["decided_db"] + np.take_along_axis(behind_db, frames["channel"], axis=1)
    is_carried = lifted_db >= setup.thresholds_db[frames["setting"]]
    return (frames["fate"] == imputation.WEAK) & setup.is_suspect[frames["channel"]] & is_carried


def tally_of(
    imputed: Imputed, part: slice, setup: Setup, time: Floats, airtime_s: Floats, in_outages: int
) -> Tally:
    """Sum up a part of the completed frames, of which at least one was heard.

    :param time: when each frame of the part was sent
    :param airtime_s: for each setting
    :param in_outages: how many more were sent in that time, but in outages
    """
    frames = imputed.frames[:, part]
    by_channel = float(_is_the_channels_fault(frames, imputed, setup).mean())
    has_level = frames["fate"] <= imputation.WEAK
    day = np.broadcast_to(np.unique(time // DAY_S, return_inverse=True)[1], frames.shape)[has_level]
    counts = np.bincount(day)
    sums_db = np.bincount(day, frames["decided_db"][has_level])
    return Tally(
        frames=len(time),
        in_outages=in_outages,
        levels=pack(np.array([_quantiles(frames), *map(_quantiles, frames)])),
        unexplained=_share_of(frames, imputation.UNEXPLAINED),
        on_bad_channels=_share_of(frames, imputation.BAD_CHANNEL),
        weak_on_bad_channels=by_channel,
        weak=float((frames["fate"] == imputation.WEAK).mean()) - by_channel,
        threshold_db=float(setup.thresholds_db[frames["setting"]].mean()),
        airtime_s=float(airtime_s[frames["setting"]].mean()),
        days=float(np.ptp(time)) / DAY_S,
        mean_db=float(sums_db.sum() / counts.sum()),
        day_mean_square_db2=float((sums_db**2 / np.maximum(counts, 1)).sum() / counts.sum()),
    )
