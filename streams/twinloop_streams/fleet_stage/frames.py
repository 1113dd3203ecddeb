"""Feeds one window's LoRaWAN frames to the learners of noise, outages and links."""

import heapq
import math
from collections.abc import Sequence

from twinloop_sim.engine.estimate import on_threads
from twinloop_sim.radio.regions import NARROW_KHZ
from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.long_run import MOST_HEARD
from twinloop_streams.learners.frame_links.observed import Surroundings
from twinloop_streams.learners.frame_links.outages import find_outages
from twinloop_streams.messages.device import Frame
from twinloop_streams.twin.calibration import Calibration, Member
from twinloop_streams.twin.sampler import Rates
from twinloop_streams.twin.twin import Twin

_EAGER_LINKS = 20  # in each window, those with most new frames are fitted before they are due
_COLLISION_FADE = 0.9  # for each window: a memory of about 10 evens out the simulation's noise
# In a fleet with a sample, a window has one fit for this many devices in the sample, and as many
# again outside it. A fit takes 15 ms, so together they add 15 microseconds to each frame.
_DEVICES_PER_FIT = 100
_MOST_FRAMES_KEPT = 10_000_000  # by the links outside a sample, at 12 bytes each
_NEW_LINK_SHARE = 5.0  # of new frames, that a link without a fit counts as having
_USUAL_LOSS_PCT = 5.0  # added to each link's loss, so that sound links get their turn too


def _as_narrow(frame: Frame, assumed_dbm: float) -> None:
    """A wide frame tells as much of its link as a narrow one with less power would."""
    if (widths := frame.uplink.bandwidth_khz / NARROW_KHZ) > 1:
        power_dbm = assumed_dbm if frame.tx_power_dbm is None else frame.tx_power_dbm
        frame.tx_power_dbm = power_dbm - 10 * math.log10(widths)


def _add_frames(twin: Twin, rows: Sequence[int]) -> None:
    """Move the members' frames into their links, once the noise has been learned from all."""
    noise = twin.calibration.noise_by_gateway
    for row in rows:
        for frame in twin.members[row].frames:
            for reception in frame.uplink.receptions:
                noise.learn(reception, frame.uplink.frequency_hz)
    for row in rows:
        member = twin.members[row]
        member.link = member.link or Link()
        for frame in member.frames:
            _as_narrow(frame, twin.default_config["tx_power_dbm"])
        member.link.add(member.frames, noise, int(twin.configs[row]["spreading_factor"]))
        member.frames = []


def _surroundings(twin: Twin, member: Member) -> Surroundings:
    return Surroundings(
        noise=twin.calibration.noise_by_gateway,
        outages=twin.calibration.outages,
        assumed_power_dbm=twin.default_config["tx_power_dbm"],
        payload_bytes=member.payload_bytes or twin.scenario.devices.payload_bytes,
    )


def _note_collisions(twin: Twin, rates: Rates, rows: Sequence[int]) -> None:
    """Tell each link how many of its frames collided in the simulation."""
    if rates.collisions is None:
        return
    for row in rows:
        if link := twin.members[row].link:
            link.audible = _COLLISION_FADE * link.audible + float(rates.collisions.audible[row])
            link.collided = _COLLISION_FADE * link.collided + float(rates.collisions.collided[row])


def _update_outages(twin: Twin) -> None:
    links = (member.link for member in twin.members if member.link)
    witnesses = (witness for link in links for witness in link.witnesses())
    twin.calibration.outages = find_outages(twin.calibration.outages, witnesses)


def _fit_links(twin: Twin, rows: Sequence[int]) -> None:
    """Let each link learn, starting with those that have the largest share of new frames."""
    members = [twin.members[row] for row in rows]
    links = [(member, member.link) for member in members if member.link]
    links.sort(key=lambda pair: pair[1].new_share, reverse=True)
    refits = _refits_allowed(twin)
    for rank, (member, link) in enumerate(links):
        if (
            link.typical
            and link.is_due(is_eager=rank < _EAGER_LINKS)
            and (refits := refits - 1) < 0
        ):
            link.keep_latest(MOST_HEARD)
            link.follow(_surroundings(twin, member))
        else:
            link.learn(_surroundings(twin, member), is_eager=rank < _EAGER_LINKS)
        member.loss_db = twin.loss_of(member)


def _refits_allowed(twin: Twin) -> float:
    """How many of its links may be fitted again in one window. Only a sample has a limit."""
    return max(twin.sample.devices // _DEVICES_PER_FIT, _EAGER_LINKS) if twin.sample else math.inf


def add_outside_sample(member: Member, frames: Sequence[Frame], calibration: Calibration) -> None:
    """Pack the frames of a member that is not in the fleet's sample, until its turn for a fit."""
    sample = calibration.sample
    assert sample is not None
    for frame in frames:
        _as_narrow(frame, sample.assumed_power_dbm)
    member.link = member.link or Link()
    usual_factor = int(member.summary.profile.config.get("spreading_factor", 12))
    member.link.add(frames, calibration.noise_by_gateway, usual_factor)
    member.link.keep_latest(min(_MOST_FRAMES_KEPT // sample.devices, MOST_HEARD))


def fit_outside_sample(twin: Twin, members: Sequence[Member], count: int) -> list[Member]:
    """Fit those links outside the sample that have most news and most losses, and return them."""
    assert twin.sample is not None
    sampled = twin.sample.places_m

    def urgency(member: Member) -> float:
        assert member.link is not None
        lost_pct = 100 - member.summary.latest.get("delivery_pct", 100.0)
        return min(member.link.new_share, _NEW_LINK_SHARE) * (lost_pct + _USUAL_LOSS_PCT)

    waiting = (m for m in members if m.link and m.link.unfitted and m.name not in sampled)
    chosen = heapq.nlargest(count, waiting, key=urgency)

    def fit(member: Member) -> None:
        assert member.link is not None
        member.link.audible, member.link.collided = collisions
        member.link.learn(_surroundings(twin, member))
        member.loss_db = twin.loss_of(member)

    links = [member.link for member in twin.members if member.link]
    collisions = sum(link.audible for link in links), sum(link.collided for link in links)
    on_threads(fit, chosen)
    return chosen


def learn_outside_sample(twin: Twin, members: Sequence[Member]) -> list[Member]:
    """Take in the frames of members outside the sample, and fit a few. Returns the ones fitted."""
    for member in members:
        if member.frames:  # they came before there was a sample
            add_outside_sample(member, member.frames, twin.calibration)
            member.frames = []
    return fit_outside_sample(twin, members, int(_refits_allowed(twin)))


def learn_frames(twin: Twin, rates: Rates) -> None:
    """Learn from the frames that the members have gathered since the last window.

    :param rates: the simulation of this window, which tells how many frames collide
    """
    rows = [row for row, member in enumerate(twin.members) if member.frames]
    if not rows:
        return
    _add_frames(twin, rows)
    _note_collisions(twin, rates, rows)
    _update_outages(twin)
    _fit_links(twin, rows)
