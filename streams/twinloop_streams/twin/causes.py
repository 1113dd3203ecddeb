"""Why frames were lost, for one device and for a fleet."""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from msgspec import Struct, structs

from twinloop_streams.learners.frame_links.link import Link
from twinloop_streams.learners.frame_links.outages import Outage
from twinloop_streams.twin.calibration import Member

_WORTH_SAYING_PCT = 0.5  # less would be printed as 0%


class Causes(Struct, frozen=True):
    """The loss to each cause, in percent of the frames sent. They add up to the whole loss."""

    weak_signal: float
    channels: float
    outage: float
    collisions: float
    unknown: float

    def __str__(self) -> str:
        ranked = sorted(structs.asdict(self).items(), key=lambda cause: -cause[1])
        return ", ".join(
            f"{name.replace('_', ' ')} {share_pct:.0f}%"
            for name, share_pct in ranked
            if share_pct > _WORTH_SAYING_PCT
        )


class NamedOutage(Struct, frozen=True):
    """An outage, with what failed.

    With only one gateway to go by, its outage cannot be told from the server's.
    """

    of: Literal["gateway", "server", "gateway_or_server"]
    gateways: list[str]
    start: float
    end: float
    devices: int  # the most that one of the gateways missed


def causes_of(link: Link | None) -> Causes | None:
    """A link's losses in the long run, or None if it has not been learned from frames."""
    if link is None or link.typical is None or link.shape is None:
        return None
    tally = link.typical
    dead = min(link.shape.dead_share, tally.unexplained[0])
    unexplained = tally.unexplained[0] - dead
    collisions = min(link.collision_share * (1 - dead), unexplained)
    outage = tally.in_outages / (tally.in_outages + tally.frames)
    to_pct = 100 * (1 - outage)
    return Causes(
        weak_signal=round(to_pct * tally.weak, 2),
        channels=round(to_pct * (dead + tally.on_bad_channels[0] + tally.weak_on_bad_channels), 2),
        outage=round(100 * outage, 2),
        collisions=round(to_pct * collisions, 2),
        unknown=round(to_pct * (unexplained - collisions), 2),
    )


def fleet_causes(members: Iterable[Member]) -> Causes | None:
    """The devices' causes, each weighed by the frames that it sent."""
    rows = []
    frames = []
    for link in (member.link for member in members):
        if link and link.typical and (causes := causes_of(link)):
            rows.append(structs.astuple(causes))
            frames.append(link.typical.frames + link.typical.in_outages)
    if not rows:
        return None
    return Causes(*np.average(rows, axis=0, weights=frames).round(2).tolist())


def name_outages(outages: Sequence[Outage]) -> list[NamedOutage]:
    """Join the outages in which all gateways fell silent together, which are the server's."""
    named = [
        NamedOutage("gateway", [each.gateway], each.start, each.end, each.devices)
        for each in outages
        if not each.is_everywhere
    ]
    joined: list[NamedOutage] = []
    for each in (outage for outage in outages if outage.is_everywhere):
        if joined and each.start < joined[-1].end:
            last = joined.pop()
            gateways = sorted({*last.gateways, each.gateway})
            end = min(last.end, each.end)
            devices = max(last.devices, each.devices)
            joined.append(NamedOutage("server", gateways, each.start, end, devices))
        else:
            joined.append(
                NamedOutage("gateway_or_server", [each.gateway], each.start, each.end, each.devices)
            )
    return sorted(named + joined, key=lambda outage: outage.start)
