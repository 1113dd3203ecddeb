"""Simulating a scenario under one configuration or many."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.engine.breakdown import device_rows, hop_rows
from twinloop_sim.engine.engines import affordable_replications, load_engine
from twinloop_sim.engine.estimate import Estimate, summarise
from twinloop_sim.engine.learned import corrected
from twinloop_sim.engine.tally import Tally, add_up
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis
from twinloop_sim.limits import MAX_FRAMES_PER_JOB, MAX_REPLICATIONS
from twinloop_sim.radio.parameters import Config
from twinloop_sim.scale.parts import parts_of
from twinloop_sim.scale.rules import Rule
from twinloop_sim.scenario.load import as_scenario
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.simulation.runs import Done, Run, Runner, Runs, on_this_machine

# An estimate from fewer frames carries a caution: one frame is then over a point of delivery.
_FEW_FRAMES = 100


class Simulation:
    """Evaluates configurations of one scenario.

    All of them meet the same sites and packets, so that their differences are not due to chance.
    The arguments are those of ``simulate``, and ``runner`` decides where the runs are done.
    """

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
        self._runs = Runs(scenario, seed, engine, rule)
        self._runner = runner
        self._engine = load_engine(engine)
        ends = scenario.ends()
        self._parts = {name: parts_of(end) for name, end in ends.items()}
        work = [end.work(end.devices.number, end.frames) for end in ends.values()]
        self.replications = replications or affordable_replications(max(work), self._engine)
        self.frames = self.replications * sum(work)  # the cost of one evaluation

    def check_size(self, evaluations: int, most_frames: int = MAX_FRAMES_PER_JOB) -> None:
        """Raise ``LimitError`` if this many evaluations would cost more than ``most_frames``."""
        most_frames //= self._engine.frame_cost
        frames = evaluations * self.frames
        if frames > most_frames:
            raise LimitError(
                f"{evaluations * self.replications:,} runs come to {frames:,.0f} frames, and the "
                f"limit is {most_frames:,}; lower duration_s, the replications or the budget"
            )

    def estimates(self, configs: Sequence[Config]) -> list[Estimate]:
        """The KPIs of each configuration, with their intervals.

        :param configs: each holds changes to the scenario's own configuration.
        """
        self.check_size(len(configs))
        runs = [
            Run(end, replication, config, part, parts)
            for config in configs
            for end, parts in self._parts.items()
            for replication in range(self.replications)
            for part in range(parts)
        ]
        results = iter(self._runner(self._runs, runs))
        return [self._next_estimate(config, results) for config in configs]

    def _next_estimate(self, config: Config, results: Iterator[Done]) -> Estimate:
        """Consume one configuration's results, in the order in which ``estimates`` lists runs."""
        by_end = {}
        for end, parts in self._parts.items():
            replications = [list(islice(results, parts)) for _ in range(self.replications)]
            estimate = _estimate_from(self._runs.scenario_of(end, config), replications)
            if self._runs.scenario.calibration or not estimate.kpis["delivery_pct"]:
                network, settings, _ = self._runs.set_up(Run(end, 0, config))
                estimate = corrected(estimate, network, settings)
                if (problem := network.out_of_reach(settings)) and estimate.resolution:
                    estimate = replace(
                        estimate, resolution=replace(estimate.resolution, caution=problem)
                    )
            by_end[end] = estimate
        return _worse_of(by_end)

    def evaluate(self, configs: Sequence[Config]) -> list[Kpis]:
        """The KPIs of each configuration, without intervals, as a search takes them."""
        return [estimate.kpis for estimate in self.estimates(configs)]


