"""Splitting a network by who can hear whom, into parts with about as many packets each."""

import heapq
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Ints
from twinloop_sim.engine.network import Network, Settings, links_to_gateways
from twinloop_sim.scenario.model import Scenario

# A judgement: smaller parts spread better over workers, but each has its own cost to set up.
_FRAMES_PER_PART = 1_000_000

# The fields of a network that always have a row for each device.
_PER_DEVICE_FIELDS = (
    "devices_m",
    "gateway_index",
    "loss_db",
    "fading_db",
    "period_s",
    "payload_bytes",
)


def partition(network: Network, settings: Settings, parts: int) -> list[Ints]:
    """Divide the devices into parts that never affect each other, with about equal traffic.

    The islands are dealt out from the busiest down, each to the part with least so far.
    """
    island = network.scenario.radio.islands(network, settings)
    island_hz = np.bincount(island, 1 / network.period_s)
    loads = [(0.0, part) for part in range(parts)]  # a heap, with the lightest part first
    part_of = np.zeros(len(island_hz), dtype=int)
    for number in np.argsort(-island_hz, kind="stable").tolist():
        load_hz, lightest = loads[0]
        part_of[number] = lightest
        heapq.heapreplace(loads, (load_hz + island_hz[number], lightest))
    return [np.flatnonzero(part_of[island] == part) for part in range(parts)]


def settings_of(settings: Settings, devices: Ints) -> Settings:
    """The settings of some of the devices.

    >>> settings_of({"min_be": np.array([1, 2, 3]), "max_be": 5}, np.array([0, 2]))
    {'min_be': array([1, 3]), 'max_be': 5}
    """
    return {name: v[devices] if isinstance(v, np.ndarray) else v for name, v in settings.items()}


def subnetwork(network: Network, devices: Ints) -> Network:
    """A network of only these devices, with all the gateways."""
    rows: Mapping[str, Any] = {name: getattr(network, name)[devices] for name in _PER_DEVICE_FIELDS}
    currents_ma = np.atleast_2d(network.currents_ma)  # one row for all, or one for each device
    return replace(
        network,
        **rows,
        currents_ma=currents_ma[devices % len(currents_ma)],
        measured=network.measured and network.measured.of(devices),
        effects=network.effects.of(devices),
        rivals=tuple(rival.of(devices) for rival in network.rivals),
        mesh=network.mesh and network.mesh.of(devices),
    )


def relinked(part: Network, random: np.random.Generator) -> Network:
    """Give part of a huge network the links to farther gateways that the whole left out.

    The link that was kept keeps its loss, and the new ones take the mean excess of those kept.
    """
    if part.loss_db.shape[1] > 1 or len(part.gateways_m) == 1:
        return part
    path_loss = part.path_loss
    index, mean_db = links_to_gateways(part.scenario, path_loss, part.devices_m, part.gateways_m)
    is_kept = index == part.gateway_index
    excess_db = (part.loss_db - mean_db)[is_kept].mean()
    loss_db = np.where(is_kept, part.loss_db, path_loss.shadowed_db(mean_db + excess_db, random))
    return replace(part, gateway_index=index, loss_db=loss_db)


def parts_of(scenario: Scenario) -> int:
    """Into how many parts a run of this scenario is split.

    Only the scenario decides, so that the result is the same on any number of threads or workers.
    """
    is_mixed = scenario.is_mixed(scenario.devices.number, scenario.frames)
    if scenario.rule or scenario.routing or is_mixed:
        return 1
    return min(math.ceil(scenario.frames / _FRAMES_PER_PART), scenario.gateways.number)
