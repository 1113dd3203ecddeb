"""Running a fleet's search in the background, and acting on what it finds."""

from concurrent.futures import Executor, Future
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from threading import Event

from twinloop_services.controller.candidates import Candidates
from twinloop_services.controller.groups import for_whole_fleet
from twinloop_services.controller.journal import Journal
from twinloop_services.controller.planner import Plan, plan
from twinloop_services.controller.probes import choose_probe
from twinloop_services.controller.records import Decision, Job
from twinloop_services.controller.rollout_manager import RolloutManager
from twinloop_services.controller.trials import left_alone
from twinloop_services.controller.triggers import Trigger
from twinloop_services.controller.view import FleetView
from twinloop_sim.errors import ConflictError, TwinloopError

_MOST_PROBES = 2  # from one drift to the next, as each costs every device two commands


@dataclass
class Search:
    """A search that is under way, and the jobs that wait for its result."""

    future: "Future[Plan]"
    trigger: Trigger
    cancelled: Event
    jobs: list[Job] = field(default_factory=list)


class Searcher:
    """Runs at most one search at a time for a fleet. ``current`` is the one under way."""

    def __init__(self, journal: Journal, rollouts: RolloutManager, executor: Executor) -> None:
        self._journal = journal
        self._rollouts = rollouts
        self._executor = executor
        self._progress = 0.0  # written by the search's thread
        self.current: Search | None = None

    def begin(self, view: FleetView, trigger: Trigger) -> Search:
        """Start a search. What it needs of the state is read now, as it runs on another thread."""
        state = self._journal.state
        control = view.control
        pinned = dict(state.pinned)
        harmful = list(state.harmful_changes)
        leaders = state.leaders
        untouchable = left_alone(view, state)

        if trigger.kind == "drift":
            state.probes = 0
        # Links that are learned from frames move in small safe steps, which end by themselves.
        is_refinement = trigger.kind == "step" and not view.twin.is_heard_by_frame
        state.refinements = state.refinements + 1 if is_refinement else 0
        least_gain = min(control.min_gain * 2**state.refinements, 1.0)
        control = control.model_copy(update={"min_gain": least_gain})
        may_probe = trigger.kind != "request" and state.probes < _MOST_PROBES

        cancelled = Event()
        state_then = copy(state)

        def search() -> Plan:
            found = search_twin()
            if (
                not (found.targets and view.twin.sample) or found.code == "probe"
            ):  # only it is learned
                return found
            whole = view.whole
            others = Candidates(whole.twin, pinned, left_alone(whole, state_then), is_advice=False)
            return for_whole_fleet(found, view.twin, others, {*untouchable, *pinned})

        def search_twin() -> Plan:
            try:
                candidates = Candidates(view.twin, pinned, untouchable, cancelled=cancelled)
                found = plan(
                    candidates,
                    control,
                    seed=view.version,
                    harmful=harmful,
                    leaders=leaders,
                    progress=self._note_progress,
                )
            except TwinloopError as error:
                return Plan("search_failed", f"the search could not run: {error}")
            if found.dispute and may_probe:
                with suppress(ConflictError):  # no probe is harmless, so the plan to hold stands
                    probe = choose_probe(candidates, view.version, found.dispute, harmful)
                    return replace(probe, leaders=found.leaders)
            return found

        self._progress = 0.0
        self.current = Search(self._executor.submit(search), trigger, cancelled)
        return self.current

    def cancel(self, view: FleetView, why: str) -> None:
        """End the search under way. The next begins only after the dwell time, or on request."""
        search, self.current = self.current, None
        assert search is not None
        search.cancelled.set()
        state = self._journal.state
        state.dwell_until = max(state.dwell_until, view.now + view.control.dwell_s)
        decision = self._journal.record_decision(view, "request", "hold", "cancelled", why)
        for job in search.jobs:
            self._journal.save_job(Job(job.id, "cancelled", job.progress, why, None, decision))

    def follow(self, search: Search, view: FleetView) -> None:
        """Report the progress of a search or, once it has ended, act on its result."""
        if not search.future.done():
            self._report_progress(search)
            return
        found = search.future.result()
        self.current = None
        decision = self._act_on(found, search.trigger, view)
        for job in search.jobs:
            self._journal.save_job(
                Job(job.id, "done", 1.0, decision.reason, decision.rollout, decision)
            )

    def _note_progress(self, done: int, planned: int) -> None:
        self._progress = done / planned

    def _report_progress(self, search: Search) -> None:
        for job in search.jobs:
            if job.progress != self._progress:
                job.progress = self._progress
                self._journal.save_job(job)

    def _act_on(self, found: Plan, trigger: Trigger, view: FleetView) -> Decision:
        state = self._journal.state
        state.is_stepping = False
        state.considered = view.version
        state.leaders = found.leaders
        state.dwell_until = max(state.dwell_until, view.now + view.control.dwell_s)

        reason = f"{trigger.cause}; {found.reason}"
        if found.targets:
            is_probe = found.code == "probe"
            state.probes += is_probe
            return self._rollouts.propose(
                view, trigger.kind, reason, found, is_probe=is_probe, is_advice=True
            )
        self._rollouts.withdraw_proposal(view)
        return self._journal.record_decision(
            view, trigger.kind, "hold", found.code, reason, plan=found
        )
