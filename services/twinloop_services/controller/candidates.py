"""What the controller may change in a fleet, and how it scores a change."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from twinloop_services.controller.link_steps import LinkSteps
from twinloop_services.controller.records import Fingerprint
from twinloop_sim.engine.network import Settings, per_device
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import Goal
from twinloop_sim.radio.parameters import Config, Value, format_config, is_consistent
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria
from twinloop_streams.messages.device import Abilities
from twinloop_streams.twin.calibration import Member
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
    """What the controller may try on a live fleet, for each parameter that it may change."""
    values: dict[str, tuple[Value, ...]] = {}
    for name, options in scenario.device_values().items():
        advised = scenario.parameters[name].advised
        if advised == "lowest":
            values[name] = (min(options),)
        elif advised == "any" or name in scenario.search:
            values[name] = options
    return values


def _within_abilities(
    values: dict[str, tuple[Value, ...]], abilities: Abilities
) -> dict[str, tuple[Value, ...]]:
    """Those of the values that the fleet's connector can set."""
    if abilities.settable is None:
        return values
    possible = {}
    for name in (name for name in values if name in abilities.settable):
        accepted = abilities.settable[name]
        possible[name] = tuple(v for v in values[name] if accepted is None or v in accepted)
    return {name: options for name, options in possible.items() if options}


def _can_be_set(name: str, member: Member, abilities: Abilities) -> bool:
    """A device that cannot go back by itself must have said which value to send it back to."""
    is_settable = abilities.settable is None or name in abilities.settable
    return is_settable and (abilities.goes_back_by_itself or name in member.summary.profile.config)


def check_abilities(config: Mapping[str, Any], abilities: Abilities) -> None:
    """Raise ``InputError`` for a value that the fleet's connector cannot set."""
    if abilities.settable is None:
        return
    for name, value in config.items():
        if name not in abilities.settable:
            others = ", ".join(abilities.settable) or "nothing"
            raise InputError(f"this fleet's connector cannot set {name}; it can set {others}")
        if (accepted := abilities.settable[name]) is not None and value not in accepted:
            raise InputError(f"this fleet's connector can set {name} only to {accepted}")


def fingerprint(targets: Mapping[str, Config]) -> Fingerprint:
    """What makes two changes the same: their new values, and how they are shared out."""
    counts = Counter(pair for target in targets.values() for pair in target.items())
    values_of = Counter(name for name, _ in counts)
    # If all get one value, it is the same change however many devices it reaches.
    return sorted(
        (name, float(value), count if values_of[name] > 1 else 0)
        for (name, value), count in counts.items()
    )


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
        self.values = _within_abilities(live_values(twin.scenario), twin.definition.abilities)
        self.steps = None
        if is_advice and twin.network.measured:
            goal = next(goal for goal in goals_of(twin.scenario) if goal.kpi == "delivery_pct")
            self.steps = LinkSteps(twin, self.values, goal.bound / 100)
        members = twin.members
        self._held = {
            name: np.array(
                [
                    member.name in untouchable
                    or name in pinned.get(member.name, ())
                    or not _can_be_set(name, member, twin.definition.abilities)
                    for member in members
                ]
            )
            for name in twin.settings
        }
        sizes = [round(member.summary.profile.largest_payload_bytes or 0) for member in members]
        self._largest_payload_bytes = np.array(sizes)
        network = twin.network
        self._least_margin_db = np.minimum(
            network.margins_db(twin.settings), np.maximum(network.fading_db, _LEAST_HEADROOM_DB)
        )

    def space(self) -> Space:
        return Space.grid(self.values, partial(is_consistent, self.twin.scenario.parameters))

    def usual_config(self) -> Config:
        """The most common value of each parameter today."""
        columns = {name: [config[name] for config in self.twin.configs] for name in self.values}
        return {name: Counter(column).most_common(1)[0][0] for name, column in columns.items()}

    def realised(self, wish: Settings) -> Settings:
        today = self.twin.settings
        scenario = self.twin.scenario
        wanted = {
            **today,
            **scenario.radio.within_rules(scenario, wish, self._largest_payload_bytes),
        }
        settings: dict[str, Any] = {
            name: np.where(self._held[name], today[name], wanted[name]) for name in today
        }
        if self.steps:
            settings = dict(self.steps.limit(settings))
        fits = is_consistent(scenario.parameters, settings)
        return {name: np.where(fits, settings[name], today[name]) for name in today}

    def headroom_db(self, settings: Settings) -> float:
        return float((self.twin.network.margins_db(settings) - self._least_margin_db).min())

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
