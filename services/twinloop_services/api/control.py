"""Routes that ask the controller for something, and show what it did and why."""

from typing import Annotated, Any

from fastapi import APIRouter, Query
from pydantic import Field

from twinloop_services.api import views
from twinloop_services.api.context import Fleet, TheLog, Who
from twinloop_services.api.views import View
from twinloop_services.controller.requests import await_answer, submit
from twinloop_sim.files.documents import Section
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.what_if import with_changes

_MAX_LISTED = 200  # trades the history in one answer against its size

Limit = Annotated[int, Query(ge=1, le=_MAX_LISTED)]

router = APIRouter(prefix="/v1/fleets/{fleet}", tags=["control"])


class Change(Section):
    """A configuration to roll out, and the reason to record with it."""

    config: dict[str, Any] = Field(min_length=1, examples=[{"frame_retries": 5}])
    reason: str = Field("", max_length=500)


class Why(Section):
    """The reason to record in the audit trail."""

    reason: str = Field("", max_length=500)


NO_REASON = Why()


def _request_rollout_action(log: Log, fleet: str, action: str, **details: Any) -> View:
    """Ask the controller to act, wait for its answer, and show the rollout concerned."""
    job = await_answer(log, submit(log, fleet, action, **details))
    rollout = views.find_rollout(log, fleet, job.rollout or 0)
    return views.rollout_view(rollout, with_devices=True)


@router.post("/optimize", status_code=202)
def optimize(log: TheLog, fleet: Fleet, who: Who) -> View:
    """Start a search. Follow it at `jobs/{id}`; it ends in a decision, and perhaps a rollout."""
    job = await_answer(log, submit(log, fleet.name, "optimize", who=who))
    return views.job_view(log, fleet.name, job.id)


@router.post("/probes", status_code=201)
def offer_probe(log: TheLog, fleet: Fleet, who: Who) -> View:
    """Propose the rollout that would teach the twin most. It always waits for approval."""
    return _request_rollout_action(log, fleet.name, "probe", who=who)


@router.get("/jobs/{job}")
def show_job(log: TheLog, fleet: Fleet, job: str) -> View:
    """Its `status` is `running`, `done`, `refused` or `cancelled`. Its `progress` runs to 1."""
    return views.job_view(log, fleet.name, job)


@router.delete("/jobs/{job}")
def cancel_job(log: TheLog, fleet: Fleet, job: str, who: Who) -> View:
    """Stop the search that a job waits for. Nothing is advised or changed."""
    views.job_view(log, fleet.name, job)  # raises if there is none
    await_answer(log, submit(log, fleet.name, "cancel", job=job, who=who))
    return views.job_view(log, fleet.name, job)


@router.get("/decisions")
def list_decisions(log: TheLog, fleet: Fleet, limit: Limit = 50) -> View:
    """What the controller decided and why, newest first."""
    return {"decisions": views.decisions_view(log, fleet.name, limit)}


@router.get("/rollouts")
def list_rollouts(log: TheLog, fleet: Fleet, limit: Limit = 50) -> View:
    """Newest first, each with its reason and outcome."""
    return {"rollouts": views.rollouts_view(log, fleet.name, limit)}


@router.post("/rollouts", status_code=201)
def create_rollout(log: TheLog, fleet: Fleet, change: Change, who: Who) -> View:
    """Roll a configuration out to the fleet. In `advise` mode it waits for approval."""
    twin = load_twin(log, fleet)
    with_changes(twin, twin.settings, change.config)  # raises if the change is invalid
    return _request_rollout_action(
        log, fleet.name, "create", config=change.config, reason=change.reason, who=who
    )


@router.get("/rollouts/{rollout}")
def show_rollout(log: TheLog, fleet: Fleet, rollout: int) -> View:
    """One rollout, with each device's part in it."""
    return views.rollout_view(views.find_rollout(log, fleet.name, rollout), with_devices=True)


@router.post("/rollouts/{rollout}/approve")
def approve_rollout(
    log: TheLog, fleet: Fleet, rollout: int, who: Who, why: Why = NO_REASON
) -> View:
    """Start a proposed rollout."""
    found = views.find_rollout(log, fleet.name, rollout)
    return _request_rollout_action(
        log, fleet.name, "approve", rollout=found.id, who=who, reason=why.reason
    )


@router.post("/rollouts/{rollout}/abort")
def abort_rollout(log: TheLog, fleet: Fleet, rollout: int, who: Who, why: Why = NO_REASON) -> View:
    """Dismiss a proposed rollout, or undo a running one."""
    found = views.find_rollout(log, fleet.name, rollout)
    return _request_rollout_action(
        log, fleet.name, "abort", rollout=found.id, who=who, reason=why.reason
    )
