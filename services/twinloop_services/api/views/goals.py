"""Whether a fleet meets its goals."""

from twinloop_services.api.views.shape import View
from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.records import ControlState
from twinloop_services.controller.view import FleetView
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.twin.calibration import observed_kpis

_JUDGED_WINDOWS = 5  # fewer would flicker with the noise, and more would show a miss later


def goals_view(fleet: FleetView, state: ControlState) -> list[View]:
    """Each goal with its KPI over the latest windows, leaving out those before the last rollout.

    The twin's prediction stands in for a KPI that the devices do not measure. Where there is
    neither, ``is_met`` is None.
    """
    last_before_change = min(state.changed_at, fleet.version - 1)
    windows = fleet.windows_after(max(fleet.version - _JUDGED_WINDOWS, last_before_change))
    observed = observed_kpis(sum((window.evidence for window in windows), Evidence()))
    predicted = windows[-1].predicted if windows else {}
    counts_acknowledged = fleet.twin.scenario.devices.delivered == "acknowledged"
    statuses = []
    for goal in goals_of(fleet.twin.scenario):
        is_observed = observed.get(goal.kpi) is not None
        value = (observed if is_observed else predicted).get(goal.kpi)
        is_met = None if value is None else bool(goal.is_met(value))
        if goal.kpi == "delivery_pct" and counts_acknowledged and not is_met:
            is_met = None  # the goal is for arrivals, of which there are more
        statuses.append(
            {
                "kpi": goal.kpi,
                "comparison": goal.comparison,
                "bound": goal.bound,
                "value": value,
                "is_observed": is_observed,
                "is_met": is_met,
            }
        )
    return statuses
