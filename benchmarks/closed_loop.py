"""How good is the loop? Runs the demo's story over MQTT, and marks it against the hidden truth."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from twinloop_services.controller.candidates import goals_of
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


@dataclass(frozen=True)
class Marks:
    goal_pct: float
    before_pct: float
    after_pct: float
    changes: int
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


def score_gap_pct(stage: Stage) -> float:
    """Sweeps every configuration on the truth, then looks closely at the most promising."""
    truth, scenario = stage.truth, stage.truth.scenario
    values, defaults = scenario.search_values(), scenario.device_config()
    space = Space.grid(values, partial(is_consistent, scenario.parameters))
    candidates: list[Settings] = [defaults | space.config(row) for row in range(len(space))]
    criteria = Criteria(scenario.kpi_weights, goals_of(scenario))
    swept = criteria.table(measure(truth, candidates, SWEEP_PACKETS))
    scale = Scale.over(swept, criteria)
    leaders = [candidates[row] for row in np.argsort(-scale.merit(swept))[:CLOSE_LOOKS]]
    if scenario.technology == "lorawan":
        leaders += by_link_budget(truth, defaults, values)
    close = criteria.table(measure(truth, [stage.settings, *leaders], CLOSE_LOOK_PACKETS))
    merit = scale.including(close).merit(close)
    return float(100 * (1 - merit[0] / merit.max()))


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
        len(completed),
        score_gap_pct(with_mean_payload(story.after)),
        *np.max(ours, axis=0).tolist(),
        *np.max(theirs, axis=0).tolist(),
    )


def run(example: str, seed: int) -> Marks:
    scenario = load_scenario(example)
    with Loop(SqliteLog(), scenario, demo_control(scenario), World(scenario, seed), seed) as loop:
        return mark(tell_story(loop), Network.from_scenario(scenario))


def main(
    examples: Iterable[str] = ("factory", "vineyard"), seeds: Iterable[int] = range(1, 11)
) -> None:
    print("example   seed  delivery %   changes  score gap  twin's error      uncalibrated")
    for example in examples:
        for seed in seeds:
            m = run(example, seed)
            print(
                f"{example:9} {seed:4}  {m.before_pct:4.1f} > {m.after_pct:4.1f}  {m.changes:7}  "
                f"{m.score_gap_pct:8.2f}%  {m.delivery_error_points:4.2f} pt "
                f"{m.power_error_pct:4.1f}%  "
                f"  {m.uncalibrated_error_points:5.2f} pt {m.uncalibrated_power_error_pct:4.1f}%"
                f"  {'' if m.passes else 'MISS'}",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ("factory", "vineyard"))
