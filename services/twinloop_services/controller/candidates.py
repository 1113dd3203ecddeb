"""What the controller may change in a fleet, and how it scores a change."""

from collections import Counter
from collections.abc import Collection, Mapping
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import cached_property, partial
from threading import Event
from typing import Any

import numpy as np

from twinloop_services.controller.link_steps import LinkSteps
from twinloop_services.controller.records import Fingerprint
from twinloop_sim.arrays import Bools
from twinloop_sim.engine.network import Settings, per_device
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import Goal
from twinloop_sim.radio.parameters import Config, Value, format_config, is_consistent
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria
from twinloop_streams.messages.device import Abilities
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.doubtful_links import doubt_db
from twinloop_streams.twin.mesh_questions import cut_off_by
from twinloop_streams.twin.twin import Twin

# For a scenario without a goal for delivery, so that energy is not saved by losing packets.
DEFAULT_GOAL = Goal("delivery_pct", ">", 90.0)
# No link may be left with less than one standard deviation of fading in hand, unless it has less
# today. A fleet's mean delivery could hide the loss of its farthest device.
HEADROOM = Goal("headroom_db", ">=", -0.01)
# The margin to keep where fading is slight. More is safer for weak links, but costs energy.
_LEAST_HEADROOM_DB = 3.0
# As a share of a goal's bound: about twice what the twin is usually off by.
_GOAL_MARGIN = 0.01
# About two steps of a parameter. Further out, what the twin learned from the rollback decides.
_NEARLY_THE_SAME = 0.4


def goals_of(scenario: Scenario) -> tuple[Goal, ...]:
    """The scenario's goals, with the default one for delivery if it sets none."""
    goals = scenario.parsed_goals
    return goals if "delivery_pct" in scenario.goals else (DEFAULT_GOAL, *goals)


def with_margin(goal: Goal, share: float = 1.0) -> Goal:
    """Tighten a goal. A new configuration must clear it with room to spare, or the fleet flaps.

    :param share: how much of the usual margin to add

    >>> with_margin(Goal("latency_ms", "<", 200.0)).bound
    198.0
    """
    margin = _GOAL_MARGIN * abs(goal.bound)
    if goal.is_floor and goal.kpi.endswith("_pct"):
        # A percentage close to 100 must stay within reach.
        margin = min(margin, (100 - goal.bound) / 3)
    shift = margin if goal.is_floor else -margin
    return replace(goal, bound=goal.bound + share * shift)


def criteria_for(scenario: Scenario) -> Criteria:
    """What a search ranks by: the scenario's weights, its tightened goals, and link headroom."""
    goals = [with_margin(goal) for goal in goals_of(scenario)]
    return Criteria(scenario.kpi_weights, (*goals, HEADROOM))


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
    for name, options in values.items():
        if name not in abilities.settable:
            continue
        accepted = abilities.settable[name]
        usable = tuple(value for value in options if accepted is None or value in accepted)
        if usable:
            possible[name] = usable
    return possible


def _can_be_set(name: str, member: Member, abilities: Abilities, needs_report: bool) -> bool:
    """Whether a parameter can be set on a device, and undone.

    A device that cannot go back by itself must have said which value to send it back to.
    """
    is_settable = abilities.settable is None or name in abilities.settable
    may_be_unreported = abilities.goes_back_by_itself and not needs_report
    return is_settable and (may_be_unreported or name in member.summary.profile.config)


def check_abilities(config: Mapping[str, Any], abilities: Abilities) -> None:
    """Raise ``InputError`` for a value that the fleet's connector cannot set."""
    if abilities.settable is None:
        return
    for name, value in config.items():
        if name not in abilities.settable:
            others = ", ".join(abilities.settable) or "nothing"
            raise InputError(f"this fleet's connector cannot set {name}; it can set {others}")
        accepted = abilities.settable[name]
        if accepted is not None and value not in accepted:
            raise InputError(f"this fleet's connector can set {name} only to {accepted}")


