"""How busy LoRaWAN gateways are on average, for where not every frame is simulated at each."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.measured import uplink_airtime_s

_MOST_NEIGHBOURS, _MOST_PAIRS = 256, 2_000_000  # of gateways
_SATURATED = 0.1  # the chance that a gateway lacks a path
_MOST_PATHS = 1_000  # with more, none is ever lacking


@dataclass(frozen=True)
class Offered:
    """What each device puts on the air."""

    frame_s: Floats
    spacing_s: Floats  # the least that the duty cycle allows between two frames
    accepted: Floats  # the share of its packets that its queue has room for
    rate_hz: Floats
    budget_db: Floats  # the loss at which its frames stop arriving


def offered_by(network: Network, settings: Settings) -> Offered:
    scenario, factor = network.scenario, settings["spreading_factor"]
    frame_s = uplink_airtime_s(network, settings)
    spacing_s = frame_s * 100 / (scenario.lorawan.duty_cycle_pct or scenario.region.duty_cycle_pct)
    load = spacing_s / network.period_s
    accepted = np.minimum(1 / load, 1.0)
    if scenario.devices.arrivals == "poisson" and load.max() > 0.1:
        # MacGregor Smith's approximation to the losses of an M/D/1/K queue.
        some, room = np.minimum(load, 2.0) + 1e-7, network.queue_packets + 1
        power = np.minimum((2 * room - some**0.5) / (2 - some**0.5), 200)
        accepted = np.minimum(1 - some**power * (some - 1) / (some ** (power + 1) - 1), accepted)
    budget_db = settings["tx_power_dbm"] - scenario.hardware.noise_dbm - phy.required_snr_db(factor)
    return Offered(frame_s, spacing_s, accepted, accepted / network.period_s, budget_db + 0 * load)


def load_erlangs(network: Network, offered: Offered) -> Floats:
    """The mean number of frames strong enough to take a receive path, at each gateway.

    Each cell counts as one sender, whose loss is spread by the cell's own extent.
    """
    if network.load_erlangs is not None:
        return network.load_erlangs
    gateways_m, cell, path_loss = network.gateways_m, network.best_gateway, network.path_loss
    count, on_air = len(gateways_m), offered.rate_hz * offered.frame_s
    erlangs = np.bincount(cell, on_air, count)

    def mean(values: Floats) -> Floats:
        return (np.bincount(cell, on_air * values, count) / np.maximum(erlangs, 1e-12))[:, None]

    apart_m = network.devices_m - gateways_m.take(cell, axis=0)
    extent_m2 = mean(np.einsum("ij,ij->i", apart_m, apart_m))
    near = nearest_gateways(
        gateways_m, gateways_m, min(count, _MOST_NEIGHBOURS, _MOST_PAIRS // count)
    )
    distance_m = np.sqrt(
        ((gateways_m[near] - gateways_m[:, None]) ** 2).sum(axis=2) + extent_m2 + 1
    )
    spread_db = 10 * path_loss.exponent / np.log(10) * np.sqrt(extent_m2 / 2) / distance_m
    deviation_db = np.sqrt(
        spread_db**2 + path_loss.shadowing_db**2 + mean(network.fading_db**2) + 1e-6
    )
    heard = ndtr((mean(offered.budget_db) - path_loss.at_distance_db(distance_m)) / deviation_db)
    own = near == np.arange(count)[:, None]
    heard[own] = mean(_heard(network, offered).max(axis=1))[own.any(axis=1), 0]
    return np.bincount(near.ravel(), (erlangs[:, None] * heard).ravel(), count).astype(float)


def _heard(network: Network, offered: Offered) -> Floats:
    return ndtr(
        (offered.budget_db[:, None] - network.loss_db) / (network.fading_db[:, None] + 1e-3)
    )


def blocking(erlangs: Floats, paths: int) -> Floats:
    """Erlang's B formula: the chance that a frame finds every path taken."""
    chance: Floats = np.full_like(erlangs, paths <= _MOST_PATHS)
    for path in range(1, min(paths, _MOST_PATHS) + 1):
        chance = erlangs * chance / (path + erlangs * chance)
    return chance


def is_saturated(network: Network, erlangs: Floats) -> bool:
    return bool(blocking(erlangs, network.scenario.lorawan.receive_paths).mean() > _SATURATED)


def caution_for(network: Network, settings: Settings) -> str | None:
    """Where the links that a large network leaves out are likely to matter."""
    is_whole = network.loss_db.shape[1] == len(network.gateways_m)
    if is_whole:
        return None
    if not is_saturated(network, load_erlangs(network, offered_by(network, settings))):
        return None
    return (
        "the gateways are saturated and far links were left out, so delivery may be many points "
        "too high; check a part of the network with under a million device-gateway pairs"
    )


def blocking_by_others(network: Network, settings: Settings) -> Floats:
    """For each gateway, the chance of losing a path to the frames that a run leaves out."""
    count, paths = len(network.gateways_m), network.scenario.lorawan.receive_paths
    if network.load_erlangs is None and network.loss_db.shape[1] == count:
        return np.zeros(count)
    offered = offered_by(network, settings)
    whole = load_erlangs(network, offered)
    on_air = (offered.rate_hz * offered.frame_s)[:, None] * _heard(network, offered)
    simulated = np.bincount(network.gateway_index.ravel(), on_air.ravel(), count)
    wanted, passed = 1 - blocking(whole, paths), np.ones(count)
    for _ in range(20):
        passed = np.minimum(wanted / (1 - blocking(passed * simulated, paths)), 1.0)
    return 1 - passed
