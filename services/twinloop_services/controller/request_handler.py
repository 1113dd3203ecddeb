"""Carrying out operators' requests to one fleet's controller."""

from collections import Counter
from collections.abc import Callable

from twinloop_services.controller.audit import Entry
from twinloop_services.controller.candidates import (
    Candidates,
    check_abilities,
    check_legal,
    settings_with,
)
from twinloop_services.controller.checks import find_worsening
from twinloop_services.controller.journal import Journal
from twinloop_services.controller.planner import Plan, forecast
from twinloop_services.controller.probes import choose_probe
from twinloop_services.controller.records import Job, Request, Rollout
from twinloop_services.controller.rollout_manager import RolloutManager
from twinloop_services.controller.searcher import Searcher
from twinloop_services.controller.subtrees import require_routes_kept
from twinloop_services.controller.trials import left_alone, make_steps
from twinloop_services.controller.triggers import Trigger, find_distrust, find_silence
from twinloop_services.controller.view import FleetView
from twinloop_sim.errors import ConflictError, TwinloopError
from twinloop_streams.twin.inferred import wrong_region
from twinloop_streams.twin.obstacles import OBSTACLES
from twinloop_streams.twin.what_if import with_changes


def _named(request: Request) -> str:
    return "an operator" if request.who in ("operator", "localhost") else request.who


def _require_steerable(view: FleetView) -> None:
    if view.can_only_be_advised:
        why = OBSTACLES[Counter(view.obstacles.values()).most_common(1)[0][0]]
        raise ConflictError(f"no device can be changed; for most, {why}")
    if problem := wrong_region(view.twin.scenario, view.twin.members):
        raise ConflictError(problem)