def check_legal(config: Mapping[str, Any], scenario: Scenario) -> None:
    """Raise ``InputError`` for a checked value that may be simulated, but not commanded."""
    for name, value in config.items():
        most = scenario.parameters[name].legal_most
        if most is not None and value > most:
            raise InputError(f"{name} may be at most {most} in this region")


def fingerprint(targets: Mapping[str, Config]) -> Fingerprint:
    """Reduce a change to its new values and how they are shared out, so as to know it again.

    If all devices get one value, it is the same change however many it reaches, so the count is 0.

    >>> fingerprint({"a": {"min_be": 3}, "b": {"min_be": 3}})
    [('min_be', 3.0, 0)]
    >>> fingerprint({"a": {"min_be": 3}, "b": {"min_be": 4}})
    [('min_be', 3.0, 1), ('min_be', 4.0, 1)]
    """
    counts = Counter(pair for target in targets.values() for pair in target.items())
    distinct_values = Counter(name for name, _ in counts)
    return sorted(
        (name, float(value), count if distinct_values[name] > 1 else 0)
        for (name, value), count in counts.items()
    )


def describe(targets: Mapping[str, Config]) -> str:
    """Put a change in words: each parameter's new value, or how many devices get each.

    >>> describe({"a": {"min_be": 3}, "b": {"min_be": 4}, "c": {"min_be": 4}})
    'min_be=3 (1 device) or 4 (2 devices)'
    """
    parts = []
    for name in dict.fromkeys(name for target in targets.values() for name in target):
        counts = Counter(target[name] for target in targets.values() if name in target)
        if len(counts) == 1:
            parts.append(format_config({name: next(iter(counts))}))
        else:
            shares = (
                f"{value} ({count:,} device{'s' * (count != 1)})"
                for value, count in sorted(counts.items())
            )
            parts.append(f"{name}={' or '.join(shares)}")
    return ", ".join(parts)


