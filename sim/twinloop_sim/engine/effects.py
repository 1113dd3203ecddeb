"""What a real site does to a fleet that its scenario does not say."""

from dataclasses import dataclass, replace

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints

NO_GROUP = -1


@dataclass(frozen=True, kw_only=True)
class Batches:
    """Events that make several neighbouring devices send at nearly the same moment."""

    share: float  # of all the packets
    devices: float  # that one event sets off, on average
    spread_s: float  # the time within which they all send


@dataclass(frozen=True, kw_only=True, eq=False)
class Phases:
    """Groups of devices that send on a shared tick."""

    group: Ints  # for each device, or NO_GROUP
    spread_s: float  # the time within which a group's devices all send


@dataclass(frozen=True, kw_only=True, eq=False)
class HopLinks:
    """In a mesh, each device's link to its parent, where more is known than places say."""

    loss_db: Floats
    frame_loss: Floats  # the chance that a frame is destroyed, however strong it is
    blocked: Floats  # the chance that every try of a packet is

    def of(self, devices: Ints) -> "HopLinks":
        """The links of the chosen devices."""
        return HopLinks(**{name: values[devices] for name, values in vars(self).items()})


@dataclass(frozen=True, kw_only=True, eq=False)
class Effects:
    """The defaults are a site with none of them.

    A cycle is squeezed into one run: load and interference rise and fall once, as a sine.
    """

    phases: Phases | None = None
    batches: Batches | None = None
    between_devices_db: float = 0.0  # more loss than their positions give, as from walls
    downlink_loss: Floats | None = None  # each device's chance of missing its parent's frame
    dropped: float = 0.0  # the chance of losing a packet after it was acknowledged
    load_swing: float = 0.0  # as a share of the mean
    interference_swing: float = 0.0  # likewise, of the time that the jammer is on
    hops: HopLinks | None = None
    sensing_db: float = 0.0  # by how much weaker a signal than stated makes the channel busy

    def of(self, devices: Ints) -> "Effects":
        """The same effects, for the chosen devices. One may be chosen more than once."""
        phases = self.phases and replace(self.phases, group=self.phases.group[devices])
        downlink_loss = None if self.downlink_loss is None else self.downlink_loss[devices]
        hops = self.hops and self.hops.of(devices)
        return replace(self, phases=phases, downlink_loss=downlink_loss, hops=hops)


def in_groups(is_member: Bools, size: float, random: np.random.Generator) -> Ints:
    """Deal the members out at random, into groups of about this size.

    >>> groups = in_groups(np.arange(5) != 2, 2, np.random.default_rng(0))
    >>> sorted(groups.tolist())
    [-1, 0, 0, 1, 1]
    """
    members = random.permutation(np.flatnonzero(is_member))
    group = np.full(len(is_member), NO_GROUP)
    group[members] = np.arange(len(members)) % max(round(len(members) / size), 1)
    return group
