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

_FRAMES_PER_PART = 1_000_000


def partition(network: Network, settings: Settings, parts: int) -> list[Ints]:
    """The devices of each part. The busiest island goes next, to the part with least so far."""
    island = network.scenario.radio.islands(network, settings)
    activity = np.bincount(island, 1 / network.period_s)
    loads, part_of = [(0.0, part) for part in range(parts)], np.zeros(len(activity), dtype=int)
    for number in np.argsort(-activity, kind="stable").tolist():
        load, part_of[number] = loads[0]
        heapq.heapreplace(loads, (load + activity[number], loads[0][1]))
    return [np.flatnonzero(part_of[island] == part) for part in range(parts)]


def settings_of(settings: Settings, devices: Ints) -> Settings:
    return {name: v[devices] if isinstance(v, np.ndarray) else v for name, v in settings.items()}


def subnetwork(network: Network, devices: Ints) -> Network:
    """Some devices by themselves."""
    each: Mapping[str, Any] = {
        name: getattr(network, name)[devices]
        for name in (
            "devices_m",
            "gateway_index",
            "loss_db",
            "fading_db",
            "period_s",
            "payload_bytes",
        )
    }
    currents_ma = np.atleast_2d(network.currents_ma)
    return replace(
        network,
        **each,
        currents_ma=currents_ma[devices % len(currents_ma)],
        measured=network.measured and network.measured.of(devices),
    )


def relinked(part: Network, random: np.random.Generator) -> Network:
    """With the links that a huge network left out. The nearest keeps the loss that it had."""
    if part.loss_db.shape[1] > 1 or len(part.gateways_m) == 1:
        return part
    path_loss = part.path_loss
    index, mean_db = links_to_gateways(part.scenario, path_loss, part.devices_m, part.gateways_m)
    is_kept = index == part.gateway_index
    excess_db = (part.loss_db - mean_db)[is_kept].mean()
    loss_db = np.where(is_kept, part.loss_db, path_loss.shadowed_db(mean_db + excess_db, random))
    return replace(part, gateway_index=index, loss_db=loss_db)


def parts_of(scenario: Scenario) -> int:
    """By size alone, so that the result is the same on any number of threads or workers."""
    if scenario.rule or scenario.is_mixed(scenario.devices.number, scenario.frames):
        return 1
    return min(math.ceil(scenario.frames / _FRAMES_PER_PART), scenario.gateways.number)
