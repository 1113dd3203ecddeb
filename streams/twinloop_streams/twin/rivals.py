"""A site's explanations, as rival versions of the twin's network."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twinloop_sim.engine.network import Interference, Network, Rival
from twinloop_streams.learners.explanations.ensemble import MEMBERS
from twinloop_streams.learners.explanations.site import Site
from twinloop_streams.learners.explanations.sites import Clues, Unknowns, at_moment, rival_of


def clues_of(site: Site, network: Network, names: Sequence[str]) -> Clues:
    """What is known directly of a network whose devices have these names."""
    is_suspect = np.isin(names, site.suspects)
    on_panel = site.experiments[0].config_of if site.experiments else {}
    if site.suspects and not (is_watched := np.isin(names, list(on_panel))).all():
        # Beyond the panel nobody has been judged, so as large a share is taken at random.
        luck = np.random.default_rng(0).random(len(names))
        is_suspect |= ~is_watched & (luck < len(site.suspects) / len(on_panel))
    apart_m = network.devices_m - network.gateways_m[network.best_gateway]
    radio = network.scenario.radio
    batch_share, batch_devices = site.batching.predict()
    if network.scenario.devices.arrivals == "poisson" and batch_devices < 2:
        batch_share = 0.0  # the scenario has said so itself
    return Clues(
        is_suspect=is_suspect,
        level_dbm=radio.priors.tx_power_dbm - float(np.median(network.loss_db.min(axis=1))),
        radius_m=max(float(np.percentile(np.linalg.norm(apart_m, axis=1), 90)), 1.0),
        loss_at_db=network.path_loss.at_distance_db,
        period_s=float(np.median(network.period_s)),
        frame_s=float(np.median(radio.least_latency_ms(network))) / 1e3,
        batch_share=batch_share,
        batch_devices=batch_devices,
        has_slow_losses=site.has_slow_losses,
    )


def all_rivals(site: Site, clues: Clues) -> list[Rival]:
    """One for each member of the ensemble, in order, and with no cycle of load yet."""
    values = site.ensemble.predict(len(Unknowns._fields))
    return [rival_of(Unknowns(*row), clues, seed) for seed, row in enumerate(values.tolist())]


def with_load_swing(rival: Rival, swing: float) -> Rival:
    """The same site, with its load going through a cycle."""
    return replace(rival, effects=replace(rival.effects, load_swing=swing))


def with_rivals(network: Network, site: Site, names: Sequence[str], *, is_now: bool) -> Network:
    """The network with its rivals, each as often as its weight says. It is itself the best one.

    :param is_now: whether to hold a cycle at its present point, or to run through it
    """
    network = replace(network, period_s=network.period_s / site.load_factor(is_now=is_now))
    rivals = [
        at_moment(rival, site.phase) if is_now else with_load_swing(rival, site.load.swing)
        for rival in all_rivals(site, clues_of(site, network, names))
    ]
    # Members half the ensemble apart began as opposites, so a few taken in this order are balanced.
    order = np.arange(MEMBERS).reshape(2, -1).T.ravel()
    shares = np.cumsum(site.ensemble.weights()[order])
    chosen = order[shares.searchsorted((np.arange(MEMBERS) + 0.5) / MEMBERS)]
    best = rivals[int(np.argmin(site.ensemble.misfits))]
    return replace(network.under(best), rivals=tuple(rivals[member] for member in chosen))


def mean_interference(network: Network) -> Interference:
    """The rivals' jammers as plain chances: of a device sensing one, and of one drowning it."""
    busy, loss = [], []
    from_gateway_m = network.devices_m - network.gateways_m[network.best_gateway]
    level_dbm = network.scenario.radio.priors.tx_power_dbm - network.loss_db.min(axis=1)
    for rival in network.rivals:
        sensed = drowned = 0.0
        if jammer := rival.jammer:
            apart_m = np.linalg.norm(from_gateway_m - jammer.position_m, axis=1)
            at_devices_dbm = jammer.power_dbm - network.path_loss.at_distance_db(apart_m)
            at_gateway_dbm = jammer.power_dbm - network.path_loss.at_distance_db(
                np.linalg.norm([jammer.position_m], axis=1)
            )
            is_sensed = at_devices_dbm >= network.scenario.hardware.cca_threshold_dbm
            sensed = jammer.share * float(is_sensed.mean())
            drowned = jammer.share * float(np.mean(~is_sensed & (at_gateway_dbm > level_dbm)))
        busy.append(sensed)
        loss.append(1 - (1 - drowned) * (1 - rival.interference.loss))
    return Interference(float(np.mean(busy)), float(np.mean(loss)))