class Candidates:
    """Turns a candidate into what the fleet would really run, as some devices cannot follow it.

    :param pinned: for each device, the values that it would not change
    :param untouchable: the devices that must keep all their values
    :param is_advice: only advice is held to safe steps; an operator may ask for anything
    :param cancelled: is set by another thread, to end whatever is simulating these candidates
    """

    def __init__(
        self,
        twin: Twin,
        pinned: Mapping[str, Config],
        untouchable: Collection[str],
        *,
        is_advice: bool = True,
        cancelled: Event | None = None,
    ) -> None:
        self.twin = twin
        self.cancelled = cancelled or Event()
        self.values = _within_abilities(live_values(twin.scenario), twin.definition.abilities)
        self._is_held = {
            name: self._devices_that_keep(name, pinned, untouchable) for name in twin.settings
        }
        for name, parameter in twin.scenario.parameters.items():
            if parameter.needs_report and self._is_held[name].all():
                self.values.pop(name, None)
        self.steps = None
        if is_advice and twin.network.measured:
            goal = next(goal for goal in goals_of(twin.scenario) if goal.kpi == "delivery_pct")
            self.steps = LinkSteps(twin, self.values, goal.bound / 100)
        self._largest_payload_bytes = np.array(
            [round(member.summary.profile.largest_payload_bytes or 0) for member in twin.members]
        )
        margin_today_db = twin.network.margins_db(twin.settings)
        safe_margin_db = np.maximum(twin.network.fading_db, _LEAST_HEADROOM_DB) + doubt_db(twin)
        self._least_margin_db = np.minimum(margin_today_db, safe_margin_db)

    def _devices_that_keep(
        self, name: str, pinned: Mapping[str, Config], untouchable: Collection[str]
    ) -> Bools:
        """For each device, whether it must keep today's value of a parameter."""
        needs_report = self.twin.scenario.parameters[name].needs_report
        return np.array(
            [
                member.name in untouchable
                or name in pinned.get(member.name, ())
                or not _can_be_set(name, member, self.twin.definition.abilities, needs_report)
                for member in self.twin.members
            ]
        )

    def stop_if_cancelled(self) -> None:
        """Raise ``CancelledError`` if nobody waits for the result any more."""
        if self.cancelled.is_set():
            raise CancelledError

    @cached_property
    def space(self) -> Space:
        """Every consistent combination of the values that may be tried."""
        return Space.grid(self.values, partial(is_consistent, self.twin.scenario.parameters))

    def usual_config(self) -> Config:
        """The most common value of each parameter today."""
        usual = {}
        for name in self.values:
            counts = Counter(config[name] for config in self.twin.configs)
            usual[name] = counts.most_common(1)[0][0]
        return usual

    def realised(self, candidate: Settings) -> Settings:
        """What each device would run if the fleet were asked for these settings.

        The radio's rules are applied first. A device then keeps today's values where it cannot be
        changed, where the step is not safe or lawful, or where they would contradict each other.
        """
        today = self.twin.settings
        scenario = self.twin.scenario
        within_rules = scenario.radio.within_rules(scenario, candidate, self._largest_payload_bytes)
        wanted = {**today, **within_rules}
        settings: dict[str, Any] = {
            name: np.where(self._is_held[name], today[name], wanted[name]) for name in today
        }
        if self.steps:
            settings = dict(self.steps.limit(settings))
        is_lawful = scenario.radio.keeps_to_law(self.twin.network, today, settings)
        fits = is_consistent(scenario.parameters, settings) & is_lawful
        return {name: np.where(fits, settings[name], today[name]) for name in today}

    def headroom_db(self, settings: Settings) -> float:
        """By how much the worst-off link exceeds the margin that it must keep."""
        return float((self.twin.network.margins_db(settings) - self._least_margin_db).min())

    def is_safe(self, settings: Settings) -> bool:
        """Whether every link keeps its headroom, and every device of a mesh its route."""
        return HEADROOM.is_met(self.headroom_db(settings)) and not cut_off_by(self.twin, settings)

    def repeats(self, settings: Settings, harmful: Collection[Fingerprint]) -> bool:
        """Whether this is one of those changes again, or is much nearer to one than to today."""
        change = fingerprint(self.targets(settings))
        if change in harmful:
            return True
        if not change or any(count for _, _, count in change):
            return False
        from_today = self._distance(change, [])
        return any(
            self._distance(change, other) <= min(_NEARLY_THE_SAME, from_today / 2)
            for other in harmful
            if not any(count for _, _, count in other)
        )

    def _distance(self, one: Fingerprint, other: Fingerprint) -> float:
        """Between the results of two changes, where each parameter's range is 1."""
        first, second = ({name: value for name, value, _ in each} for each in (one, other))
        distance = 0.0
        for name in (first.keys() | second.keys()) & self.twin.settings.keys():
            today = float(np.median(self.twin.settings[name]))
            span = float(np.ptp(self.twin.scenario.parameters[name].values)) or 1.0
            distance += abs(first.get(name, today) - second.get(name, today)) / span
        return distance

    def targets(self, settings: Settings) -> dict[str, Config]:
        """For each device that would change, the values that change."""
        parameters = self.twin.scenario.parameters
        columns = {name: np.asarray(values).tolist() for name, values in settings.items()}
        devices = zip(self.twin.members, self.twin.configs, strict=True)
        targets = {}
        for row, (member, today) in enumerate(devices):
            changes = {
                name: parameters[name].check(name, column[row])
                for name, column in columns.items()
                if column[row] != today[name]
            }
            if changes:
                targets[member.name] = changes
        return targets


def settings_with(twin: Twin, targets: Mapping[str, Config]) -> Settings:
    """The fleet's settings today, with each device's target laid over its own."""
    pairs = zip(twin.members, twin.configs, strict=True)
    return per_device([config | targets.get(member.name, {}) for member, config in pairs])
