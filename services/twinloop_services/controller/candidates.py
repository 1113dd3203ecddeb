"""What the controller may change in a fleet, and how it scores a change."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from twinloop_services.controller.link_budget import margins_db
from twinloop_services.controller.link_steps import LinkSteps
from twinloop_sim.engine.network import Settings, per_device
from twinloop_sim.kpis import Goal
from twinloop_sim.radio.parameters import Config, Value, format_config, is_consistent
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria
from twinloop_streams.twin.twin import Twin

DEFAULT_GOAL = Goal("delivery_pct", ">", 90.0)
# No link may be left with less than one standard deviation of fading in hand, unless it has less
# today. A fleet's mean delivery could hide the loss of its farthest device.
HEADROOM = Goal("headroom_db", ">=", -0.01)
_LEAST_HEADROOM_DB = 3.0
_GOAL_MARGIN = 0.01  # of the bound: about twice what the twin is usually off by


def goals_of(scenario: Scenario) -> tuple[Goal, ...]:
    goals = scenario.parsed_goals
    return goals if "delivery_pct" in scenario.goals else (DEFAULT_GOAL, *goals)


def with_margin(goal: Goal, share: float = 1.0) -> Goal:
    """A new configuration must clear a goal with room to spare, so that the fleet does not flap."""
    margin = _GOAL_MARGIN * abs(goal.bound)
    if goal.is_floor and goal.kpi.endswith("_pct"):
        margin = min(margin, (100 - goal.bound) / 3)
    return replace(goal, bound=goal.bound + share * (margin if goal.is_floor else -margin))


def criteria_for(scenario: Scenario) -> Criteria:
    return Criteria(scenario.kpi_weights, (*map(with_margin, goals_of(scenario)), HEADROOM))


def live_values(scenario: Scenario) -> dict[str, tuple[Value, ...]]:
    """Two parameters are left alone unless ``[search]`` lists them, for harm the twin cannot see.

    Gateways drop uplinks without a CRC, and confirmations use up downlink time that others need.
    The coding rate is only ever lowered: more redundancy gains nothing in the simulator, and real
    trials agree (92.1% delivered at 4/8, and 92.2% at 4/5).
    """
    values = scenario.device_values()
    if "coding_rate" in values:
        values["coding_rate"] = (min(values["coding_rate"]),)
    left_alone = {"crc", "confirmed"} - scenario.search.keys()
    return {name: options for name, options in values.items() if name not in left_alone}


def describe(targets: Mapping[str, Config]) -> str:
    """A change in words: each parameter's new value, or how many devices get each."""
    parts = []
    for name in dict.fromkeys(name for target in targets.values() for name in target):
        counts = Counter(target[name] for target in targets.values() if name in target)
        if len(counts) == 1:
            parts.append(format_config({name: next(iter(counts))}))
        else:
            shares = " ".join(f"{value}(x{count})" for value, count in sorted(counts.items()))
            parts.append(f"{name}={shares}")
    return ", ".join(parts)


class Candidates:
    """Turns a wish into what the fleet would really run, given the devices that cannot follow."""

    def __init__(
        self,
        twin: Twin,
        pinned: Mapping[str, Config],
        untouchable: Collection[str],
        *,
        is_advice: bool = True,
    ) -> None:
        """Only advice is held to safe steps. An operator may ask for anything."""
        self.twin = twin
        self.values = live_values(twin.scenario)
        self.steps = None
        if is_advice and twin.network.measured:
            goal = next(goal for goal in goals_of(twin.scenario) if goal.kpi == "delivery_pct")
            self.steps = LinkSteps(twin, self.values, goal.bound / 100)
        region, members = twin.scenario.region, twin.members
        self._held = {
            name: np.array(
                [m.name in untouchable or name in pinned.get(m.name, ()) for m in members]
            )
            for name in twin.settings
        }
        sizes = [round(member.summary.profile.largest_payload_bytes or 0) for member in members]
        self._slowest = np.array([max(region.spreading_factors(size), default=7) for size in sizes])
        network = twin.network
        self._least_margin_db = np.minimum(
            margins_db(network, twin.settings), np.maximum(network.fading_db, _LEAST_HEADROOM_DB)
        )

    def space(self) -> Space:
        return Space.grid(self.values, is_consistent)

    def usual_config(self) -> Config:
        """The most common value of each parameter today."""
        columns = {name: [config[name] for config in self.twin.configs] for name in self.values}
        return {name: Counter(column).most_common(1)[0][0] for name, column in columns.items()}

    def realised(self, wish: Settings) -> Settings:
        today = self.twin.settings
        wanted = {**today, **wish}
        if "spreading_factor" in wish:
            wanted["spreading_factor"] = np.minimum(wanted["spreading_factor"], self._slowest)
        settings: dict[str, Any] = {
            name: np.where(self._held[name], today[name], wanted[name]) for name in today
        }
        if self.steps:
            settings = dict(self.steps.limit(settings))
        fits = is_consistent(settings)
        return {name: np.where(fits, settings[name], today[name]) for name in today}

    def headroom_db(self, settings: Settings) -> float:
        return float((margins_db(self.twin.network, settings) - self._least_margin_db).min())

    def targets(self, settings: Settings) -> dict[str, Config]:
        """For each device that would change, the values that change."""
        parameters, targets = self.twin.scenario.parameters, {}
        columns = {name: np.asarray(values).tolist() for name, values in settings.items()}
        for row, (member, today) in enumerate(
            zip(self.twin.members, self.twin.configs, strict=True)
        ):
            changes = {
                name: column[row] for name, column in columns.items() if column[row] != today[name]
            }
            if changes:
                targets[member.name] = {n: parameters[n].check(n, v) for n, v in changes.items()}
        return targets


def settings_with(twin: Twin, targets: Mapping[str, Config]) -> Settings:
    pairs = zip(twin.members, twin.configs, strict=True)
    return per_device([config | targets.get(member.name, {}) for member, config in pairs])
