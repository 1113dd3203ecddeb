"""Where devices and gateways stand when the scenario gives only their number."""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.radio.propagation import distances_m
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Devices

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_CLUSTERING_ROUNDS = 20
_CLUSTERED_DEVICES = 10_000
_MANY_GATEWAYS = 100  # so many, spread like the devices of a disc, need no clustering


def sunflower_m(count: int, radius_m: float) -> Floats:
    """Points spread evenly over a disc around the origin."""
    index = np.arange(1, count + 1)
    radius, angle = radius_m * np.sqrt((index - 0.5) / count), index * _GOLDEN_ANGLE
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros(count)])


def place_devices_m(devices: Devices) -> Floats:
    if devices.positions_m is not None:
        return np.array(devices.positions_m, dtype=float)
    return sunflower_m(devices.number, devices.radius_m or 0.0)


def place_gateways_m(scenario: Scenario) -> Floats:
    """One gateway stands at the origin. Several stand at the centres of clusters of devices."""
    count = scenario.gateways.number
    if scenario.gateways.positions_m is not None:
        return np.array(scenario.gateways.positions_m, dtype=float)
    if count == 1:
        return np.zeros((1, 3))
    if count > _MANY_GATEWAYS and scenario.devices.positions_m is None:
        return sunflower_m(count, scenario.devices.radius_m or 0.0)
    devices_m = place_devices_m(scenario.devices)
    devices_m = devices_m[:: -(-len(devices_m) // max(_CLUSTERED_DEVICES, 20 * count))]
    middle_m = devices_m.mean(axis=0, keepdims=True)
    gateways_m = middle_m + sunflower_m(count, distances_m(devices_m, middle_m).max())
    for _ in range(_CLUSTERING_ROUNDS):  # Lloyd's algorithm; a gateway without devices stays put
        nearest = nearest_gateways(devices_m, gateways_m, 1)[:, 0]
        members = np.bincount(nearest, minlength=count)
        sums_m = np.column_stack([np.bincount(nearest, axis, count) for axis in devices_m.T])
        gateways_m[members > 0] = sums_m[members > 0] / members[members > 0, None]
    return gateways_m
