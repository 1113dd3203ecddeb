"""The demo's story: learn a fleet, fix it, disturb it, and fix it again."""

from collections.abc import Callable
from dataclasses import dataclass

from twinloop_services.controller.planner import NOTHING_BETTER
from twinloop_services.controller.records import (
    ACTIVE,
    DECISIONS,
    ROLLOUTS,
    Control,
    Decision,
    Rollout,
)
from twinloop_services.demo.loop import FLEET, Loop
from twinloop_services.emulator.fleet import PACKETS_PER_REPORT
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_sim.scenario.model import Scenario

_FIRST_LOOK_INTERVALS = 4  # before the twin has seen enough to change anything
_MEASURED_INTERVALS = 16  # trades the noise in a measurement against the demo's length
_MOST_WAITING_INTERVALS = 60  # ends the wait for a controller that reaches no conclusion
_MOST_MEASUREMENTS = 3  # ends the retries for a controller that keeps making changes
_DWELL_INTERVALS = 4  # between two changes; short, so that the demo moves on

Narrate = Callable[[str, str | None], None]  # what is going on, and any line worth keeping


@dataclass(frozen=True)
class Stage:
    """The fleet at one point of the story, measured on the fleet itself."""

    kpis: Kpis
    time: float
    settings: Settings
    truth: Network


@dataclass(frozen=True)
class Story:
    """What happened in the demo.

    :param before: the fleet as it was deployed
    :param tuned: once the controller had reconfigured it
    :param disturbed: just after its surroundings changed
    :param after: once the controller had adapted to that
    :param disturbance: the change in the surroundings, in words
    """

    before: Stage
    tuned: Stage
    disturbed: Stage
    after: Stage
    disturbance: str
    commands_applied: int
    decisions: list[Decision]
    rollouts: list[Rollout]

    def outline(self) -> dict[str, object]:
        """Each stage's KPIs, the count of commands and the decisions, for printing as JSON."""
        names = "before", "tuned", "disturbed", "after"
        stages = {name: getattr(self, name).kpis for name in names}
        return stages | {"commands_applied": self.commands_applied, "decisions": self.decisions}


def demo_control(scenario: Scenario) -> Control:
    """Control settings that let the controller act without approval, and soon act again."""
    return Control(
        mode="auto",
        dwell_s=_DWELL_INTERVALS * PACKETS_PER_REPORT * scenario.devices.period_s,
        surrogate="sklearn",
    )


class _Teller:
    """Steps the loop, and narrates the fleet's KPIs and the controller's decisions."""

    def __init__(self, loop: Loop, narrate: Narrate) -> None:
        self._loop = loop
        self._narrate = narrate
        self._start = loop.clock()
        self.decisions: list[Decision] = []

    @property
    def rollouts(self) -> list[Rollout]:
        return list(ROLLOUTS.values(self._loop.log, f"{FLEET}/"))

    def _step(self, doing: str) -> Kpis:
        kpis = self._loop.step().kpis()
        minutes = (self._loop.clock() - self._start) / 60
        self._narrate(f"{doing}, fleet minute {minutes:,.0f}: {format_kpis(kpis)}", None)
        self._narrate_new_decisions(doing)
        return kpis

    def _narrate_new_decisions(self, doing: str) -> None:
        stored = list(DECISIONS.values(self._loop.log, f"{FLEET}/"))
        already_told = len(self.decisions)
        for decision in stored[already_told:]:
            self.decisions.append(decision)
            action = decision.action.replace("_", " ")
            if decision.action == "start":
                line = f"  {action} {self.rollouts[-1].change}, because {decision.reason}"
            else:
                line = f"  {action}: {decision.reason}"
            self._narrate(doing, line)

    def measure(self, label: str, intervals: int) -> Stage:
        """Run some intervals, and narrate the fleet's KPIs over them under this label."""
        time = self._loop.clock()
        fleet = self._loop.fleet
        settings = fleet.settings
        kpis = summarise([self._step("Measuring") for _ in range(intervals)]).kpis
        self._narrate("Measuring", f"{label}: {format_kpis(kpis)}")
        return Stage(kpis, time, settings, fleet.world.network)

    def measure_when_settled(self, label: str) -> Stage:
        """Let the controller finish, and measure. Measure again if a further change interrupts."""
        for _ in range(_MOST_MEASUREMENTS):
            self._let_the_controller_work()
            rollouts_before = len(self.rollouts)
            stage = self.measure(label, _MEASURED_INTERVALS)
            if len(self.rollouts) == rollouts_before:
                break
        return stage

    def _let_the_controller_work(self) -> None:
        """Step until it has finished a change, or has searched and found nothing to change."""
        known = len(self.decisions)
        for _ in range(_MOST_WAITING_INTERVALS):
            is_rolling = any(rollout.status in ACTIVE for rollout in self.rollouts)
            if not is_rolling and any(map(_is_final, self.decisions[known:])):
                return
            self._step("Rolling out" if is_rolling else "Learning")


def _is_final(decision: Decision) -> bool:
    return decision.action == "complete" or decision.code == NOTHING_BETTER


def tell_story(loop: Loop, narrate: Narrate = lambda *_: None) -> Story:
    """Run the story on a loop that has been entered, measuring the fleet at its four stages."""
    teller = _Teller(loop, narrate)
    before = teller.measure("As deployed", _FIRST_LOOK_INTERVALS)
    tuned = teller.measure_when_settled("Reconfigured")
    disturbance = loop.fleet.world.disturb()
    narrate("Learning", f"The surroundings change: {disturbance}.")
    disturbed = teller.measure("Disturbed", _FIRST_LOOK_INTERVALS)
    after = teller.measure_when_settled("Adapted")
    applied = loop.fleet.commands_applied
    return Story(
        before, tuned, disturbed, after, disturbance, applied, teller.decisions, teller.rollouts
    )
