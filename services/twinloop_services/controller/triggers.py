"""When the controller should look for a better configuration, and when it must not."""

from dataclasses import dataclass

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.checks import find_poor_fidelity
from twinloop_services.controller.planner import forecast
from twinloop_services.controller.records import ControlState
from twinloop_services.controller.view import FleetView
from twinloop_sim.engine.estimate import Z_SCORE
from twinloop_sim.kpis import format_number
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.learners.offsets import TRACKED, unwarp, warp
from twinloop_streams.twin.calibration import observed_kpis

HOLD_KINDS = ("silent", "fault", "learning", "blind", "fidelity", "dwell")
RECENT_WINDOWS = 3
_LONG_RUN_WINDOWS = 20  # over fewer, a miss within the noise is no miss
LEARNING_WINDOWS = 10  # before the first decision, and after a drift


@dataclass(frozen=True)
class Hold:
    kind: str
    reason: str


def find_silence(view: FleetView) -> Hold | None:
    members = view.twin.real_part.members
    silent = sum(member.name in view.silent for member in members)
    if not members:
        return Hold("silent", "no device has reported yet")
    if 2 * silent > len(members):
        return Hold("silent", f"telemetry has stopped from {silent} of {len(members)} devices")
    return None


def find_distrust(view: FleetView) -> Hold | None:
    """Why the twin's predictions cannot be acted on."""
    calibration = view.twin.calibration
    if calibration.fault:
        return Hold("fault", f"the fleet cannot be simulated: {calibration.fault}")
    if calibration.version - calibration.drifted_at < LEARNING_WINDOWS:
        lately = view.windows_after(view.version - 2 * LEARNING_WINDOWS)
        if len(lately) == 2 * LEARNING_WINDOWS and (reason := find_poor_fidelity(lately)):
            return Hold("fidelity", reason)  # it drifts again before it has ever caught up
        since = " after the fleet has drifted" if calibration.drifts else ""
        return Hold(
            "learning",
            f"the twin is learning: it needs {LEARNING_WINDOWS} windows{since}",
        )
    if "delivery_pct" not in calibration.fidelity:
        return Hold("blind", "the telemetry does not say how many packets were sent and delivered")
    if reason := find_poor_fidelity(view.windows_after(view.version - RECENT_WINDOWS)):
        return Hold("fidelity", reason)
    return None


def find_trigger(view: FleetView, state: ControlState) -> tuple[str, str] | None:
    """The kind of trigger, and its description."""
    twin = view.twin
    if twin.calibration.drifts and twin.calibration.drifted_at > state.considered:
        return "drift", f"the fleet drifted in window {twin.calibration.drifted_at}"
    if state.is_stepping and view.version >= state.changed_at + LEARNING_WINDOWS:
        return "step", "the last step has been learned from"
    since = max(view.version - _LONG_RUN_WINDOWS, state.changed_at, twin.calibration.drifted_at)
    windows = view.windows_after(since)
    if len(windows) < RECENT_WINDOWS or twin.calibration.fault:
        return None
    evidence = sum((window.evidence for window in windows), Evidence())
    seen, goals = observed_kpis(evidence), goals_of(twin.scenario)
    unseen = forecast(twin, twin.settings) if any(seen.get(g.kpi) is None for g in goals) else {}
    for goal in goals:
        value = hopeful = seen.get(goal.kpi)
        if value is None:  # the twin stands in for a meter
            value = hopeful = unseen.get(goal.kpi)
        elif goal.kpi in TRACKED and len(windows) < _LONG_RUN_WINDOWS:
            doubt = Z_SCORE * twin.calibration.noise(goal.kpi, evidence)
            hopeful = unwarp(goal.kpi, warp(goal.kpi, value) + (doubt if goal.is_floor else -doubt))
        if not goal.is_met(hopeful):
            return "goal", f"{goal} is missed at {format_number(value)}"
    return None
