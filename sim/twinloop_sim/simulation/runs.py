"""The independent pieces of work that a simulation consists of, wherever they are done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from twinloop_sim.engine.engines import load_engine, replication_seed
from twinloop_sim.engine.estimate import Levels, on_threads
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.tally import Tally
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.radio.parameters import Config, complete_config
from twinloop_sim.scale.parts import partition, settings_of, subnetwork
from twinloop_sim.scale.rules import Rule, follow_rule
from twinloop_sim.scenario.model import Scenario

_CACHED_FRAMES = 2_000_000  # sites and traffic are kept between configurations up to this size
_MOST_CACHED_SITES = 4_096
_LIGHT_FRAMES = 1_500  # in smaller runs, threads only queue for the interpreter's lock


@dataclass(frozen=True)
class Run:
    end: str
    replication: int
    config: Config
    part: int = 0
    parts: int = 1


@dataclass(frozen=True)
class Done:
    steps: list[Tally]  # one; one for each step of a rule; or none, for a part with no devices
    levels: Levels  # of the whole run
    settings: list[dict[str, float]] = field(default_factory=list)  # their means in each step


class Runs:
    """Does runs of one scenario. The same run gives the same result in any process."""

    def __init__(
        self, scenario: Scenario, seed: int, engine: str, rule: Rule | None = None
    ) -> None:
        self.scenario, self.seed, self.engine, self.rule = scenario, seed, engine, rule
        self._run_engine, self._ends = load_engine(engine).run, scenario.ends()
        self._parameters, self._defaults = scenario.parameters, scenario.device_config()
        work = [end.work(end.devices.number, end.frames) for end in self._ends.values()]
        self.is_light = load_engine(engine).frame_cost * sum(work) / len(work) < _LIGHT_FRAMES
        self._rule_values = scenario.rule.values if scenario.rule else {}
        size = max(end.frames + end.devices.number for end in self._ends.values())
        kept = min(int(_CACHED_FRAMES // size), _MOST_CACHED_SITES)
        self._site = lru_cache(max(kept, 1))(self._draw_site)
        self._traffic: Callable[[Network, int], Traffic] = lru_cache(kept)(draw_traffic)
        self._scenario_with = lru_cache(64)(self._with_gateways)

    def _with_gateways(self, end: str, gateways: int | None) -> Scenario:
        scenario = self._ends[end]
        return (
            scenario if gateways is None else scenario.changed({"config": {"gateways": gateways}})
        )

    def scenario_of(self, end: str, config: Config) -> Scenario:
        return self._scenario_with(end, config.get("gateways"))

    def _draw_site(self, end: str, replication: int, gateways: int | None) -> Network:
        seed = replication_seed(self.seed, replication)
        return Network.from_scenario(self._scenario_with(end, gateways), seed)

    def do(self, run: Run) -> Done:
        config, engine = self._defaults | run.config, self._run_engine
        network = self._site(run.end, run.replication, config.pop("gateways", None))
        rule_values = {name: config.pop(name, value) for name, value in self._rule_values.items()}
        settings, seed = complete_config(self._parameters, config), network.site_seed
        scenario = network.scenario
        if scenario.resolution != "packet" and scenario.is_mixed(len(network), scenario.frames):
            from twinloop_sim.scale.mixed import run_mixed

            tally, levels = run_mixed(network, settings, seed, engine)
            return Done([tally], levels)
        levels = Levels(
            len(network), caution=None if run.part else scenario.radio.caution(network, settings)
        )
        if scenario.rule:
            steps = list(follow_rule(network, settings, rule_values, seed, engine, self.rule))
            return Done([tally for tally, _ in steps], levels, [means for _, means in steps])
        if run.parts == 1:
            outcome = engine(network, settings, self._traffic(network, seed))
            return Done([outcome.tally()], levels)
        devices = partition(network, settings, run.parts)[run.part]
        if not len(devices):
            return Done([], levels)
        part = subnetwork(network, devices)
        outcome = engine(part, settings_of(settings, devices), draw_traffic(part, seed + run.part))
        return Done([outcome.tally()], levels)


Runner = Callable[[Runs, Sequence[Run]], list[Done]]


def on_this_machine(runs: Runs, wanted: Sequence[Run], threads: int | None = None) -> list[Done]:
    return on_threads(runs.do, wanted, threads or (1 if runs.is_light else None))
