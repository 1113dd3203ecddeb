"""What the controller did: its rollouts, decisions and jobs."""

from typing import Any

import msgspec

from twinloop_services.api.views.shape import View
from twinloop_services.controller.records import (
    CONTROL_STATE,
    DECISIONS,
    JOBS,
    ROLLOUTS,
    ControlState,
    Rollout,
)
from twinloop_sim.errors import NotFoundError
from twinloop_streams.limits import KEPT_DECISIONS, KEPT_ROLLOUTS
from twinloop_streams.log.protocol import Log, ring_key

_ROLLOUT_FIELDS = (  # those that are shown as they are stored
    "id",
    "status",
    "change",
    "reason",
    "outcome",
    "outcome_code",
    "created",
    "started",
    "ended",
    "version",
    "before",
    "predicted",
    "wave",
    "is_probe",
    "is_catch_up",
)


def control_state(log: Log, fleet: str) -> ControlState:
    """What the controller remembers of a fleet, which is nothing before its first look."""
    return CONTROL_STATE.get(log, fleet) or ControlState()


def find_rollout(log: Log, fleet: str, number: int) -> Rollout:
    """The rollout with this number. Raises NotFoundError if there is none, or it is not kept."""
    rollout = ROLLOUTS.get(log, ring_key(fleet, number, KEPT_ROLLOUTS))
    if rollout is None or rollout.id != number:
        raise NotFoundError(f"fleet {fleet!r} has no rollout {number}")
    return rollout


def rollout_view(rollout: Rollout, *, with_devices: bool = False) -> View:
    """A rollout's change, progress and outcome.

    :param with_devices: also list each device's step
    """
    view = {field: getattr(rollout, field) for field in _ROLLOUT_FIELDS}
    view["waves"] = msgspec.to_builtins(rollout.waves)
    view["devices"] = len(rollout.steps)
    if with_devices:
        view["steps"] = [
            {
                "device": step.device,
                "config": step.target,
                "previous": step.previous,
                "state": step.state,
            }
            for step in rollout.steps
        ]
    return view


def _newest(log: Log, topic: Any, fleet: str, last: int, kept: int, limit: int) -> list[Any]:
    """Up to ``limit`` of a fleet's numbered items, newest first.

    :param last: the number of the newest item; the first has number 1
    :param kept: how many items the topic keeps for each fleet
    """
    count = min(limit, kept, last)
    numbers = range(last, last - count, -1)
    items = (topic.get(log, ring_key(fleet, number, kept)) for number in numbers)
    return [item for item in items if item]


def rollouts_view(log: Log, fleet: str, limit: int) -> list[View]:
    """A fleet's latest rollouts, newest first."""
    last = control_state(log, fleet).rollouts
    rollouts = _newest(log, ROLLOUTS, fleet, last, KEPT_ROLLOUTS, limit)
    return [rollout_view(rollout) for rollout in rollouts]


def decisions_view(log: Log, fleet: str, limit: int) -> list[View]:
    """The controller's latest decisions about a fleet, newest first."""
    last = control_state(log, fleet).decisions
    return msgspec.to_builtins(_newest(log, DECISIONS, fleet, last, KEPT_DECISIONS, limit))


def job_view(log: Log, fleet: str, name: str) -> View:
    """The state of a request to the controller. Raises NotFoundError if there is none."""
    if job := JOBS.get(log, f"{fleet}/{name}"):
        return msgspec.to_builtins(job)
    raise NotFoundError(f"fleet {fleet!r} has no job {name[:64]!r}")
