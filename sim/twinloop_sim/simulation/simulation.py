"""Simulating a scenario under one configuration or many."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from twinloop_sim.engine.engines import affordable_replications, load_engine
from twinloop_sim.engine.estimate import Estimate, summarise
from twinloop_sim.engine.tally import add_up
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis
from twinloop_sim.limits import MAX_FRAMES_PER_JOB, MAX_REPLICATIONS
from twinloop_sim.radio.parameters import Config
from twinloop_sim.scale.parts import parts_of
from twinloop_sim.scale.rules import Rule
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.simulation.runs import Done, Run, Runner, Runs, on_this_machine

_FEW_FRAMES = 100


class Simulation:
    """Evaluates configurations on the same sites and packets, so that differences are real."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        seed: int = 0,
        replications: int | None = None,
        engine: str = "fast",
        rule: Rule | None = None,
        runner: Runner = on_this_machine,
    ) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        if replications is not None and not 1 <= replications <= MAX_REPLICATIONS:
            raise LimitError(f"replications must be from 1 to {MAX_REPLICATIONS:,}")
        if rule and not scenario.rule:
            raise InputError("a rule of your own needs a [rule] section, with a name for it")
        self._runs, self._runner = Runs(scenario, seed, engine, rule), runner
        self._engine, ends = load_engine(engine), scenario.ends()
        self._parts = {name: parts_of(end) for name, end in ends.items()}
        work = [end.work(end.devices.number, end.frames) for end in ends.values()]
        self.replications = replications or affordable_replications(max(work), self._engine)
        self.frames = self.replications * sum(work)

    def check_size(self, evaluations: int, most_frames: int = MAX_FRAMES_PER_JOB) -> None:
        most_frames //= self._engine.frame_cost
        if (frames := evaluations * self.frames) > most_frames:
            raise LimitError(
                f"{evaluations * self.replications:,} runs come to {frames:,.0f} frames, and the "
                f"limit is {most_frames:,}; lower duration_s, the replications or the budget"
            )

    def estimates(self, configs: Sequence[Config]) -> list[Estimate]:
        self.check_size(len(configs))
        replications = range(self.replications)
        runs = [
            Run(end, replication, config, part, parts)
            for config in configs
            for end, parts in self._parts.items()
            for replication in replications
            for part in range(parts)
        ]
        done = iter(self._runner(self._runs, runs))

        def estimate(end: str, config: Config) -> Estimate:
            samples = [list(islice(done, self._parts[end])) for _ in replications]
            return _estimate_from(self._runs.scenario_of(end, config), samples)

        return [
            _worse_of({end: estimate(end, config) for end in self._parts}) for config in configs
        ]

    def evaluate(self, configs: Sequence[Config]) -> list[Kpis]:
        return [estimate.kpis for estimate in self.estimates(configs)]


def _estimate_from(scenario: Scenario, samples: list[list[Done]]) -> Estimate:
    """``samples`` has the parts of each replication. A rule is judged on its last third."""
    run = scenario, scenario.run_s, scenario.hardware.voltage_v
    levels = samples[0][0].levels
    if (frames := scenario.frames * len(samples)) < _FEW_FRAMES:
        caution = f"this rests on only about {frames:.0f} packets; raise duration_s"
        levels = replace(levels, caution=caution)
    if scenario.rule is None:
        wholes = [add_up([tally for part in parts for tally in part.steps]) for parts in samples]
        return replace(summarise([whole.kpis(*run) for whole in wholes]), resolution=levels)
    histories = [
        [tally.kpis(*run) | means for tally, means in zip(done.steps, done.settings, strict=True)]
        for (done,) in samples
    ]
    settled = -max(scenario.rule.steps // 3, 1)
    ends = [summarise([t.kpis(*run) for t in done.steps[settled:]]).kpis for (done,) in samples]
    timeline = [summarise(step).kpis for step in zip(*histories, strict=True)]
    return replace(summarise(ends), resolution=levels, timeline=timeline)


def _worse_of(ends: dict[str, Estimate]) -> Estimate:
    """A deployment has to work at both ends, so each KPI counts where it is worse."""
    first, *others = ends.values()
    if not others:
        return first

    def badness(name: str, value: float | None) -> float:
        return np.inf if value is None else -value if name in HIGHER_IS_BETTER else value

    worst = {
        name: max(ends.values(), key=lambda end: badness(name, end.kpis[name]))
        for name in first.kpis
    }
    return Estimate(
        {name: end.kpis[name] for name, end in worst.items()},
        {name: end.intervals[name] for name, end in worst.items()},
        {name: end.kpis for name, end in ends.items()},
        others[-1].resolution,
        others[-1].timeline,
    )


def simulate(
    scenario: Scenario,
    *,
    seed: int = 0,
    replications: int | None = None,
    engine: str = "fast",
    rule: Rule | None = None,
) -> Estimate:
    """The scenario's KPIs, as means over replications with their 90% intervals.

    ``rule`` is your own function for the scenario's ``[rule]``.
    """
    simulation = Simulation(
        scenario, seed=seed, replications=replications, engine=engine, rule=rule
    )
    return simulation.estimates([{}])[0]
