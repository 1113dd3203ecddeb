"""Which relay a subtree's losses point to, from each device's latest window."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.mesh import Tree
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.reported_tree import Directory

_OVERDUE_WINDOWS = 1.9  # since a device's last; so two of its windows are missing
# A parent's window tells of the same time as its child's, if it is as recent within this.
_IN_STEP_WINDOWS = 0.5
# As shares of what the relay's own parent delivers. A window has only some 20 packets, so these
# leave wide room for chance.
_SUBTREE_SHARE = 0.6
_BRANCH_SHARE = 0.75
_LEAST_UPSTREAM = 0.3  # below it, the trouble lies further up
_FORWARDED_SHARE = 0.25  # of the relay's own delivery; a poor link without retries passes more
_DEAD_SHARE = 0.05


@dataclass(frozen=True)
class Suspect:
    """A relay, and how it fails."""

    row: int
    kind: Literal["silent", "lossy", "not_forwarding", "abandoned"]
    dependants: int
    delivery_pct: float  # of those; a silent one counts as delivering nothing

    @property
    def code(self) -> str:
        """That of its warning. A lossy relay may only need other settings."""
        return "relay_lossy" if self.kind == "lossy" else "relay_failing"


def _overdue(members: Sequence[Member]) -> tuple[Floats, Bools]:
    """For each member, how many windows ago its last one closed, and whether that is too many."""
    received = np.array([member.summary.received for member in members])
    windows_s = np.array([member.window_s for member in members])
    if not windows_s.any():
        return np.zeros(len(members)), np.zeros(len(members), dtype=bool)
    windows_s[windows_s == 0] = np.median(windows_s[windows_s > 0])
    ages = (received.max() - received) / windows_s
    return ages, ages > _OVERDUE_WINDOWS


def _shares(members: Sequence[Member], tree: Tree, is_overdue: Bools) -> Floats:
    """Each member's latest delivery. One that sends nothing of its own takes its parent's."""
    shares = np.array([m.summary.latest.get("delivery_pct") for m in members], dtype=float) / 100
    shares[is_overdue] = 0.0
    for level in tree.levels:
        unknown = level[np.isnan(shares[level])]
        shares[unknown] = tree.of_parent(shares, 1.0)[unknown]
    return shares


def _on_todays_tree(members: Sequence[Member], tree: Tree) -> Iterator[Suspect]:
    ages, is_overdue = _overdue(members)
    shares = _shares(members, tree, is_overdue)
    upstream = tree.of_parent(shares, 1.0)
    dependants = tree.subtree_sums(np.ones(len(members))) - 1
    below = (tree.subtree_sums(shares) - shares) / np.maximum(dependants, 1)
    is_parent_current = tree.of_parent(ages, 0.0) <= ages + _IN_STEP_WINDOWS
    is_hit = tree.is_relay & (upstream >= _LEAST_UPSTREAM) & (below < _SUBTREE_SHARE * upstream)
    is_explained = np.zeros(len(members), dtype=bool)
    for row in np.concatenate(tree.levels):  # from the gateway down
        if is_explained[row] or not (is_hit[row] and is_parent_current[row]):
            continue
        children = np.flatnonzero(tree.parents == row)
        least = _BRANCH_SHARE * upstream[row]
        is_current = ages[row] <= ages[children].min() + _IN_STEP_WINDOWS
        is_cut = (shares[children] < _FORWARDED_SHARE * shares[row]).all()
        kind: Literal["silent", "lossy", "not_forwarding"]
        if (shares[children] >= least).any():
            continue
        if is_overdue[row]:
            kind = "silent"
        elif shares[row] < least:
            kind = "lossy"
        elif len(children) > 1 and is_current and is_cut:  # a lone child's link may be to blame
            kind = "not_forwarding"
        else:
            continue
        is_explained[tree.below(row)] = True
        yield Suspect(int(row), kind, int(dependants[row]), 100 * float(below[row]))


def _abandoned(members: Sequence[Member], tree: Tree) -> Iterator[Suspect]:
    """The relays that have fallen silent, and whose children have found other parents."""
    _, is_overdue = _overdue(members)
    is_left = is_overdue & ~tree.is_relay
    if not is_left.any():
        return
    directory = Directory(members)
    former = np.array([directory.row_of(m.summary.profile.former_parent) for m in members])
    for row in np.flatnonzero(is_left):
        if children := int(((former == row) & ~is_overdue).sum()):
            yield Suspect(int(row), "abandoned", children, 0.0)


def suspects(members: Sequence[Member], tree: Tree) -> list[Suspect]:
    """The relays that have failed, or that lose what they should pass on. The highest are named."""
    return [*_on_todays_tree(members, tree), *_abandoned(members, tree)]


def failed_relays(members: Sequence[Member], tree: Tree) -> list[int]:
    """The rows of the relays that are silent, and through which nothing arrives."""
    return [
        each.row
        for each in suspects(members, tree)
        if each.kind in ("silent", "abandoned") and each.delivery_pct < 100 * _DEAD_SHARE
    ]


def describe(suspect: Suspect) -> str:
    """What is wrong with a relay, in words."""
    devices = f"{suspect.dependants} device{'s' * (suspect.dependants != 1)}"
    if suspect.kind == "abandoned":
        return (
            f"this relay has fallen silent, and {devices} that sent through it found other parents"
        )
    what = {
        "silent": "this relay has fallen silent",
        "lossy": "this relay, or its link to its parent, loses packets",
        "not_forwarding": "this relay delivers its own packets, but passes on few others",
    }[suspect.kind]
    return f"{what}: delivery is {suspect.delivery_pct:.0f}% for the {devices} below it"
