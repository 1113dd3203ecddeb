"""The controller beside a search that is run in ns-3 itself."""

from functools import partial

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
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.twin.sampler import Sampler

INTERVALS = 24  # of 30 packets


def controlled(scenario: Scenario, world: World, seed: int) -> Settings:
    log = SqliteLog()
    with Loop(log, scenario, demo_control(scenario), world, seed) as loop:
        for interval in range(4 * INTERVALS):
            loop.step()
            if interval >= INTERVALS and all(rollout.ended for rollout in ROLLOUTS.values(log)):
                break
        return loop.fleet.settings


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


def main() -> None:
    for seed in range(1, 4):
        print(against_ns3_search(seed), flush=True)


if __name__ == "__main__":
    main()
