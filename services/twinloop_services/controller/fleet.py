"""The controller of one fleet: it decides, records why, and drives one rollout at a time."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from typing import Any

from twinloop_services.controller.candidates import (
    Candidates,
    check_abilities,
    describe,
    fingerprint,
    settings_with,
)
from twinloop_services.controller.checks import find_worsening
from twinloop_services.controller.planner import Plan, forecast, plan
from twinloop_services.controller.probes import choose_probe
from twinloop_services.controller.records import (
    ACTIVE,
    COMMANDS,
    CONTROL_STATE,
    DECISIONS,
    DESIRED,
    JOBS,
    ROLLOUTS,
    Control,
    ControlState,
    Decision,
    Fingerprint,
    Job,
    Request,
    Rollout,
)
from twinloop_services.controller.rollout import Driver
from twinloop_services.controller.trials import left_alone, make_steps
from twinloop_services.controller.triggers import Hold, find_distrust, find_silence, find_trigger
from twinloop_services.controller.view import FleetView
from twinloop_sim.errors import ConflictError, TwinloopError
from twinloop_sim.files.documents import validate
from twinloop_streams.limits import KEPT_DECISIONS, KEPT_JOBS, KEPT_ROLLOUTS
from twinloop_streams.log.protocol import Log, Record, ring_key
from twinloop_streams.twin.what_if import with_changes

_KEPT_HARMFUL = 16
_UNDONE = ("rolling_back", "rolled_back")
_MOST_DOUBLINGS = 6
_IDLE_LOOK_S = 10.0  # without a new window, only silence or the end of a dwell can be news


@dataclass
class _Search:
    future: "Future[Plan]"
    trigger: str
    cause: str
    jobs: list[Job]


class FleetController:
    """Every change of state comes out of ``flush`` as records, to be stored together."""

    def __init__(self, log: Log, fleet: str, searches: Executor) -> None:
        self._fleet, self._searches = fleet, searches
        self._state = CONTROL_STATE.get(log, fleet) or ControlState()
        self._rollout = ROLLOUTS.get(log, ring_key(fleet, self._state.rollouts, KEPT_ROLLOUTS))
        if self._state.harmful_in_words:
            self._remember_old_rollbacks(log)
        self._search: _Search | None = None
        self._progress = 0.0
        self._looked: tuple[int, float] = (-1, 0.0)
        self._outputs: list[Record] = []
        self._saved: dict[tuple[str, str], bytes | None] = {}
        for job in (JOBS.get(log, f"{fleet}/{name}") for name in self._state.jobs):
            if job and job.status == "running":
                self._save_job(Job(job.id, "refused", reason="the controller restarted"))

    def _remember_old_rollbacks(self, log: Log) -> None:
        """Turn the harmful changes of format 1 into fingerprints, through their rollouts."""
        state = self._state
        rollouts = sorted(ROLLOUTS.values(log, f"{self._fleet}/"), key=lambda each: each.id)
        undone = [r for r in rollouts if r.status in _UNDONE and not r.aborted]
        state.harmful_changes = [*map(_fingerprint_of, undone[-len(state.harmful_in_words) :])]
        state.harmful_in_words = []

    @property
    def is_searching(self) -> bool:
        return self._search is not None

    def flush(self) -> list[Record]:
        states = [CONTROL_STATE.record(self._fleet, self._state)]
        if self._rollout:
            states.insert(0, self._rollout_record(self._rollout))
        changed = [r for r in states if self._saved.get((r.topic.name, r.key)) != r.value]
        self._saved = {(record.topic.name, record.key): record.value for record in states}
        outputs, self._outputs = changed + self._outputs, []
        return outputs

    def handle(self, request: Request, view: FleetView) -> None:
        job = Job(request.id, "done", 1.0)
        actions: dict[str, Callable[[Request, FleetView, Job], None]] = {
            "optimize": self._optimize,
            "probe": self._probe,
            "create": self._create,
            "approve": self._approve,
            "abort": self._abort,
        }
        if request.id in self._state.jobs:
            return
        try:
            actions[request.action](request, view, job)
        except TwinloopError as error:
            job = Job(request.id, "refused", reason=str(error))
        self._state.jobs.append(job.id)
        while len(self._state.jobs) > KEPT_JOBS:
            self._outputs.append(JOBS.record(f"{self._fleet}/{self._state.jobs.pop(0)}", None))
        self._save_job(job)

    def tick(self, view: FleetView) -> None:
        if self._search:
            self._follow_search(self._search, view)
        elif self._rollout and self._rollout.status in ACTIVE:
            self._drive(self._rollout, view, Driver.advance)
        elif view.version != self._looked[0] or view.now >= self._looked[1] + _IDLE_LOOK_S:
            self._looked = view.version, view.now
            self._consider(view)

    def _consider(self, view: FleetView) -> None:
        if not view.twin.members or not (view.version or view.silent):
            return
        state, trigger = self._state, find_trigger(view, self._state)
        hold = find_silence(view) or find_distrust(view)
        has_advised = self._rollout is not None and self._rollout.status == "proposed"
        if trigger and trigger[0] == "goal" and has_advised and _control(view).mode == "advise":
            trigger = None
        if not hold and trigger and view.now < state.dwell_until:
            hold = Hold(
                "dwell", f"{trigger[1]}, but the dwell time since the last decision is not over"
            )
        if hold and hold.kind != state.hold_kind:
            self._decide(
                view, trigger[0] if trigger else "telemetry", "hold", hold.kind, hold.reason
            )
        state.holding, state.hold_kind = (hold.reason, hold.kind) if hold else (None, None)
        if trigger and not hold:
            self._begin_search(view, *trigger)

    def _begin_search(self, view: FleetView, trigger: str, cause: str) -> _Search:
        state, control = self._state, _control(view)
        pinned, harmful, leaders = dict(state.pinned), list(state.harmful_changes), state.leaders
        untouchable = left_alone(view, state)

        def note_progress(done: int, planned: int) -> None:
            self._progress = 0.9 * done / planned

        def search() -> Plan:
            try:
                candidates = Candidates(view.twin, pinned, untouchable)
                return plan(
                    candidates,
                    control,
                    seed=view.version,
                    harmful=harmful,
                    leaders=leaders,
                    progress=note_progress,
                )
            except TwinloopError as error:
                return Plan("search_failed", f"the search could not run: {error}")

        self._progress = 0.0
        self._search = _Search(self._searches.submit(search), trigger, cause, [])
        return self._search

    def _follow_search(self, search: _Search, view: FleetView) -> None:
        if not search.future.done():
            for job in search.jobs:
                if job.progress != self._progress:
                    job.progress = self._progress
                    self._save_job(job)
            return
        self._search, found = None, search.future.result()
        self._state.is_stepping = False
        self._state.considered, self._state.leaders = view.version, found.leaders
        self._state.dwell_until = max(self._state.dwell_until, view.now + _control(view).dwell_s)
        reason = f"{search.cause}; {found.reason}"
        if found.targets:
            decision = self._propose(view, search.trigger, reason, found, is_advice=True)
        else:
            self._withdraw_advice(view)
            decision = self._decide(view, search.trigger, "hold", found.code, reason, found=found)
        for job in search.jobs:
            self._save_job(Job(job.id, "done", 1.0, decision.reason, decision.rollout, decision))

    def _withdraw_advice(
        self, view: FleetView, code: str = "replaced", why: str = "a later decision replaced it"
    ) -> None:
        if (old := self._rollout) and old.status == "proposed":
            old.status, old.outcome, old.ended = "aborted", why, view.now
            old.outcome_code = code
            self._outputs.append(self._rollout_record(old))

    def _propose(
        self,
        view: FleetView,
        trigger: str,
        reason: str,
        found: Plan,
        *,
        is_probe: bool = False,
        is_advice: bool = False,
    ) -> Decision:
        self._withdraw_advice(view)
        self._state.rollouts += 1
        number, change = self._state.rollouts, describe(found.targets)
        steps = make_steps(view.twin, found.targets, number)
        self._rollout = rollout = Rollout(
            number, self._fleet, view.now, reason, change, steps, found.before, found.predicted
        )
        rollout.is_probe, rollout.is_advice = is_probe, is_advice
        if is_probe or _control(view).mode == "advise":
            return self._decide(view, trigger, "propose", found.code, reason, number, found)
        self._drive(rollout, view, Driver.start)
        return self._decide(view, trigger, "start", found.code, reason, number, found)

    def _drive(self, rollout: Rollout, view: FleetView, move: Callable[[Driver], None]) -> None:
        state, control, was = self._state, _control(view), rollout.status
        driver = Driver(rollout, state, control, view)
        move(driver)
        if move is not Driver.advance:
            driver.advance()
        state.holding = state.hold_kind = None
        for order in driver.orders:
            key = f"{order.fleet}/{order.device}"
            self._outputs += [DESIRED.record(key, order.command), COMMANDS.record(key, order)]
        is_undone = rollout.status in _UNDONE
        if was in ("running", "confirming") and is_undone and not rollout.aborted:
            state.rollbacks += 1
            state.harmful_changes = [*state.harmful_changes, _fingerprint_of(rollout)][
                -_KEPT_HARMFUL:
            ]
            self._decide(
                view,
                "check",
                "roll_back",
                rollout.outcome_code or "",
                rollout.outcome or "",
                rollout.id,
            )
        if rollout.status == "completed":
            state.rollbacks = 0
            state.is_stepping = view.twin.is_heard_by_frame and rollout.is_advice
            self._decide(view, "check", "complete", "completed", rollout.outcome or "", rollout.id)
        if rollout.status not in ACTIVE:
            state.outcomes[rollout.status] = state.outcomes.get(rollout.status, 0) + 1
            state.changed_at = view.version
            state.dwell_until = view.now + control.dwell_s * 2 ** min(
                state.rollbacks, _MOST_DOUBLINGS
            )

    def _require_idle(self) -> None:
        if self._rollout and self._rollout.status in ACTIVE:
            raise ConflictError(f"rollout {self._rollout.id} is under way; wait for it or abort it")

    def _require_ready(self, view: FleetView) -> None:
        self._require_idle()
        if self._search:
            raise ConflictError("a search is under way; try again in a few seconds")
        if hold := find_silence(view):
            raise ConflictError(hold.reason)

    def _optimize(self, _: Request, view: FleetView, job: Job) -> None:
        self._require_idle()
        if hold := find_silence(view) or find_distrust(view):
            job.decision, job.reason = (
                self._decide(view, "request", "hold", hold.kind, hold.reason),
                hold.reason,
            )
            return
        job.status, job.progress = "running", 0.0
        (self._search or self._begin_search(view, "request", "a search was requested")).jobs.append(
            job
        )

    def _create(self, request: Request, view: FleetView, job: Job) -> None:
        self._require_ready(view)
        twin, untouchable = view.twin, left_alone(view, self._state)
        check_abilities(request.config, twin.definition.abilities)
        # An operator may ask a pinned device again.
        candidates = Candidates(twin, {}, untouchable, is_advice=False)
        settings = candidates.realised(with_changes(twin, twin.settings, request.config))
        targets = candidates.targets(settings)
        if not targets:
            others = f"; {len(untouchable)} are silent or still on trial" if untouchable else ""
            raise ConflictError(
                f"every device that can be changed already has these values{others}"
            )
        reason = request.reason or "an operator asked for it"
        found = Plan(
            "requested", reason, forecast(twin, twin.settings), forecast(twin, settings), targets
        )
        for device in targets:
            self._state.pinned.pop(device, None)
        job.rollout = self._propose(view, "request", reason, found).rollout

    def _probe(self, _: Request, view: FleetView, job: Job) -> None:
        self._require_ready(view)
        if hold := find_distrust(view):
            raise ConflictError(hold.reason)
        candidates = Candidates(view.twin, self._state.pinned, left_alone(view, self._state))
        found = choose_probe(candidates, view.version)
        job.rollout = self._propose(view, "request", found.reason, found, is_probe=True).rollout

    def _named_rollout(self, request: Request, statuses: tuple[str, ...]) -> Rollout:
        rollout = self._rollout
        if rollout is None or rollout.id != request.rollout:
            raise ConflictError(f"rollout {request.rollout} has ended")
        if rollout.status not in statuses:
            raise ConflictError(f"rollout {rollout.id} is {rollout.status.replace('_', ' ')}")
        return rollout

    def _approve(self, request: Request, view: FleetView, job: Job) -> None:
        rollout = self._named_rollout(request, ("proposed",))
        self._require_ready(view)
        present = {member.name for member in view.twin.members} - left_alone(view, self._state)
        targets = {step.device: step.target for step in rollout.steps if step.device in present}
        if not targets:
            raise ConflictError("none of its devices is reporting")
        today = forecast(view.twin, settings_with(view.twin, targets))
        if worsening := find_worsening(rollout.predicted, today):
            why = f"the advice is out of date: {worsening}"
            self._withdraw_advice(view, "out_of_date", why)
            self._decide(view, "request", "abort", "out_of_date", why, rollout.id)
            raise ConflictError(why)
        rollout.steps = make_steps(view.twin, targets, rollout.id)  # to go back to today's values
        self._drive(rollout, view, Driver.start)
        job.rollout = self._decide(
            view, "request", "start", "approved", "an operator approved it", rollout.id
        ).rollout

    def _abort(self, request: Request, view: FleetView, job: Job) -> None:
        rollout = self._named_rollout(request, ("proposed", "running"))
        rollout.aborted, why = True, "an operator aborted it"
        if rollout.status == "proposed":
            self._withdraw_advice(view, "aborted", why)
        else:
            self._drive(rollout, view, lambda driver: driver.roll_back("aborted", why))
        job.rollout = self._decide(view, "request", "abort", "aborted", why, rollout.id).rollout

    def _decide(
        self,
        view: FleetView,
        trigger: str,
        action: Any,
        code: str,
        reason: str,
        rollout: int | None = None,
        found: Plan | None = None,
    ) -> Decision:
        self._state.decisions += 1
        number = self._state.decisions
        decision = Decision(
            number,
            view.now,
            trigger,
            action,
            reason,
            view.version,
            rollout,
            code=code,
            finding=found.finding if found else reason,
            figures=found.figures if found else "",
        )
        self._outputs.append(
            DECISIONS.record(ring_key(self._fleet, number, KEPT_DECISIONS), decision)
        )
        return decision

    def _rollout_record(self, rollout: Rollout) -> Record:
        return ROLLOUTS.record(ring_key(self._fleet, rollout.id, KEPT_ROLLOUTS), rollout)

    def _save_job(self, job: Job) -> None:
        self._outputs.append(JOBS.record(f"{self._fleet}/{job.id}", job))


def _fingerprint_of(rollout: Rollout) -> Fingerprint:
    return fingerprint({step.device: step.target for step in rollout.steps})


def _control(view: FleetView) -> Control:
    return validate(Control, view.definition.control, f"the control of {view.definition.name}")
