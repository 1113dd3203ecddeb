"""Going back for the devices that missed a rollout's commands.

They get the same change as a small rollout of its own, on trial and judged like any other. A new
trial keeps a device's old fallback, so this need not wait for the trial that it missed to run out.
"""

from twinloop_services.controller.records import ControlState, Owed, Rollout, Step
from twinloop_services.controller.view import FleetView

MOST_CATCH_UPS = 3  # for each device; one that misses them all has more wrong than bad luck


def has_missed_trial(step: Step, version: int, view: FleetView) -> bool:
    """Whether a device never got its command. One that got it and fell silent was cut off by it."""
    device = view.device(step.device)
    is_reporting = device.last_seen > step.sent_at
    return step.missed == "trial" and is_reporting and device.profile.config_version < version


def note_owed(rollout: Rollout, state: ControlState, now: float) -> None:
    """Remember the devices that a rollout which has just ended is still owed to."""
    earlier = state.owed if rollout.is_catch_up else None
    is_still_wanted = rollout.is_catch_up and rollout.outcome_code in (
        "unanswered",
        "none_confirmed",
    )
    if rollout.is_probe or not (earlier or rollout.status == "completed"):
        return
    steps = (
        [step for step in earlier.steps if step.device not in rollout.targets] if earlier else []
    )
    if rollout.status == "completed" or is_still_wanted:
        untried = [step for step in rollout.steps if step.missed or step.state == "waiting"]
        steps += [step for step in untried if step.catch_ups < MOST_CATCH_UPS]
    first = earlier.rollout if earlier else rollout.id
    state.owed = Owed(first, steps, rollout.version, now, rollout.is_approved) if steps else None


def due_steps(owed: Owed, view: FleetView) -> list[Step]:
    """Fresh steps for those of the devices that can be reached again."""
    present = {member.name for member in view.twin.members} - view.silent
    return [
        Step(step.device, step.target, step.previous, catch_ups=step.catch_ups + 1)
        for step in owed.steps
        if step.device in present
        and not view.control.protects(step.device)
        and view.device(step.device).last_seen > owed.since
        and (step.missed != "trial" or has_missed_trial(step, owed.version, view))
    ]
