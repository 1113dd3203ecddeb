"""How good is the loop? Runs the demo's story over MQTT, and marks it against the hidden truth."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.records import ACTIVE, ROLLOUTS, Rollout
from twinloop_services.demo.loop import Loop
from twinloop_services.demo.story import Stage, Story, demo_control, tell_story
from twinloop_services.emulator.world import World
from twinloop_sim.engine.estimate import on_threads, summarise
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.parameters import is_consistent
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria, Scale
from twinloop_sim.technologies.lorawan.link_budget import by_link_budget
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.twin.sampler import Sampler

SWEEP_PACKETS, CLOSE_LOOK_PACKETS, CLOSE_LOOKS = 2_000, 100_000, 150
SETTLED_INTERVALS, MOST_INTERVALS = 20, 250


@dataclass(frozen=True)
class Marks:
    goal_pct: float
    before_pct: float
    after_pct: float
    rollouts: str
    score_gap_pct: float
    delivery_error_points: float  # the larger of the story's predictions
    power_error_pct: float
    uncalibrated_error_points: float
    uncalibrated_power_error_pct: float

    @property
    def passes(self) -> bool:
        return (
            self.before_pct < self.goal_pct < self.after_pct
            and self.score_gap_pct <= 2
            and self.delivery_error_points <= 2
            and self.power_error_pct <= 5
        )


def measure(network: Network, candidates: Iterable[Settings], packets: int) -> list[Kpis]:
    sampler = Sampler.of_size(network, 1, packets, runs=4 if packets > SWEEP_PACKETS else 1)
    return on_threads(
        lambda settings: summarise([o.kpis() for o in sampler.outcomes(settings)]).kpis,
        list(candidates),
    )


def beside_the_best(truth: Network, settings: Settings) -> tuple[Kpis, Kpis, float]:
    """The true KPIs of these settings and of the best ones, and the gap in score as a percentage.

    It sweeps every configuration on the truth, then looks closely at the most promising.
    """
    scenario = truth.scenario
    values, defaults = scenario.search_values(), scenario.device_config()
    space = Space.grid(values, partial(is_consistent, scenario.parameters))
    candidates: list[Settings] = [defaults | space.config(row) for row in range(len(space))]
    criteria = Criteria(scenario.kpi_weights, goals_of(scenario))
    swept = criteria.table(measure(truth, candidates, SWEEP_PACKETS))
    scale = Scale.over(swept, criteria)
    leaders = [candidates[row] for row in np.argsort(-scale.merit(swept))[:CLOSE_LOOKS]]
    if scenario.technology == "lorawan":
        leaders += by_link_budget(truth, defaults, values)
    kpis = measure(truth, [settings, *leaders], CLOSE_LOOK_PACKETS)
    close = criteria.table(kpis)
    merit = scale.including(close).merit(close)
    return kpis[0], kpis[merit.argmax()], float(100 * (1 - merit[0] / merit.max()))


def with_mean_payload(stage: Stage) -> Stage:
    """The emulated LoRaWAN payloads vary from report to report."""
    if stage.truth.scenario.technology != "lorawan":
        return stage
    payload_bytes = np.ceil(stage.truth.payload_bytes * np.linspace(0.6, 1, len(stage.truth)))
    shuffled = np.random.default_rng(0).permutation(payload_bytes)
    return replace(stage, truth=replace(stage.truth, payload_bytes=shuffled))


def errors(predicted: Kpis, measured: Kpis) -> tuple[float, float]:
    delivery, power = ((predicted[k] or 0, measured[k] or 0) for k in ("delivery_pct", "power_mw"))
    return abs(delivery[0] - delivery[1]), 100 * abs(power[0] / power[1] - 1)


def count_rollouts(rollouts: list[Rollout]) -> str:
    """How many were completed, rolled back, probes, and catch-ups."""
    changes = [each for each in rollouts if not (each.is_probe or each.is_catch_up)]
    completed = sum(each.status == "completed" for each in changes)
    probes = sum(each.is_probe for each in rollouts)
    catch_ups = sum(each.is_catch_up for each in rollouts)
    return f"{completed}/{len(changes) - completed}/{probes}/{catch_ups}"


def mark(story: Story, nominal: Network) -> Marks:
    completed = [rollout for rollout in story.rollouts if rollout.status == "completed"]
    ours, theirs = [], []
    for stage in (story.tuned, story.after):
        in_force = [rollout for rollout in completed if (rollout.ended or 0) <= stage.time]
        is_current = stage is story.tuned or (in_force[-1].started or 0) > story.disturbed.time
        if in_force and is_current:
            ours.append(errors(in_force[-1].predicted, stage.kpis))
            theirs.append(
                errors(measure(nominal, [stage.settings], CLOSE_LOOK_PACKETS)[0], stage.kpis)
            )
    return Marks(
        goals_of(nominal.scenario)[0].bound,
        story.before.kpis["delivery_pct"] or 0.0,
        story.after.kpis["delivery_pct"] or 0.0,
        count_rollouts(story.rollouts),
        beside_the_best(with_mean_payload(story.after).truth, story.after.settings)[2],
        *np.max(ours, axis=0).tolist(),
        *np.max(theirs, axis=0).tolist(),
    )


def run(example: str, seed: int) -> Marks:
    scenario = load_scenario(example)
    with Loop(SqliteLog(), scenario, demo_control(scenario), World(scenario, seed), seed) as loop:
        return mark(tell_story(loop), Network.from_scenario(scenario))


def run_hard_site(effect: str, seed: int) -> str:
    """The factory with a hidden effect. A fifth of the commands are lost, and a tenth late."""
    scenario = load_scenario("factory")
    world = World(scenario, seed, effects=[effect])
    with Loop(SqliteLog(), scenario, demo_control(scenario), world, seed) as loop:
        loop.fleet.lost_commands, loop.fleet.late_commands = 0.2, 0.1
        idle_intervals = 0
        for _ in range(MOST_INTERVALS):
            loop.step()
            rollouts = list(ROLLOUTS.values(loop.log))
            is_busy = any(rollout.status in ACTIVE for rollout in rollouts)
            idle_intervals = 0 if is_busy else idle_intervals + 1
            if idle_intervals >= SETTLED_INTERVALS:
                break
        configs = {str(sorted(device.config.items())) for device in loop.fleet.devices.values()}
        ours, best, _ = beside_the_best(world.network, loop.fleet.settings)
    more_power_pct = 100 * ((ours["power_mw"] or 0) / (best["power_mw"] or 1) - 1)
    return (
        f"{effect:14} {seed:4}  {ours['delivery_pct']:10.1f}  {best['delivery_pct']:6.1f}  "
        f"{more_power_pct:+13.1f}%  {len(configs):7}  {count_rollouts(rollouts):>8}"
    )


def hard_sites(
    effects: Iterable[str] = ("bursts", "phases"), seeds: Iterable[int] = (1, 2, 3)
) -> None:
    print("effect         seed  delivery %  best's  power over best  configs  rollouts")
    for effect in effects:
        for seed in seeds:
            print(run_hard_site(effect, seed), flush=True)


def main(
    examples: Iterable[str] = ("factory", "vineyard"), seeds: Iterable[int] = range(1, 6)
) -> None:
    print("Rollouts are counted as completed/rolled back/probes/catch-ups.")
    hard_sites()
    print("example   seed  delivery %   rollouts  score gap  twin's error      uncalibrated")
    for example in examples:
        for seed in seeds:
            m = run(example, seed)
            print(
                f"{example:9} {seed:4}  {m.before_pct:4.1f} > {m.after_pct:4.1f}  {m.rollouts:>8}  "
                f"{m.score_gap_pct:8.2f}%  {m.delivery_error_points:4.2f} pt "
                f"{m.power_error_pct:4.1f}%  "
                f"  {m.uncalibrated_error_points:5.2f} pt {m.uncalibrated_power_error_pct:4.1f}%"
                f"  {'' if m.passes else 'MISS'}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ("factory", "vineyard"))