def _estimate_from(scenario: Scenario, replications: list[list[Done]]) -> Estimate:
    """Summarise the replications of one deployment. Each is a list of its parts' results."""
    levels = replications[0][0].levels
    frames = scenario.frames * len(replications)
    if frames < _FEW_FRAMES:
        caution = f"this rests on only about {frames:.0f} packets; raise duration_s"
        levels = replace(levels, caution="; ".join(filter(None, [levels.caution, caution])))

    run_s = scenario.run_s
    voltage_v = scenario.hardware.voltage_v

    def kpis_of(tally: Tally) -> Kpis:
        return tally.kpis(scenario, run_s, voltage_v)

    if scenario.rule is None:
        totals = [
            add_up([tally for part in parts for tally in part.steps]) for parts in replications
        ]
        estimate = summarise([kpis_of(total) for total in totals])
    else:
        whole_runs = [done for (done,) in replications]  # a run under a rule is never split
        estimate = _estimate_under_rule(whole_runs, scenario.rule.steps, kpis_of)
    if runs := [done.by_device for parts in replications for done in parts if done.by_device]:
        by_device = device_rows(runs, scenario.devices.names)
        estimate = replace(estimate, by_hops=hop_rows(runs), by_device=by_device)
    return replace(estimate, resolution=levels)


def _estimate_under_rule(
    replications: list[Done], steps: int, kpis_of: Callable[[Tally], Kpis]
) -> Estimate:
    """Judge a rule on the last third of its steps, and give a timeline of all of them."""
    settled_steps = max(steps // 3, 1)
    settled = []
    histories = []
    for done in replications:
        step_kpis = [kpis_of(tally) for tally in done.steps]
        settled.append(summarise(step_kpis[-settled_steps:]).kpis)
        history = [kpis | means for kpis, means in zip(step_kpis, done.settings, strict=True)]
        histories.append(history)
    timeline = [summarise(step).kpis for step in zip(*histories, strict=True)]
    return replace(summarise(settled), timeline=timeline)


def _badness(name: str, value: float | None) -> float:
    """A number that is higher the worse a KPI's value is. A missing value is the worst."""
    if value is None:
        return np.inf
    return -value if name in HIGHER_IS_BETTER else value


def _worse_of(ends: dict[str, Estimate]) -> Estimate:
    """Combine the smallest and the largest deployment, taking each KPI where it is worse.

    A configuration has to work at both ends.
    """
    estimates = list(ends.values())
    if len(estimates) == 1:
        return estimates[0]
    worst = {
        name: max(estimates, key=lambda end: _badness(name, end.kpis[name]))
        for name in estimates[0].kpis
    }
    return replace(
        estimates[-1],  # the largest, for all that is not a KPI
        kpis={name: end.kpis[name] for name, end in worst.items()},
        intervals={name: end.intervals[name] for name, end in worst.items()},
        ends={name: end.kpis for name, end in ends.items()},
    )


def simulate(
    scenario: Scenario | str | Path | Mapping[str, Any],
    *,
    seed: int = 0,
    replications: int | None = None,
    engine: str = "fast",
    rule: Rule | None = None,
) -> Estimate:
    """Simulate a scenario under its own configuration, and estimate its KPIs.

    :param scenario: what to simulate: a scenario, or anything that ``load_scenario`` takes.
    :param seed: fixes every random draw, so that the same seed gives the same estimate.
    :param replications: how many independent runs to average. The default is 8 on the fast engine
        and 2 in ns-3, or fewer for a large run.
    :param engine: ``"fast"`` for Twinloop's own simulator, or ``"ns3"``.
    :param rule: your own function for the scenario's ``[rule]``. After each step it is given what
        the devices have seen and the rule's parameters, and returns their new settings.
    :returns: an estimate. Its ``kpis`` are means over the replications, with ``None`` for a KPI
        that does not exist. Its ``intervals`` are their 90% intervals, or ``None`` with only one
        replication. With a ``[peak]``, each KPI counts where it is worse, and ``ends`` has both
        deployments. With a ``[rule]``, ``timeline`` has each step. With ``[routing]``,
        ``by_hops`` and ``by_device`` have rows of KPIs.
    :raises InputError: if an argument is wrong, or the work is past a limit.

    >>> from twinloop_sim import load_scenario, simulate
    >>> scenario = load_scenario("vineyard", ["spreading_factor=9"])
    >>> estimate = simulate(scenario, seed=1)
    >>> low, high = estimate.intervals["delivery_pct"]
    >>> low < estimate.kpis["delivery_pct"] < high
    True
    >>> estimate.kpis["cost"]
    1000.0
    """
    simulation = Simulation(
        as_scenario(scenario), seed=seed, replications=replications, engine=engine, rule=rule
    )
    return simulation.estimates([{}])[0]
