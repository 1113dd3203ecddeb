"""After a start, nothing is sent until the devices have said what they hold.

A start cannot be told from a restore: the data may be a copy from which the devices have moved on.
"""

from twinloop_services.controller.records import ControlState, Rollout
from twinloop_services.controller.trials import can_outbid
from twinloop_services.controller.view import FleetView

_PATIENCE_WINDOWS = 2  # for the last devices, once most have been heard


def skip_versions(state: ControlState, now: float) -> None:
    """Skip a version for each second since the last was taken.

    Whatever happened after this state was saved has used fewer, so none gets a second meaning.
    """
    if state.version_time:
        state.version += max(int(now - state.version_time), 0)
    state.version_time = now


def unheard_since(view: FleetView, start: float) -> set[str]:
    """The devices that have sent no new report since then."""
    names = (member.name for member in view.twin.members)
    return {name for name in names if view.device(name).last_news < start}


def has_heard_enough(view: FleetView, start: float) -> bool:
    """Whether all live devices have been heard, or most have and the rest have had their time."""
    unheard = unheard_since(view, start)
    is_most = 2 * len(unheard) < len(view.twin.members)
    has_waited = view.now - start > _PATIENCE_WINDOWS * view.window_s
    return is_most and (has_waited or unheard <= view.silent)


def find_moved_device(rollout: Rollout, state: ControlState, view: FleetView) -> str | None:
    """A device that holds what this rollout's record knows nothing of."""
    newest = max(rollout.version, rollout.closing_version)
    for step in rollout.steps:
        profile = view.device(step.device).profile
        is_later = profile.config_version > newest and can_outbid(state, profile.config_version)
        has_changed = not step.previous.items() <= profile.config.items()
        is_by_values = view.definition.abilities.confirms_by == "values"
        is_untouched = step.state == "waiting" and not rollout.is_catch_up
        is_left_to_adr = view.definition.abilities.needs == "adr"
        took_trial = profile.config_version == rollout.version and not is_by_values
        if is_later or (is_untouched and (took_trial or (has_changed and not is_left_to_adr))):
            return step.device
    return None
