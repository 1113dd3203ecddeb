"""What can be added to an emulated site, beyond what its scenario says."""

import math
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from twinloop_sim.engine.effects import Batches, Phases, in_groups
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.scenario.model import Scenario

Random = np.random.Generator

_DAY_INTERVALS = 40  # reporting intervals; a real day would hold too many for a trial
_DAILY_LOAD_SWING, _DAILY_INTERFERENCE_SWING = 0.5, 0.9


def _with(network: Network, **effects: object) -> Network:
    return replace(network, effects=replace(network.effects, **effects))  # type: ignore[arg-type]


def _bursts(network: Network, random: Random) -> Network:
    assert network.jammer is not None
    burst_s, share = random.uniform(0.01, 0.04), random.uniform(0.08, 0.14)
    return replace(network, jammer=replace(network.jammer, burst_s=burst_s, share=share))


def _phases(network: Network, random: Random) -> Network:
    is_member = random.permutation(len(network)) < 0.4 * len(network)
    group = in_groups(is_member, max(is_member.sum() / 3, 2), random)
    return _with(network, phases=Phases(group=group, spread_s=random.uniform(0.01, 0.03)))


def _batches(network: Network, random: Random) -> Network:
    batches = Batches(share=0.5, devices=random.uniform(4, 8), spread_s=random.uniform(0.03, 0.1))
    return _with(network, batches=batches)


def _walls(network: Network, random: Random) -> Network:
    return _with(network, between_devices_db=random.uniform(8, 15))


def _weak_downlinks(network: Network, random: Random) -> Network:
    is_deaf = random.permutation(len(network)) % 3 == 0
    return _with(network, downlink_loss=is_deaf * random.uniform(0.3, 0.6, len(network)))


def _chance_of_batches(network: Network, _: int, random: Random) -> Network:
    """The engine makes as many events as are expected, but a real site's number is by chance."""
    batches = network.effects.batches
    assert batches is not None
    expected = batches.share * network.frames / batches.devices
    in_batches = batches.share * random.poisson(expected) / expected
    load = 1 - batches.share + in_batches
    network = replace(network, period_s=network.period_s / load)
    return _with(network, batches=replace(batches, share=in_batches / load))


def _daily(network: Network, interval: int, _: Random) -> Network:
    assert network.jammer is not None
    wave = math.sin(2 * math.pi * interval / _DAY_INTERVALS)
    share = network.jammer.share * (1 + _DAILY_INTERFERENCE_SWING * wave)
    return replace(
        network,
        period_s=network.period_s / (1 + _DAILY_LOAD_SWING * wave),
        jammer=replace(network.jammer, share=share),
    )


def _blockages(network: Network, _: int, random: Random) -> Network:
    """Vehicles stand in the way of some links for a whole interval. No twin can simulate this."""
    is_blocked = random.random((len(network), 1)) < 0.12
    return replace(network, loss_db=network.loss_db + 40 * is_blocked)


_LASTING: dict[str, Callable[[Network, Random], Network]] = {
    "bursts": _bursts,
    "phases": _phases,
    "batches": _batches,
    "walls": _walls,
    "weak-downlinks": _weak_downlinks,
}
_PASSING: dict[str, Callable[[Network, int, Random], Network]] = {
    "batches": _chance_of_batches,
    "daily": _daily,
    "blockages": _blockages,
}
EFFECTS = tuple(_LASTING | _PASSING)


def check_effects(names: Collection[str], scenario: Scenario) -> None:
    """Raise ``InputError`` for an effect that is unknown, or that this technology cannot have."""
    for name in names:
        if name not in EFFECTS:
            raise InputError(unknown("effect", name, EFFECTS))
        if name in _LASTING and not scenario.radio.has_site_effects:
            raise InputError(f"the {scenario.technology} engine cannot simulate {name}")


def with_lasting(names: Collection[str], network: Network, random: Random) -> Network:
    """Add those of the effects that never change. Their strengths are drawn."""
    for name, add in _LASTING.items():
        if name in names:
            network = add(network, random)
    return network


def with_passing(
    names: Collection[str], network: Network, interval: int, random: Random
) -> Network:
    """Add those of the effects that differ from one reporting interval to the next."""
    for name, add in _PASSING.items():
        if name in names:
            network = add(network, interval, random)
    return network
