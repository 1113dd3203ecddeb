"""A link's history, laid out for the sampler: every frame that was sent outside an outage."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.phy import threshold_db
from twinloop_streams.learners.frame_links.channels import Channels, channels_in_use
from twinloop_streams.learners.frame_links.history import LOST, UNKNOWN_POWER, Sent, frames_sent
from twinloop_streams.learners.frame_links.imputation import FRAME, STRETCH_FRAMES, Setup
from twinloop_streams.learners.frame_links.noise import GatewayNoise
from twinloop_streams.learners.frame_links.outages import Outage, is_in_outage
from twinloop_streams.learners.frame_links.record import LinkRecord

_HOPPING_SHARE = 0.3  # of frames that change the settings; ADR changes far fewer


@dataclass(frozen=True)
class Surroundings:
    """What the fleet knows that bears on one link."""

    noise: GatewayNoise
    outages: Sequence[Outage]
    assumed_power_dbm: float
    payload_bytes: float


@dataclass(frozen=True)
class Observed:
    frames: Records  # of imputation.FRAME
    sent: Sent  # the same frames
    in_outages: Sent  # those that are left out
    setup: Setup
    channels: Channels
    airtime_s: Floats  # for each setting


def _powers_dbm(heard: Records, assumed_dbm: float) -> Floats:
    """Frames from before the first report of power are taken to have had that power."""
    is_known = heard["tx_power_dbm"] != UNKNOWN_POWER
    first_dbm = heard["tx_power_dbm"][is_known][0] if is_known.any() else assumed_dbm
    return np.where(is_known, heard["tx_power_dbm"], first_dbm).astype(float)


def _possible_settings(frames: Records, sent: Sent, setting: Ints) -> Ints:
    """A lost frame had the settings of the frame before or after it.

    If the device changes them all the time, it may have had any. Fills in each frame's range.
    """
    if len(setting) > 1 and np.mean(np.diff(setting) != 0) > _HOPPING_SHARE:
        frames["end_possible"] = setting.max() + 1
        return np.arange(setting.max() + 1)
    frames["first_possible"] = np.maximum(sent.next_heard - 1, 0)
    frames["end_possible"] = sent.next_heard + 1
    return setting


def observe(link: LinkRecord, around: Surroundings) -> Observed:
    """Lay out the link's history, which must not be empty."""
    heard, gateway = link.heard, link.main_gateway
    every = frames_sent(heard, link.since)
    outages = [outage for outage in around.outages if outage.gateway == gateway]
    is_left_out = (every.heard == LOST) & is_in_outage(every.time, outages)
    sent = every.of(~is_left_out)

    power_dbm = _powers_dbm(heard, around.assumed_power_dbm)
    # One complex number holds both, which makes distinct pairs quick to find.
    pairs, setting = np.unique(heard["spreading_factor"] + 1j * power_dbm, return_inverse=True)
    frequency_hz = np.array(link.channels_hz)[heard["channel"]]
    excess_noise_db = {} if gateway is None else around.noise.predict(gateway)
    channels = channels_in_use(Counter(frequency_hz.tolist()), excess_noise_db)

    frames = np.zeros(len(sent), FRAME)
    frames["stretch"] = np.arange(len(sent)) // STRETCH_FRAMES
    frames["is_lost"] = sent.heard == LOST
    level_db = (heard["snr_db"] - power_dbm)[sent.next_heard]
    frames["is_measured"] = ~frames["is_lost"] & ~np.isnan(level_db)
    frames["level_db"] = np.nan_to_num(level_db)
    frames["channel"] = np.searchsorted(channels.frequencies_hz, frequency_hz)[sent.next_heard]
    frames["setting"] = setting[sent.next_heard]
    setup = Setup(
        thresholds_db=threshold_db(pairs.real, pairs.imag),
        possible_settings=_possible_settings(frames, sent, setting),
        offset_mean_db=channels.offset_mean_db,
        offset_spread_db=channels.offset_spread_db,
        is_suspect=channels.is_suspect,
    )
    airtime_s = phy.time_on_air_s(around.payload_bytes + phy.FRAME_OVERHEAD_BYTES, pairs.real)
    return Observed(frames, sent, every.of(is_left_out), setup, channels, airtime_s)
