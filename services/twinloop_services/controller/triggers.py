"""When the controller should look for a better configuration, and when it must not."""

from dataclasses import dataclass
from typing import NamedTuple

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.checks import find_poor_fidelity
from twinloop_services.controller.planner import forecast
from twinloop_services.controller.records import ControlState
from twinloop_services.controller.view import FleetView
from twinloop_sim.engine.estimate import Z_SCORE
from twinloop_sim.kpis import Goal, format_number, unwarp, warp
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.learners.offsets import TRACKED
from twinloop_streams.twin.calibration import observed_kpis
from twinloop_streams.twin.inferred import wrong_region

HOLD_KINDS = (
    "silent",
    "fault",
    "learning",
    "blind",
    "fidelity",
    "dwell",
    "paused",
    "hours",
    "listening",
)
# The fewest windows on which fidelity or a goal is judged. Fewer would react sooner, but to noise.
RECENT_WINDOWS = 3
# The most windows on which a goal is judged. Over fewer, a miss within the noise is no miss.
_LONG_RUN_WINDOWS = 20
# The windows that the twin learns from before the first decision, and after a drift. More would
# give a better twin, but a later decision.
LEARNING_WINDOWS = 10
# Each rollout teaches something, so without a limit the fleet would chase the twin's own noise.
_MOST_REFINEMENTS = 3
_REVIEW_WINDOWS = 12


@dataclass(frozen=True)
class Hold:
    """Why the controller must not act. ``kind`` is one of ``HOLD_KINDS``."""

    kind: str
    reason: str


class Trigger(NamedTuple):
    """What calls for a search: its kind, and its cause in words."""

    kind: str
    cause: str


def find_silence(view: FleetView) -> Hold | None:
    """A hold if no real device has reported yet, or if most have stopped."""
    members = view.twin.real_part.members
    silent = sum(member.name in view.silent for member in members)
    if not members:
        return Hold("silent", "no device has reported yet")
    if 2 * silent > len(members):
        return Hold("silent", f"telemetry has stopped from {silent} of {len(members)} devices")
    return None


def find_distrust(view: FleetView) -> Hold | None:
    """A hold if the twin's predictions cannot be acted on."""
    calibration = view.twin.calibration
    if calibration.fault:
        return Hold("fault", f"the fleet cannot be simulated: {calibration.fault}")
    if problem := wrong_region(view.twin.scenario, view.twin.members):
        return Hold("fault", problem)
    if calibration.version - calibration.drifted_at < LEARNING_WINDOWS:
        return _hold_while_learning(view)
    if "delivery_pct" not in calibration.fidelity:
        return Hold("blind", "the telemetry does not say how many packets were sent and delivered")
    if reason := find_poor_fidelity(view.windows_after(view.version - RECENT_WINDOWS)):
        return Hold("fidelity", reason)
    return None


def _hold_while_learning(view: FleetView) -> Hold:
    """A twin that keeps drifting before it has caught up is reported as poor, not as learning."""
    span = 2 * LEARNING_WINDOWS
    windows = view.windows_after(view.version - span)
    if len(windows) == span and (reason := find_poor_fidelity(windows)):
        return Hold("fidelity", reason)
    since = " after the fleet has drifted" if view.twin.calibration.drifts else ""
    return Hold("learning", f"the twin is learning: it needs {LEARNING_WINDOWS} windows{since}")


def find_trigger(view: FleetView, state: ControlState) -> Trigger | None:
    """What calls for a search, if anything: a drift, a rollout's lessons, a goal, or time."""
    calibration = view.twin.calibration
    if calibration.drifts and calibration.drifted_at > state.considered:
        return Trigger("drift", f"the fleet drifted in window {calibration.drifted_at}")
    may_step = state.is_stepping and state.refinements < _MOST_REFINEMENTS
    if may_step and view.version >= state.changed_at + LEARNING_WINDOWS:
        return Trigger("step", "the last rollout has been learned from")
    if goal := _find_missed_goal(view, state):
        return goal
    is_steered = view.definition.abilities.needs == "adr"
    if is_steered and view.version >= max(state.considered, state.changed_at) + _REVIEW_WINDOWS:
        return Trigger("review", "the server's own ADR has had time to move the devices")
    return None


def _find_missed_goal(view: FleetView, state: ControlState) -> Trigger | None:
    """Judge the goals on the latest windows since the last change or drift."""
    twin = view.twin
    since = max(view.version - _LONG_RUN_WINDOWS, state.changed_at, twin.calibration.drifted_at)
    windows = view.windows_after(since)
    if len(windows) < RECENT_WINDOWS or twin.calibration.fault:
        return None
    evidence = sum((window.evidence for window in windows), Evidence())
    observed = observed_kpis(evidence)
    if twin.scenario.devices.delivered == "acknowledged":
        observed["delivery_pct"] = None  # the goal is for arrivals, of which there are more
    goals = goals_of(twin.scenario)
    # The twin stands in for a KPI that the devices do not measure.
    needs_forecast = any(observed.get(goal.kpi) is None for goal in goals)
    predicted = forecast(twin, twin.settings) if needs_forecast else {}
    for goal in goals:
        value = observed.get(goal.kpi)
        if value is None:
            value = predicted.get(goal.kpi)
            best_case = value
        elif goal.kpi in TRACKED and len(windows) < _LONG_RUN_WINDOWS:
            best_case = _best_case(goal, value, twin.calibration.noise(goal.kpi, evidence))
        else:
            best_case = value
        if not goal.is_met(best_case):
            return Trigger("goal", f"{goal} is missed at {format_number(value)}")
    return None


def _best_case(goal: Goal, value: float, noise: float) -> float:
    """The end of an observation's confidence interval that is more favourable to the goal."""
    half_width = Z_SCORE * noise
    shift = half_width if goal.is_floor else -half_width
    return unwarp(goal.kpi, warp(goal.kpi, value) + shift)
