"""How busy LoRaWAN gateways are on average, for where not every frame is simulated at each."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.measured import uplink_airtime_s

# A cell loads only its nearest gateways. Both limits trade accuracy against memory and time.
_MOST_NEIGHBOURS = 256
_MOST_PAIRS = 2_000_000  # of gateways

_SATURATED = 0.1  # gateways count as saturated if a frame lacks a path more often than this
_MOST_PATHS = 1_000  # with more, none is ever lacking
_LIGHT_LOAD = 0.1  # up to this load, a device's queue is taken never to overflow
_BLOCKING_ITERATIONS = 20  # of a fixed point; more would come closer to it, and take longer


@dataclass(frozen=True)
class Offered:
    """What each device puts on the air."""

    frame_s: Floats
    spacing_s: Floats  # the least that the duty cycle allows between two packets
    accepted: Floats  # the share of its packets that its queue has room for
    rate_hz: Floats  # of its frames, with the copies
    budget_db: Floats  # the loss at which its frames stop arriving


def _accepted_by_queue(load: Floats, queue_packets: int) -> Floats:
    """The share of Poisson packets that find room: MacGregor Smith's formula for M/D/1/K."""
    # The formula is singular at loads of 1 and 4, and a large exponent would overflow.
    load = np.minimum(load, 2.0) + 1e-7
    capacity = queue_packets + 1
    exponent = np.minimum((2 * capacity - load**0.5) / (2 - load**0.5), 200)
    return 1 - load**exponent * (load - 1) / (load ** (exponent + 1) - 1)


def offered_by(network: Network, settings: Settings) -> Offered:
    """Work out what each device puts on the air, after its duty cycle and its queue."""
    scenario = network.scenario
    frame_s = uplink_airtime_s(network, settings)
    spacing_s = frame_s * 100 / (scenario.lorawan.duty_cycle_pct or scenario.region.duty_cycle_pct)
    spacing_s = spacing_s * settings["nb_trans"]
    load = spacing_s / network.period_s
    accepted = np.minimum(1 / load, 1.0)
    if scenario.devices.arrivals == "poisson" and load.max() > _LIGHT_LOAD:
        accepted = np.minimum(_accepted_by_queue(load, network.queue_packets), accepted)
    snr_db = phy.required_snr_db(settings["spreading_factor"])
    budget_db = phy.narrow_power_dbm(settings) - scenario.hardware.noise_dbm - snr_db
    return Offered(
        frame_s=frame_s,
        spacing_s=spacing_s,
        accepted=accepted,
        rate_hz=accepted * settings["nb_trans"] / network.period_s,
        budget_db=budget_db + np.zeros_like(load),
    )


def load_erlangs(network: Network, offered: Offered) -> Floats:
    """The mean number of frames strong enough to take a receive path, at each gateway.

    Each cell counts as one sender, whose loss is spread by the cell's own extent.
    """
    if network.load_erlangs is not None:
        return network.load_erlangs
    gateways_m = network.gateways_m
    count = len(gateways_m)
    cell = network.best_gateway
    path_loss = network.path_loss
    on_air = offered.rate_hz * offered.frame_s
    cell_erlangs = np.bincount(cell, on_air, count)

    def cell_mean(values: Floats) -> Floats:
        """A column of each cell's mean, with its devices weighed by their time on air."""
        sums = np.bincount(cell, on_air * values, count)
        return (sums / np.maximum(cell_erlangs, 1e-12))[:, None]

    # From here on, there is a row for each cell and a column for each gateway near it.
    neighbours = min(count, _MOST_NEIGHBOURS, _MOST_PAIRS // count)
    near = nearest_gateways(gateways_m, gateways_m, neighbours)
    apart_m = network.devices_m - gateways_m.take(cell, axis=0)
    extent_m2 = cell_mean(np.einsum("ij,ij->i", apart_m, apart_m))
    between_gateways_m2 = ((gateways_m[near] - gateways_m[:, None]) ** 2).sum(axis=2)
    distance_m = np.sqrt(between_gateways_m2 + extent_m2 + 1)

    spread_db = 10 * path_loss.exponent / np.log(10) * np.sqrt(extent_m2 / 2) / distance_m
    variance = spread_db**2 + path_loss.shadowing_db**2 + cell_mean(network.fading_db**2) + 1e-6
    margin_db = cell_mean(offered.budget_db) - path_loss.at_distance_db(distance_m)
    audible = ndtr(margin_db / np.sqrt(variance))

    # The links to a cell's own gateway are known, and need no such approximation.
    is_own = near == np.arange(count)[:, None]
    audible_at_own = cell_mean(_audible_share(network, offered).max(axis=1))
    audible[is_own] = audible_at_own[is_own.any(axis=1), 0]
    return np.bincount(near.ravel(), (cell_erlangs[:, None] * audible).ravel(), count).astype(float)


def _audible_share(network: Network, offered: Offered) -> Floats:
    """For each link, the share of frames that are strong enough to be received."""
    margin_db = offered.budget_db[:, None] - network.loss_db
    return ndtr(margin_db / (network.fading_db[:, None] + 1e-3))


def blocking(erlangs: Floats, paths: int) -> Floats:
    """The chance that a frame finds every path taken, by Erlang's B formula.

    >>> blocking(np.array([1.0]), paths=2).tolist()
    [0.2]
    """
    if paths > _MOST_PATHS:
        return np.zeros_like(erlangs)
    chance: Floats = np.ones_like(erlangs)
    for path in range(1, paths + 1):
        chance = erlangs * chance / (path + erlangs * chance)
    return chance


def is_saturated(network: Network, erlangs: Floats) -> bool:
    """Whether the gateways, on average, often lack a receive path at this load."""
    return bool(blocking(erlangs, network.scenario.lorawan.receive_paths).mean() > _SATURATED)


def caution_for(network: Network, settings: Settings) -> str | None:
    """A warning if the links that a large network leaves out are likely to matter, or None."""
    has_every_link = network.loss_db.shape[1] == len(network.gateways_m)
    if has_every_link:
        return None
    if not is_saturated(network, load_erlangs(network, offered_by(network, settings))):
        return None
    return (
        "the gateways are saturated and far links were left out, so delivery may be many points "
        "too high; check a part of the network with under a million device-gateway pairs"
    )


def blocking_by_others(network: Network, settings: Settings) -> Floats:
    """For each gateway, the chance of losing a path to the frames that a run leaves out."""
    count = len(network.gateways_m)
    paths = network.scenario.lorawan.receive_paths
    if network.load_erlangs is None and network.loss_db.shape[1] == count:
        return np.zeros(count)
    offered = offered_by(network, settings)
    all_erlangs = load_erlangs(network, offered)
    on_air = (offered.rate_hz * offered.frame_s)[:, None] * _audible_share(network, offered)
    simulated_erlangs = np.bincount(network.gateway_index.ravel(), on_air.ravel(), count)
    # The simulated frames block each other too. Find the share to admit, so that in the end as many
    # find a path as would under the whole load.
    finds_path = 1 - blocking(all_erlangs, paths)
    admitted = np.ones(count)
    for _ in range(_BLOCKING_ITERATIONS):
        admitted_finds_path = 1 - blocking(admitted * simulated_erlangs, paths)
        admitted = np.minimum(finds_path / admitted_finds_path, 1.0)
    return 1 - admitted
