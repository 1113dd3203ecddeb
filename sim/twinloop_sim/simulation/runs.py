"""The independent pieces of work that a simulation consists of, wherever they are done."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from twinloop_sim.engine.breakdown import ByDevice
from twinloop_sim.engine.engines import load_engine, replication_seed
from twinloop_sim.engine.estimate import Levels, on_threads
from twinloop_sim.engine.learned import with_learned
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.tally import Tally
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.radio.parameters import Config, complete_config
from twinloop_sim.scale.parts import partition, settings_of, subnetwork
from twinloop_sim.scale.rules import Rule, follow_rule
from twinloop_sim.scenario.model import Scenario

# Sites, their traffic and scenarios are kept between configurations. These three trade memory
# against the time to make them again.
_CACHED_FRAMES = 2_000_000  # frames and devices, over all the sites kept
_MOST_CACHED_SITES = 4_096
_CACHED_SCENARIOS = 64
# In runs of fewer frames than this, threads only queue for the interpreter's lock.
_LIGHT_FRAMES = 1_500


@dataclass(frozen=True)
class Run:
    """One piece of work: one part of one replication, under one configuration."""

    end: str  # which deployment: a key of ``Scenario.ends()``
    replication: int
    config: Config
    part: int = 0  # which of the independent ``parts`` that a large network is split into
    parts: int = 1


@dataclass(frozen=True)
class Done:
    """The result of one ``Run``."""

    steps: list[Tally]  # one; one for each step of a rule; or none, for a part with no devices
    levels: Levels  # of the whole run
    settings: list[dict[str, float]] = field(default_factory=list)  # their means in each step
    by_device: ByDevice | None = None  # of a mesh under its own configuration


class Runs:
    """Does runs of one scenario. The same run gives the same result in any process."""

    def __init__(
        self, scenario: Scenario, seed: int, engine: str, rule: Rule | None = None
    ) -> None:
        self.scenario = scenario
        self.seed = seed
        self.engine = engine
        self.rule = rule
        engine_spec = load_engine(engine)
        self._run_engine = engine_spec.run
        self._ends = scenario.ends()
        self._parameters = scenario.parameters
        self._defaults = scenario.device_config()
        self._rule_values = scenario.rule.values if scenario.rule else {}

        work = [end.work(end.devices.number, end.frames) for end in self._ends.values()]
        self.is_light = engine_spec.frame_cost * sum(work) / len(work) < _LIGHT_FRAMES

        site_size = max(end.frames + end.devices.number for end in self._ends.values())
        sites_kept = min(int(_CACHED_FRAMES // site_size), _MOST_CACHED_SITES)
        self._site = lru_cache(max(sites_kept, 1))(self._draw_site)
        self._traffic: Callable[[Network, int], Traffic] = lru_cache(sites_kept)(draw_traffic)
        self._scenario_with = lru_cache(_CACHED_SCENARIOS)(self._with_gateways)

    def _with_gateways(self, end: str, gateways: int | None) -> Scenario:
        scenario = self._ends[end]
        if gateways is None:
            return scenario
        return scenario.changed({"config": {"gateways": gateways}})

    def scenario_of(self, end: str, config: Config) -> Scenario:
        """The scenario of one deployment, with as many gateways as the configuration has."""
        return self._scenario_with(end, config.get("gateways"))

    def _draw_site(self, end: str, replication: int, gateways: int | None) -> Network:
        seed = replication_seed(self.seed, replication)
        scenario = self._scenario_with(end, gateways)
        network = Network.from_scenario(scenario, seed)
        network = with_learned(network, scenario.devices.names)
        if network.rivals:  # neighbours in their order are opposites, so a few are a fair sample
            network = network.under(
                network.rivals[(self.seed * 8 + replication) % len(network.rivals)]
            )
        return network

    def set_up(self, run: Run) -> tuple[Network, Settings, dict[str, float]]:
        """A run's site, its settings, and the parameters of its rule."""
        # A configuration mixes the number of gateways, a rule's parameters and device settings.
        config = self._defaults | run.config
        gateways = config.pop("gateways", None)
        network = self._site(run.end, run.replication, gateways)
        rule_values = {name: config.pop(name, value) for name, value in self._rule_values.items()}
        complete = complete_config(self._parameters, config)
        # What a search tries is for all devices alike.
        tried = {name: complete[name] for name in run.config if name in complete}
        return network, network.scenario.own_settings(complete) | tried, rule_values

    def do(self, run: Run) -> Done:
        """Simulate one run: with analytic models, under a rule, whole, or one part of it."""
        network, settings, rule_values = self.set_up(run)
        scenario = network.scenario
        seed = network.site_seed
        engine = self._run_engine
        if scenario.resolution != "packet" and scenario.is_mixed(len(network), scenario.frames):
            from twinloop_sim.scale.mixed import run_mixed

            tally, levels = run_mixed(network, settings, seed, engine)
            return Done([tally], levels)

        # A caution is about the whole network, so only its first part works it out.
        caution = scenario.radio.caution(network, settings) if run.part == 0 else None
        levels = Levels(len(network), caution=caution)
        if scenario.rule:
            steps = list(follow_rule(network, settings, rule_values, seed, engine, self.rule))
            tallies = [tally for tally, _ in steps]
            mean_settings = [means for _, means in steps]
            return Done(tallies, levels, mean_settings)
        if run.parts == 1:
            outcome = engine(network, settings, self._traffic(network, seed))
            by_device = None if run.config else ByDevice.of(outcome)
            return Done([outcome.tally()], levels, by_device=by_device)
        return Done(self._simulate_part(run, network, settings), levels)

    def _simulate_part(self, run: Run, network: Network, settings: Settings) -> list[Tally]:
        """The tally of the run's own part of the network, or none if that has no devices."""
        devices = partition(network, settings, run.parts)[run.part]
        if not len(devices):
            return []
        part = subnetwork(network, devices)
        traffic = draw_traffic(part, network.site_seed + run.part)
        outcome = self._run_engine(part, settings_of(settings, devices), traffic)
        return [outcome.tally()]


# Does the wanted runs somewhere, and returns their results in the same order.
Runner = Callable[[Runs, Sequence[Run]], list[Done]]


def on_this_machine(runs: Runs, wanted: Sequence[Run], threads: int | None = None) -> list[Done]:
    """The ``Runner`` that works in this process.

    :param threads: by default one for each core, or just one if the runs are light.
    """
    if not threads and runs.is_light:
        threads = 1
    return on_threads(runs.do, wanted, threads)
