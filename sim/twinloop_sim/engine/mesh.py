"""Routing trees: who sends through whom, and sums along the way."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.routing import GATEWAY

NO_ROUTE = -2  # in place of a parent's row


class Tree:
    """A routing tree without loops. Each array has a row for each device.

    >>> tree = Tree(np.array([-1, 0, 1, 0]))
    >>> tree.hops.tolist(), tree.subtree_sums(np.ones(4)).tolist(), tree.heights.tolist()
    ([1, 2, 3, 2], [4.0, 2.0, 1.0, 1.0], [2, 1, 0, 0])
    """

    def __init__(self, parents: Ints) -> None:
        self.parents = parents
        self.hops = np.zeros(len(parents), dtype=int)  # 0 for a device without a route
        self.levels: list[Ints] = []  # the devices at one hop, at two, and so on
        is_relayed = parents >= 0
        above = np.where(is_relayed, parents, 0)
        level = np.flatnonzero(parents == GATEWAY)
        while len(level):
            self.levels.append(level)
            self.hops[level] = len(self.levels)
            level = np.flatnonzero(is_relayed & (self.hops[above] == len(self.levels)))

    @cached_property
    def is_relay(self) -> Bools:
        """Which devices are the parent of another."""
        return np.bincount(self.parents[self.parents >= 0], minlength=len(self.parents)) > 0

    @property
    def heights(self) -> Ints:
        """How many hops lie below each device. A leaf has none."""
        heights = np.zeros(len(self.parents), dtype=int)
        for level in self.levels[:0:-1]:
            np.maximum.at(heights, self.parents[level], heights[level] + 1)
        return heights

    def subtree_sums(self, values: Floats) -> Floats:
        """Each device's value, with those of all the devices that send through it."""
        sums = np.array(values, dtype=float)
        for level in self.levels[:0:-1]:
            np.add.at(sums, self.parents[level], sums[level])
        return sums

    def path_products(self, values: Floats) -> Floats:
        """The product of the values from each device up to its gateway; 0 without a route."""
        products = np.where(self.hops > 0, values, 0.0)
        for level in self.levels[1:]:
            products[level] *= products[self.parents[level]]
        return products

    def of_first_hop(self, values: Ints) -> Ints:
        """For each device, the value of the one that hands its packets to a gateway."""
        values = values.copy()
        for level in self.levels[1:]:
            values[level] = values[self.parents[level]]
        return values

    def of_parent(self, values: Floats, at_gateway: float) -> Floats:
        """For each device, its parent's value."""
        return np.where(self.parents >= 0, values[self.parents.clip(0)], at_gateway)

    def below(self, relay: int) -> Ints:
        """The devices that send through this one."""
        is_within = np.arange(len(self.parents)) == relay
        for level in self.levels[1:]:
            is_within[level] |= is_within[self.parents[level]]
        is_within[relay] = False
        return np.flatnonzero(is_within)


@dataclass(frozen=True, kw_only=True, eq=False)
class Mesh:
    """How a network's devices route. Each array has a row for each device."""

    parents: Ints | None  # as given or reported; None leaves the whole tree to ETX
    has_failed: Bools
    # Whether the devices look for other parents when power changes or a relay fails. If they have
    # parents too, they chose those at the power that is given here.
    adapts: bool = False
    chosen_at_dbm: Floats | None = None
    drops_duplicates: bool = False

    @cached_property
    def tree(self) -> Tree:
        """The tree of ``parents``, which must be known."""
        assert self.parents is not None
        return Tree(self.parents)

    @classmethod
    def of_scenario(cls, scenario: Scenario) -> "Mesh | None":
        """The mesh that a scenario's ``[routing]`` describes, if it has that section."""
        routing = scenario.routing
        if routing is None:
            return None
        count = scenario.devices.number
        return cls(
            parents=None if routing.parents is None else np.array(routing.parents),
            has_failed=np.isin(np.arange(count), routing.failed_rows(count, scenario.devices)),
            adapts=routing.method == "etx",
            drops_duplicates=routing.duplicates == "dropped",
        )

    def of(self, devices: Ints) -> "Mesh":
        """The mesh of the chosen devices, of which one may be chosen more than once.

        A device whose parent is left out sends to the nearest one above it that is not.
        """
        chosen_at_dbm = None if self.chosen_at_dbm is None else self.chosen_at_dbm[devices]
        mesh = replace(self, has_failed=self.has_failed[devices], chosen_at_dbm=chosen_at_dbm)
        if self.parents is None:
            return mesh
        new_row = np.full(len(self.parents), NO_ROUTE)
        new_row[devices[::-1]] = np.arange(len(devices))[::-1]  # a device's first copy relays
        new_parents = self.parents.copy()
        for level in self.tree.levels[1:]:
            above = self.parents[level]
            new_parents[level] = np.where(new_row[above] >= 0, new_row[above], new_parents[above])
        return replace(mesh, parents=new_parents[devices])


@dataclass(frozen=True, kw_only=True, eq=False)
class Routes:
    """A tree under some settings, with each device's link to its parent."""

    tree: Tree
    loss_db: Floats
    up_margin_db: Floats  # of its frames, above what its parent can receive
    down_margin_db: Floats  # of its parent's acknowledgements
    up_chance: Floats  # that one of its frames is strong enough
    down_chance: Floats  # likewise, of an acknowledgement


@dataclass(frozen=True, kw_only=True, eq=False)
class HopCounts:
    """What happened on each device's link to its parent, to its own packets and to others'."""

    taken: Ints  # packets that it began to send
    overflowed: Ints  # packets that its queue had no room for
    passed: Ints  # of those taken, those that reached its parent
    acknowledged: Ints  # and those of which it heard so
    open_attempts: Ints  # frames that it sent while the link was not blocked
    frames_arrived: Ints
    frames_acknowledged: Ints
