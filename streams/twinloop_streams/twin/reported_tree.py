"""The routing tree that a fleet's devices report, or that its scenario gives them."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Ints
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.routing import GATEWAY, find_loop
from twinloop_streams.twin.calibration import Member


class Directory:
    """Finds the member that a report's ``parent`` means.

    It is matched with each member's ``address``, then with its name, and then, if it is a number,
    with the number that a name ends in. Anything else is taken for a gateway.
    """

    def __init__(self, members: Sequence[Member]) -> None:
        endings = [re.findall(r"\d{1,15}$", member.name) for member in members]
        counts = Counter(int(ending[0]) for ending in endings if ending)
        self._by_number = {
            int(ending[0]): row
            for row, ending in enumerate(endings)
            if ending and counts[int(ending[0])] == 1
        }
        self._by_text = {member.name.casefold(): row for row, member in enumerate(members)}
        for row, member in enumerate(members):
            if (address := member.summary.profile.address) is not None:
                self._by_text[str(address).casefold()] = row
                self._by_number = {}  # the numbers are addresses, and say nothing of names

    def row_of(self, parent: str | int | None) -> int:
        """The member's row, or ``GATEWAY``."""
        by_number = self._by_number.get(parent, GATEWAY) if isinstance(parent, int) else GATEWAY
        return self._by_text.get(str(parent).casefold(), by_number)


@dataclass(frozen=True)
class ReportedTree:
    """Each member's parent, and what had to be assumed to make a tree of them."""

    parents: Ints
    is_reported: bool  # or else it is all from the scenario
    looped: list[int]  # the members whose reports closed a loop, and were set aside
    strangers: list[str]  # the parents that are no member


def _stated_parents(scenario: Scenario, members: Sequence[Member]) -> list[int]:
    """The scenario's parents, for members that take its rows by name or in order."""
    stated = scenario.routing.parents if scenario.routing else None
    if stated is None:
        return [GATEWAY] * len(members)
    rows = scenario.devices.rows_of([member.name for member in members])
    if not scenario.devices.names:
        rows = [row if row < len(stated) else None for row in range(len(members))]
    member_of = {row: place for place, row in enumerate(rows)}
    return [GATEWAY if row is None else member_of.get(stated[row], GATEWAY) for row in rows]


def reported_tree(scenario: Scenario, members: Sequence[Member]) -> ReportedTree | None:
    """The members' tree, or None if they have one hop or leave it all to ETX."""
    if not (members and scenario.radio.has_routing) or scenario.downlink:
        return None
    told = [member.summary.profile.parent for member in members]
    is_reported = any(parent is not None for parent in told)
    if not (is_reported or (scenario.routing and scenario.routing.parents)):
        return None
    directory = Directory(members)
    parents = [
        stated if parent is None else directory.row_of(parent)
        for parent, stated in zip(told, _stated_parents(scenario, members), strict=True)
    ]
    strangers = {str(p) for p, row in zip(told, parents, strict=True) if p is not None and row < 0}
    looped = []
    while loop := find_loop(parents):  # one of its reports is out of date, most likely the oldest
        oldest = min(loop, key=lambda row: members[row].summary.received)
        parents[oldest] = GATEWAY
        looped.append(oldest)
    has_relayed = any(member.hops for member in members) or max(parents) >= 0
    if not (has_relayed or scenario.routing):
        return None
    return ReportedTree(np.array(parents), is_reported, looped, sorted(strangers))


def parent_names(members: Sequence[Member], parents: Ints) -> list[str]:
    """The name of each member's parent, which is empty for a gateway."""
    return [members[parent].name if parent >= 0 else "" for parent in parents.tolist()]
