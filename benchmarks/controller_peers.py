"""The controller beside two peers: ChirpStack's ADR, and a search run in ns-3 itself."""

from functools import partial

import numpy as np

from benchmarks.closed_loop import measure
from twinloop_services.controller.candidates import goals_of, live_values
from twinloop_services.controller.records import ROLLOUTS
from twinloop_services.demo.loop import Loop
from twinloop_services.demo.story import demo_control
from twinloop_services.emulator.world import World
from twinloop_sim.engine.estimate import on_threads
from twinloop_sim.engine.network import Settings
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_sim.radio.parameters import is_consistent
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.online import Online
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.twin.sampler import Sampler

INTERVALS = 24  # of 30 packets
HISTORY, INSTALLATION_MARGIN_DB = 20, 10


def controlled(scenario: Scenario, world: World, seed: int) -> Settings:
    log = SqliteLog()
    with Loop(log, scenario, demo_control(scenario), world, seed) as loop:
        for interval in range(4 * INTERVALS):
            loop.step()
            if interval >= INTERVALS and all(rollout.ended for rollout in ROLLOUTS.values(log)):
                break
        return loop.fleet.settings


def with_adr(world: World, seed: int, uplinks: int = 30 * INTERVALS) -> Settings:
    """ChirpStack's default rule, after every uplink. Devices join at SF12 and full power.

    It is spared collisions and lost commands while it adapts.
    """
    network, random = world.network, np.random.default_rng(seed)
    factors, powers_dbm = np.full(len(network), 12), np.full(len(network), 14)
    for device, loss_db in enumerate(network.loss_db.min(axis=1)):
        factor, power_dbm, history = 12, 14, list[float]()
        for fade_db in random.normal(0, network.fading_db[device], uplinks):
            snr_db = power_dbm - loss_db + fade_db - network.scenario.hardware.noise_dbm
            if snr_db < (needed_db := float(phy.required_snr_db(factor))):
                continue
            history = [*history, min(snr_db, 11.0)][-HISTORY:]
            steps, before = (
                int((max(history) - needed_db - INSTALLATION_MARGIN_DB) / 3),
                (factor, power_dbm),
            )
            if steps > 0:
                faster = min(steps, factor - 7)
                factor, power_dbm = factor - faster, max(power_dbm - 2 * (steps - faster), 2)
            elif len(history) == HISTORY:
                power_dbm = min(power_dbm - 2 * steps, 14)
            history = history if (factor, power_dbm) == before else []
        factors[device], powers_dbm[device] = factor, power_dbm
    return network.scenario.device_config() | {
        "spreading_factor": factors,
        "tx_power_dbm": powers_dbm,
    }


def millijoules_per_packet(kpis: Kpis, scenario: Scenario) -> float:
    return (kpis["power_mw"] or 0) * scenario.devices.period_s / (kpis["delivery_pct"] or 0) * 100


def against_adr(seed: int, weights: dict[str, float]) -> tuple[float, float, float, float]:
    """Delivery and energy a delivered packet, ours then ADR's. Our goal is ADR's delivery."""
    scenario = load_scenario("vineyard")
    world = World(scenario, seed)
    (theirs,) = measure(world.network, [with_adr(world, seed)], 200_000)
    scenario = scenario.changed(
        {"goals": {"delivery_pct": f">{theirs['delivery_pct']:.2f}"}, "weights": weights}
    )
    (ours,) = measure(world.network, [controlled(scenario, world, seed)], 200_000)
    delivery = (kpis["delivery_pct"] or 0.0 for kpis in (ours, theirs))
    energy = (millijoules_per_packet(kpis, scenario) for kpis in (ours, theirs))
    return next(delivery), next(energy), next(delivery), next(energy)


def against_ns3_search(seed: int) -> str:
    """ns-3 is the physical network. The peer spends the controller's budget on it directly."""
    scenario = load_scenario("factory", ["hardware=ns3", "count=30", "radius_m=70", "period_s=0.4"])
    world = World(scenario, seed, run_ns3)
    ours, truth = controlled(scenario, world, seed), world.network

    def in_ns3(candidates: list[Settings], packets: int, seed: int) -> list[Kpis]:
        sampler = Sampler(truth, seed, 1, packets / (1 / truth.period_s).sum(), run_ns3)
        return on_threads(lambda settings: next(sampler.outcomes(settings)).kpis(), candidates)

    criteria = Criteria(scenario.kpi_weights, goals_of(scenario))
    search = Online(
        Space.grid(live_values(scenario), partial(is_consistent, scenario.parameters)),
        criteria,
        seed=seed,
        surrogate="sklearn",
    )
    budget = demo_control(scenario).budget
    found = search.run(lambda configs: in_ns3(list(configs), 3_000, seed), budget, batch=4)
    kpis = in_ns3([ours, *(ranked.config for ranked in found.best[:3])], 30_000, seed + 1_000)
    scores = search.scale().closeness(criteria.table(kpis))
    met = criteria.meets_goals(criteria.table(kpis))
    peer = 1 + int((scores + met)[1:].argmax())
    return (
        f"seed {seed}: loop {scores[0]:.4f} ({format_kpis(kpis[0])}); "
        f"direct {scores[peer]:.4f} ({format_kpis(kpis[peer])}); "
        f"gap {100 * (1 - scores[0] / scores[peer]):.2f}%"
    )


def compare_with_adr() -> None:
    for weights in {}, {"delivery_pct": 0.0, "latency_ms": 0.0}:
        print(f"weights {weights}; seed; delivery and mJ a delivered packet, ours and then ADR's")
        for seed in range(1, 6):
            row = "{} {:8.1f}% {:6.2f} {:8.1f}% {:6.2f}".format(seed, *against_adr(seed, weights))
            print(row, flush=True)


def main() -> None:
    compare_with_adr()
    for seed in range(1, 4):
        print(against_ns3_search(seed), flush=True)


if __name__ == "__main__":
    main()