class RequestHandler:
    """Answers each request with a job.

    Each action is one method, which fills in the job, or refuses by raising ``TwinloopError``.
    """

    def __init__(self, journal: Journal, rollouts: RolloutManager, searcher: Searcher) -> None:
        self._journal = journal
        self._state = journal.state
        self._rollouts = rollouts
        self._searcher = searcher

    def handle(self, request: Request, view: FleetView) -> None:
        """Carry out a request, and record its job. One that is delivered again is ignored."""
        if request.id in self._state.jobs:
            return
        actions: dict[str, Callable[[Request, FleetView, Job], None]] = {
            "optimize": self._optimize,
            "probe": self._probe,
            "create": self._create,
            "approve": self._approve,
            "abort": self._abort,
            "cancel": self._cancel,
        }
        job = Job(request.id, "done", progress=1.0)
        try:
            actions[request.action](request, view, job)
        except TwinloopError as error:
            job = Job(request.id, "refused", reason=str(error))
        self._journal.add_job(job)
        details = {"config": request.config} if request.config else {}
        refusal = {"refused": job.reason} if job.status == "refused" else {}
        rollout = job.rollout or request.rollout or None
        self._journal.audit(
            Entry(view.now, request.who, request.action, request.reason, rollout, details | refusal)
        )

    def _optimize(self, _: Request, view: FleetView, job: Job) -> None:
        """Start a search, or join the one that is under way."""
        self._require_no_rollout()
        if hold := find_silence(view) or find_distrust(view):
            job.decision = self._journal.record_decision(
                view, "request", "hold", hold.kind, hold.reason
            )
            job.reason = hold.reason
            return
        job.status = "running"
        job.progress = 0.0
        search = self._searcher.current
        if search is None:
            search = self._searcher.begin(view, Trigger("request", "a search was requested"))
        search.jobs.append(job)

    def _cancel(self, request: Request, view: FleetView, _: Job) -> None:
        """End the search that a job waits for."""
        search = self._searcher.current
        if search is None or all(job.id != request.job for job in search.jobs):
            raise ConflictError("that job is not running")
        self._searcher.cancel(view, f"{_named(request)} cancelled the search")

    def _probe(self, _: Request, view: FleetView, job: Job) -> None:
        """Propose a change that is made only to be measured."""
        self._require_ready(view)
        if hold := find_distrust(view):
            raise ConflictError(hold.reason)
        candidates = Candidates(view.twin, self._state.pinned, left_alone(view, self._state))
        plan = choose_probe(candidates, seed=view.version)
        decision = self._rollouts.propose(view, "request", plan.reason, plan, is_probe=True)
        job.rollout = decision.rollout

    def _create(self, request: Request, view: FleetView, job: Job) -> None:
        """Make a rollout of the operator's own values."""
        self._require_ready(view)
        _require_steerable(view)
        twin = view.whole.twin
        untouchable = left_alone(view.whole, self._state)
        check_abilities(request.config, twin.definition.abilities)
        # An operator may ask a pinned device again.
        candidates = Candidates(twin, pinned={}, untouchable=untouchable, is_advice=False)
        settings = candidates.realised(with_changes(twin, twin.settings, request.config))
        check_legal(request.config, twin.scenario)
        require_routes_kept(twin, settings)
        targets = candidates.targets(settings)
        if not targets:
            others = (
                f"; {len(untouchable)} are silent, protected, on trial or not steerable"
                if untouchable
                else ""
            )
            raise ConflictError(
                f"every device that can be changed already has these values, or may not{others}"
            )
        reason = request.reason or f"{_named(request)} asked for it"
        before = forecast(view.twin, view.twin.settings)
        predicted = forecast(view.twin, settings_with(view.twin, targets))
        plan = Plan("requested", reason, before, predicted, targets)
        for device in targets:
            self._state.pinned.pop(device, None)
        job.rollout = self._rollouts.propose(view, "request", reason, plan).rollout

    def _approve(self, request: Request, view: FleetView, job: Job) -> None:
        """Start a proposed rollout, unless its forecast has worsened since it was shown."""
        rollout = self._named_rollout(request, allowed_statuses=("proposed",))
        self._require_ready(view)
        _require_steerable(view)
        if view.pause:
            raise ConflictError("the fleet is paused; resume it first")
        present = {member.name for member in view.whole.twin.members} - left_alone(
            view.whole, self._state
        )
        targets = {step.device: step.target for step in rollout.steps if step.device in present}
        if not targets:
            raise ConflictError("none of its devices is reporting")
        settings = settings_with(view.twin, targets)
        require_routes_kept(view.twin, settings)
        predicted_now = forecast(view.twin, settings)
        if worsening := find_worsening(rollout.predicted, predicted_now):
            why = f"the advice is out of date: {worsening}"
            self._rollouts.withdraw_proposal(view, "out_of_date", why)
            self._journal.record_decision(view, "request", "abort", "out_of_date", why, rollout.id)
            raise ConflictError(why)
        # The steps are made afresh, so that a rollback goes back to today's values.
        rollout.steps = make_steps(view.whole.twin, targets, seed=rollout.id)
        rollout.is_approved = True
        self._rollouts.start(rollout, view)
        why = f"{_named(request)} approved it"
        self._journal.record_decision(view, "request", "start", "approved", why, rollout.id)
        job.rollout = rollout.id

    def _abort(self, request: Request, view: FleetView, job: Job) -> None:
        """Withdraw a proposed rollout, or roll a running one back."""
        rollout = self._named_rollout(request, allowed_statuses=("proposed", "running"))
        rollout.aborted = True
        why = f"{_named(request)} aborted it"
        if rollout.status == "proposed":
            self._rollouts.withdraw_proposal(view, "aborted", why)
        else:
            self._rollouts.roll_back(rollout, view, "aborted", why)
        self._journal.record_decision(view, "request", "abort", "aborted", why, rollout.id)
        job.rollout = rollout.id

    def _require_no_rollout(self) -> None:
        if rollout := self._rollouts.active:
            raise ConflictError(f"rollout {rollout.id} is under way; wait for it or abort it")

    def _require_ready(self, view: FleetView) -> None:
        """Refuse while a rollout or a search is under way, or the fleet is silent."""
        self._require_no_rollout()
        if self._searcher.current:
            raise ConflictError("a search is under way; try again in a few seconds")
        if hold := find_silence(view):
            raise ConflictError(hold.reason)

    def _named_rollout(self, request: Request, allowed_statuses: tuple[str, ...]) -> Rollout:
        rollout = self._journal.rollout
        if rollout is None or rollout.id != request.rollout:
            raise ConflictError(f"rollout {request.rollout} has ended")
        if rollout.status not in allowed_statuses:
            raise ConflictError(f"rollout {rollout.id} is {rollout.status.replace('_', ' ')}")
        return rollout
