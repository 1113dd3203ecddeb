"""A fleet's rollouts, one after another: proposing each, and remembering how it ended."""

from collections.abc import Callable

from twinloop_services.controller.candidates import describe, fingerprint, settings_with
from twinloop_services.controller.catch_up import due_steps, has_missed_trial, note_owed
from twinloop_services.controller.journal import Journal
from twinloop_services.controller.listening import find_moved_device, has_heard_enough
from twinloop_services.controller.planner import Plan, forecast
from twinloop_services.controller.records import ACTIVE, UNDONE, Decision, Rollout, Step
from twinloop_services.controller.rollout import Driver
from twinloop_services.controller.trials import make_steps
from twinloop_services.controller.view import FleetView

# How many rolled-back changes are barred from advice. The bound keeps the stored state small, and
# lets an old change be tried again in the end.
_KEPT_HARMFUL_CHANGES = 16
# Each rollback in a row doubles the dwell time. The bound keeps the controller from giving up.
_MOST_DWELL_DOUBLINGS = 6


def _differs(step: Step, view: FleetView) -> bool:
    return not step.previous.items() <= view.device(step.device).profile.config.items()


class RolloutManager:
    """Turns plans into rollouts, drives the latest one, and records what comes of it.

    :param started: when this process took the fleet on
    """

    def __init__(self, journal: Journal, started: float) -> None:
        self._listening_since: float | None = started
        self._journal = journal
        self._state = journal.state

    @property
    def active(self) -> Rollout | None:
        """The rollout that is under way, if there is one."""
        rollout = self._journal.rollout
        return rollout if rollout and rollout.status in ACTIVE else None

    @property
    def proposed(self) -> Rollout | None:
        """The rollout that waits for an operator's approval, if there is one."""
        rollout = self._journal.rollout
        return rollout if rollout and rollout.status == "proposed" else None

    def propose(
        self,
        view: FleetView,
        trigger: str,
        reason: str,
        plan: Plan,
        *,
        is_probe: bool = False,
        is_advice: bool = False,
    ) -> Decision:
        """Make a rollout of a plan, and start it unless it needs an operator's approval.

        :param is_probe: it is to be undone once measured; one that was asked for needs approval
        :param is_advice: the controller chose it, and not an operator
        """
        journal = self._journal
        self.withdraw_proposal(view)
        self._state.rollouts += 1
        number = self._state.rollouts
        rollout = Rollout(
            id=number,
            fleet=journal.fleet,
            created=view.now,
            reason=reason,
            change=describe(plan.targets),
            steps=plan.steps or make_steps(view.whole.twin, plan.targets, seed=number),
            before=plan.before,
            predicted=plan.predicted,
            is_probe=is_probe,
            is_advice=is_advice,
        )
        journal.rollout = rollout
        may_act = view.control.mode == "auto" and not (view.can_only_be_advised or view.pause)
        is_out_of_hours = is_advice and not view.control.is_open(view.now)
        if not may_act or is_out_of_hours or (is_probe and not is_advice):
            return journal.record_decision(
                view, trigger, "propose", plan.code, reason, number, plan
            )
        self.start(rollout, view)
        return journal.record_decision(view, trigger, "start", plan.code, reason, number, plan)

    def catch_up(self, view: FleetView) -> bool:
        """Go back for the devices that missed the last change. Returns whether any was due."""
        owed = self._state.owed
        may_act = owed is not None and (owed.is_approved or view.control.mode == "auto")
        may_act &= not view.pause and (
            view.control.is_open(view.now) or bool(owed and owed.is_approved)
        )
        if not (owed and may_act) or self.proposed or not (steps := due_steps(owed, view.whole)):
            return False
        self._state.rollouts += 1
        targets = {step.device: step.target for step in steps}
        rollout = Rollout(
            id=self._state.rollouts,
            fleet=self._journal.fleet,
            created=view.now,
            reason=f"{len(steps)} of the devices missed the commands of rollout {owed.rollout}",
            change=describe(targets),
            steps=steps,
            before=forecast(view.twin, view.twin.settings),
            predicted=forecast(view.twin, settings_with(view.twin, targets)),
            is_catch_up=True,
            is_approved=owed.is_approved,
        )
        self._journal.rollout = rollout
        self.start(rollout, view)
        self._journal.record_decision(
            view, "check", "start", "catch_up", rollout.reason, rollout.id
        )
        return True

    def withdraw_proposal(
        self, view: FleetView, code: str = "replaced", why: str = "a later decision replaced it"
    ) -> None:
        """Abort the rollout that waits for approval, if there is one."""
        if rollout := self.proposed:
            rollout.status = "aborted"
            rollout.outcome = why
            rollout.outcome_code = code
            rollout.ended = view.now
            self._journal.save_rollout(rollout)

    def start(self, rollout: Rollout, view: FleetView) -> None:
        """Start a proposed rollout, and send its first commands."""
        self._drive(rollout, view, first=Driver.start)

    def advance(self, rollout: Rollout, view: FleetView) -> None:
        """Move an active rollout on as far as the evidence allows."""
        is_unwanted = view.control.mode != "auto" and not rollout.is_approved
        if is_unwanted and rollout.status != "rolling_back":
            rollout.aborted = True
            why = "the fleet has left auto mode, and nobody had approved this"
            self.roll_back(rollout, view, "left_auto", why)
            self._journal.record_decision(view, "check", "abort", "left_auto", why, rollout.id)
        else:
            self._drive(rollout, view)

    def _may_send(self, rollout: Rollout, view: FleetView) -> bool:
        """Not until the devices have been heard. A rollout that they have moved past is dropped."""
        if self._listening_since is None:
            return True
        if not has_heard_enough(view, self._listening_since):
            self._state.holding = "nothing is sent until the devices have reported since the start"
            self._state.hold_kind = "listening"
            return False
        self._listening_since = None
        if (device := find_moved_device(rollout, self._state, view)) is None:
            return True
        why = f"{device} holds a later change than our records, which must be an older copy"
        rollout.status, rollout.aborted, rollout.ended = "aborted", True, view.now
        rollout.outcome, rollout.outcome_code = why, "moved_past"
        # Any device may be on a trial that these records know nothing of.
        ends = max(step.trial_ends for step in rollout.steps)
        self._state.on_trial |= {
            step.device: ends for step in rollout.steps if _differs(step, view)
        }
        self._state.holding = self._state.hold_kind = self._state.owed = None
        self._journal.record_decision(view, "check", "abort", "moved_past", why, rollout.id)
        self._record_end(rollout, view)
        return False

    def roll_back(self, rollout: Rollout, view: FleetView, code: str, why: str) -> None:
        """Begin to undo a running rollout."""
        self._drive(rollout, view, first=lambda driver: driver.roll_back(code, why))

    def _drive(
        self, rollout: Rollout, view: FleetView, first: Callable[[Driver], None] | None = None
    ) -> None:
        """Make the move ``first``, if any, then advance the rollout and record what happened."""
        was_going_ahead = rollout.status in ("running", "confirming")
        driver = Driver(rollout, self._state, view.control, view)
        if first:
            first(driver)
        if not self._may_send(rollout, view):
            return
        driver.advance()

        self._state.holding = None
        self._state.hold_kind = None
        self._journal.record_orders(driver.orders, rollout)
        if rollout.outcome_code == "paused" and was_going_ahead:
            why = rollout.outcome or ""
            self._journal.record_decision(view, "check", "abort", "paused", why, rollout.id)
        if was_going_ahead and rollout.status in UNDONE and not rollout.aborted:
            self._record_rollback(rollout, view)
        if rollout.status == "completed":
            self._record_completion(rollout, view)
        if rollout.status not in ACTIVE:
            self._record_end(rollout, view)

    def _record_rollback(self, rollout: Rollout, view: FleetView) -> None:
        state = self._state
        state.rollbacks += not rollout.is_catch_up
        lost = [step for step in rollout.steps if step.missed == "trial"]
        was_never_tried = rollout.outcome_code == "unanswered" and all(
            has_missed_trial(step, rollout.version, view) for step in lost
        )
        if not (rollout.is_catch_up or was_never_tried):
            harmful = [*state.harmful_changes, fingerprint(rollout.targets)]
            state.harmful_changes = harmful[-_KEPT_HARMFUL_CHANGES:]
        code = rollout.outcome_code or ""
        reason = rollout.outcome or ""
        self._journal.record_decision(view, "check", "roll_back", code, reason, rollout.id)

    def _record_completion(self, rollout: Rollout, view: FleetView) -> None:
        self._state.rollbacks = 0
        reason = rollout.outcome or ""
        self._journal.record_decision(view, "check", "complete", "completed", reason, rollout.id)

    def _record_end(self, rollout: Rollout, view: FleetView) -> None:
        """Count the outcome, and begin the dwell time."""
        state = self._state
        state.outcomes[rollout.status] = state.outcomes.get(rollout.status, 0) + 1
        note_owed(rollout, state, view.now)
        if rollout.is_catch_up:
            return
        was_aborted = rollout.outcome_code in ("aborted", "left_auto")
        state.is_stepping = rollout.is_advice and not was_aborted
        state.changed_at = view.version
        doublings = min(state.rollbacks, _MOST_DWELL_DOUBLINGS)
        state.dwell_until = view.now + view.control.dwell_s * 2**doublings
