"""Where devices and gateways stand when the scenario gives only their number."""

import math
from functools import lru_cache

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.radio.propagation import distances_m
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Devices

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # in radians, between successive points of a sunflower
# These three trade how well the gateways are placed against the time that it takes.
_CLUSTERING_ROUNDS = 20
_CLUSTERED_DEVICES = 10_000  # a larger fleet is thinned to about this many before clustering
_CLUSTERED_DEVICES_PER_GATEWAY = 20  # or to this many for each gateway, if that is more
# More gateways than this, spread over a disc like its devices, need no clustering.
_MANY_GATEWAYS = 100


def sunflower_m(count: int, radius_m: float) -> Floats:
    """Rows of (x, y, z) for points spread evenly over a disc around the origin.

    >>> np.linalg.norm(sunflower_m(2, radius_m=100), axis=1).round().tolist()
    [50.0, 87.0]
    """
    index = np.arange(1, count + 1)
    radius = radius_m * np.sqrt((index - 0.5) / count)
    angle = index * _GOLDEN_ANGLE
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), np.zeros(count)])


def place_devices_m(devices: Devices) -> Floats:
    """The devices' positions: those given, or else an even spread over their disc."""
    if devices.positions_m is not None:
        return np.array(devices.positions_m, dtype=float)
    return sunflower_m(devices.number, devices.radius_m or 0.0)


def place_gateways_m(scenario: Scenario) -> Floats:
    """The gateways' positions.

    Unless the scenario gives them, one gateway stands at the origin, and several stand at the
    centres of clusters of devices.
    """
    count = scenario.gateways.number
    if scenario.gateways.positions_m is not None:
        return np.array(scenario.gateways.positions_m, dtype=float)
    if count == 1:
        return np.zeros((1, 3))
    if count > _MANY_GATEWAYS and scenario.devices.positions_m is None:
        return sunflower_m(count, scenario.devices.radius_m or 0.0)
    devices = scenario.devices
    if devices.positions_m is None:
        return _centres_in_disc_m(devices.number, devices.radius_m or 0.0, count).copy()
    return _centres_of_thinned_m(place_devices_m(devices), count)


@lru_cache(maxsize=16)  # a live twin asks again in every window
def _centres_in_disc_m(devices: int, radius_m: float, count: int) -> Floats:
    return _centres_of_thinned_m(sunflower_m(devices, radius_m), count)


def _centres_of_thinned_m(devices_m: Floats, count: int) -> Floats:
    most_devices = max(_CLUSTERED_DEVICES, _CLUSTERED_DEVICES_PER_GATEWAY * count)
    stride = math.ceil(len(devices_m) / most_devices)
    return _cluster_centres_m(devices_m[::stride], count)


def _cluster_centres_m(devices_m: Floats, count: int) -> Floats:
    """Cluster the devices by Lloyd's algorithm. A centre without devices stays where it is."""
    middle_m = devices_m.mean(axis=0, keepdims=True)
    centres_m = middle_m + sunflower_m(count, distances_m(devices_m, middle_m).max())
    for _ in range(_CLUSTERING_ROUNDS):
        nearest = nearest_gateways(devices_m, centres_m, 1)[:, 0]
        members = np.bincount(nearest, minlength=count)
        sums_m = np.column_stack([np.bincount(nearest, axis, count) for axis in devices_m.T])
        has_members = members > 0
        centres_m[has_members] = sums_m[has_members] / members[has_members, None]
    return centres_m
