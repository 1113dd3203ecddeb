"""Times when a gateway heard nothing, although devices that it usually hears were sending."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from msgspec import Struct, structs

from twinloop_sim.arrays import Bools, Floats

KEPT_OUTAGES = 200  # for each fleet
# A silence is an outage if chance alone would give it less than once in e**20, or 500 million.
# That allows for the many silences that are looked at, and for losses that come in bunches.
_LEAST_SURPRISE = 20.0
_MOST_RELIABLE = 0.95  # no link is trusted further, so one device must miss seven frames
_LEAST_STEADY = 0.8  # of a link whose level is not known
# A weak or patchy link may fade away for hours by itself, so it takes five such to prove anything.
_MOST_FROM_A_WEAK_LINK = 4.0


class Outage(Struct, frozen=True):
    """From the last frame that the gateway heard before it, to the first after it."""

    gateway: str
    start: float
    end: float
    devices: int  # whose frames it missed
    is_everywhere: bool = False  # no other gateway was heard from either


@dataclass(frozen=True)
class Witness:
    """One device's recent frames, as one gateway heard or missed them."""

    gateway: str
    time: Floats
    is_heard: Bools
    is_strong: bool | None  # whether it is too strong to fade away; None if no level tells

    @property
    def is_steady(self) -> bool:
        """Whether the link would not fall silent for long by itself."""
        return self.reliability >= _LEAST_STEADY if self.is_strong is None else self.is_strong

    @property
    def reliability(self) -> float:
        """The chance of being heard just after being heard, which an outage hardly lowers."""
        after_heard = self.is_heard[1:][self.is_heard[:-1]]
        return min(float(after_heard.sum() + 1) / (len(after_heard) + 2), _MOST_RELIABLE)


def _silences(gateway: str, witnesses: Sequence[Witness], heard_at: Floats) -> Iterator[Outage]:
    """Silence number n lies between ``heard_at[n - 1]`` and ``heard_at[n]``."""
    surprise: dict[int, float] = defaultdict(float)
    devices: dict[int, int] = defaultdict(int)
    for witness in witnesses:
        if witness.is_heard.all():
            continue
        most = np.inf if witness.is_steady else _MOST_FROM_A_WEAK_LINK
        silences = heard_at.searchsorted(witness.time[~witness.is_heard])
        numbers, missed = np.unique(silences, return_counts=True)
        each = np.minimum(-np.log1p(-witness.reliability) * missed, most)
        for number, amount in zip(numbers.tolist(), each.tolist(), strict=True):
            surprise[number] += amount
            devices[number] += 1
    for number, amount in surprise.items():
        if amount >= _LEAST_SURPRISE and 0 < number < len(heard_at):
            start, end = heard_at[number - 1 : number + 1].tolist()
            yield Outage(gateway, start, end, devices[number])


def _with_extent(outage: Outage, any_heard_at: Floats) -> Outage:
    """Each gateway's last and first frames fall at other moments, so the ends are left out."""
    edge_s = (outage.end - outage.start) / 4
    first, end = any_heard_at.searchsorted([outage.start + edge_s, outage.end - edge_s])
    return structs.replace(outage, is_everywhere=bool(first == end))


def _overlaps(first: Outage, second: Outage) -> bool:
    return first.start < second.end and second.start < first.end


def find_outages(known: Sequence[Outage], witnesses: Iterable[Witness]) -> list[Outage]:
    """The known outages and any new ones, oldest first.

    Devices close their windows at different times, so a frame may come to light that the gateway
    heard in the middle of a known outage. That outage is then dropped, and looked for anew.
    """
    by_gateway = defaultdict(list)
    for witness in witnesses:
        by_gateway[witness.gateway].append(witness)
    outages = [outage for outage in known if outage.gateway not in by_gateway]
    times = {
        gateway: np.sort(np.concatenate([w.time[w.is_heard] for w in its_witnesses]))
        for gateway, its_witnesses in by_gateway.items()
    }
    any_heard_at = np.sort(np.concatenate([[], *times.values()]))
    for gateway, its_witnesses in by_gateway.items():
        heard_at = times[gateway]
        standing = [
            outage
            for outage in known
            if outage.gateway == gateway
            and not ((heard_at > outage.start) & (heard_at < outage.end)).any()
        ]
        # Before this, too few witnesses remember anything to show that the gateway was alive.
        remembered_from = np.median([witness.time[0] for witness in its_witnesses])
        outages += standing + [
            _with_extent(found, any_heard_at)
            for found in _silences(gateway, its_witnesses, heard_at)
            if found.start >= remembered_from
            and not any(_overlaps(found, outage) for outage in standing)
        ]
    return sorted(outages, key=lambda outage: (outage.start, outage.gateway))[-KEPT_OUTAGES:]


def is_in_outage(time: Floats, outages: Iterable[Outage]) -> Bools:
    """Which of these moments lie in one of the outages."""
    is_inside = np.zeros(len(time), dtype=bool)
    for outage in outages:
        is_inside |= (time > outage.start) & (time < outage.end)
    return is_inside
