"""Simulating a scenario under one configuration or many."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from twinloop_sim.engine.estimate import Estimate, on_threads, summarise
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.ns3.run import run_ns3
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis
from twinloop_sim.limits import MAX_FRAMES_PER_JOB, MAX_FRAMES_PER_RUN, MAX_REPLICATIONS
from twinloop_sim.radio.parameters import Config, complete_config
from twinloop_sim.scenario.model import Scenario


@dataclass(frozen=True)
class EngineSpec:
    run: Engine
    frame_cost: int  # limits count each frame this many times
    replications: int  # unless told otherwise


_ENGINES = {"fast": EngineSpec(run_fast, 1, 8), "ns3": EngineSpec(run_ns3, 200, 2)}
_CACHED_FRAMES = 2_000_000  # sites and traffic are kept between configurations up to this size


def load_engine(name: str) -> EngineSpec:
    if name not in _ENGINES:
        raise InputError(unknown("engine", name, _ENGINES))
    return _ENGINES[name]


def replication_seed(seed: int, replication: int) -> int:
    return int(np.random.SeedSequence([seed, replication]).generate_state(1)[0])


def affordable_replications(frames: float, engine: EngineSpec) -> int:
    """Fewer for a run so large that it averages well by itself."""
    affordable = MAX_FRAMES_PER_RUN / 20 // max(frames * engine.frame_cost, 1)
    return int(np.clip(affordable, 1, engine.replications))


@dataclass(frozen=True)
class _Run:
    end: str
    replication: int
    config: Config


class Simulation:
    """Evaluates configurations on the same sites and packets, so that differences are real."""

    def __init__(
        self,
        scenario: Scenario,
        *,
        seed: int = 0,
        replications: int | None = None,
        engine: str = "fast",
        threads: int | None = None,
    ) -> None:
        if seed < 0:
            raise InputError(f"the seed must not be negative, but is {seed}")
        if replications is not None and not 1 <= replications <= MAX_REPLICATIONS:
            raise LimitError(f"replications must be from 1 to {MAX_REPLICATIONS:,}")
        self._seed, self._threads, self._engine = seed, threads, load_engine(engine)
        self._ends = scenario.ends()
        largest = max(end.frames for end in self._ends.values())
        self.replications = replications or affordable_replications(largest, self._engine)
        self._parameters, self._defaults = scenario.parameters, scenario.device_config()
        self.frames = self.replications * sum(end.frames for end in self._ends.values())
        kept_runs = len(self._ends) * self.replications * int(_CACHED_FRAMES // (self.frames + 1))
        self._site = lru_cache(min(kept_runs, 4_096))(self._draw_site)

    def check_size(self, evaluations: int, most_frames: int = MAX_FRAMES_PER_JOB) -> None:
        most_frames //= self._engine.frame_cost
        if (frames := evaluations * self.frames) > most_frames:
            raise LimitError(
                f"{evaluations * self.replications:,} runs come to {frames:,.0f} frames, and the "
                f"limit is {most_frames:,}; lower duration_s, the replications or the budget"
            )

    def _draw_site(
        self, end: str, replication: int, gateways: int | None
    ) -> tuple[Network, Traffic]:
        scenario, seed = self._ends[end], replication_seed(self._seed, replication)
        if gateways is not None:
            scenario = scenario.changed({"config": {"gateways": gateways}})
        network = Network.from_scenario(scenario, seed)
        return network, draw_traffic(network, seed)

    def _run(self, run: _Run) -> Kpis:
        config = self._defaults | run.config
        network, traffic = self._site(run.end, run.replication, config.pop("gateways", None))
        return self._engine.run(network, complete_config(self._parameters, config), traffic).kpis()

    def estimates(self, configs: Sequence[Config]) -> list[Estimate]:
        self.check_size(len(configs))
        replications = range(self.replications)
        runs = [
            _Run(end, i, config) for config in configs for end in self._ends for i in replications
        ]
        samples = iter(on_threads(self._run, runs, self._threads))
        return [
            _worse_of({end: summarise([next(samples) for _ in replications]) for end in self._ends})
            for _ in configs
        ]

    def evaluate(self, configs: Sequence[Config]) -> list[Kpis]:
        return [estimate.kpis for estimate in self.estimates(configs)]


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
    )


def simulate(
    scenario: Scenario, *, seed: int = 0, replications: int | None = None, engine: str = "fast"
) -> Estimate:
    """The scenario's KPIs, as means over replications with their 90% intervals."""
    return Simulation(scenario, seed=seed, replications=replications, engine=engine).estimates(
        [{}]
    )[0]
