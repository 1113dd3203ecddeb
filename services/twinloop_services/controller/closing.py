"""The end of a rollout: telling each device to keep the change or to undo it."""

from collections.abc import Iterator

from twinloop_services.controller.commands import MAX_ATTEMPTS, CommandSender
from twinloop_services.controller.records import IN_FORCE, ControlState, Rollout, Step
from twinloop_services.controller.trials import is_on_trial
from twinloop_services.controller.view import FleetView

# For a device that goes on reporting the values that are being undone, and so can be reached.
_MOST_UNDOINGS = 3 * MAX_ATTEMPTS


class Closer:
    """Sends a rollout's confirmations or rollbacks, and then gives it its outcome.

    A device that misses its confirmation or its rollback goes back by itself.
    """

    def __init__(
        self, rollout: Rollout, state: ControlState, view: FleetView, sender: CommandSender
    ) -> None:
        self._rollout = rollout
        self._state = state
        self._view = view
        self._sender = sender

    def begin_confirmation(self, unproven: list[Step]) -> None:
        """Begin to make the change permanent, except on ``unproven`` devices, which go back."""
        rollout = self._rollout
        for step in unproven:
            step.state = "dropped"
        rollout.status = "confirming"
        self._begin([step for step in rollout.steps if step.state in (*IN_FORCE, "dropped")])

    def begin_rollback(self, code: str, why: str) -> None:
        """Begin to undo the change on every device that may have taken it."""
        self._rollout.status = "rolling_back"
        self._rollout.outcome = why
        self._rollout.outcome_code = code
        self._begin(self._commanded())

    def advance(self) -> None:
        """Send the closing commands that are due, and end the rollout once none is owed."""
        steps = self._rollout.steps
        for step in steps:
            if step.closing:
                self._close_step(step)
        if not any(step.closing for step in steps):
            self._end()

    def _commanded(self) -> list[Step]:
        return [step for step in self._rollout.steps if step.state not in ("waiting", "refused")]

    def _keeps_change(self, step: Step) -> bool:
        return self._rollout.status == "confirming" and step.state in IN_FORCE

    def _begin(self, steps: list[Step]) -> None:
        """Mark the steps that are owed a closing command.

        Old values that were never reported are not guessed: such a trial is left to run out.
        """
        self._rollout.closing_version = self._sender.new_version()
        for step in steps:
            step.closing = self._keeps_change(step) or step.can_be_undone
            step.attempts = 0

    def _close_step(self, step: Step) -> None:
        rollout = self._rollout
        device = self._view.device(step.device)
        keeps_change = self._keeps_change(step)
        config = step.in_force if keeps_change else step.previous
        is_seen_on_trial = device.last_seen > step.sent_at and is_on_trial(
            step, device, rollout.version
        )
        most_attempts = _MOST_UNDOINGS if is_seen_on_trial and not keeps_change else MAX_ATTEMPTS
        if device.profile.config_version == rollout.closing_version:
            step.closing = False
        elif keeps_change and not is_on_trial(step, device, rollout.version):
            step.closing = False
            step.state = "dropped"
        elif not self._sender.send(step, rollout.closing_version, config, None, most_attempts):
            step.closing = False
            step.state = "unreachable"
            if keeps_change:
                step.missed = "confirmation"

    def _end(self) -> None:
        rollout = self._rollout
        unclosed = [
            step
            for step in self._commanded()
            if self._view.device(step.device).profile.config_version != rollout.closing_version
        ]
        for step in self._commanded():  # a catch-up may have closed a trial that was left open
            self._state.on_trial.pop(step.device, None)
        self._state.on_trial |= {step.device: step.trial_ends for step in unclosed}
        kept = sum(self._keeps_change(step) for step in rollout.steps)
        rollout.outcome = "; ".join(self._describe_outcome(kept, unclosed))
        if kept:
            rollout.status = "completed"
        elif rollout.aborted:
            rollout.status = "aborted"
        else:
            rollout.status = "rolled_back"
        if not rollout.outcome_code:
            rollout.outcome_code = "completed" if kept else "none_confirmed"
        rollout.ended = self._view.now

    def _describe_outcome(self, kept: int, unclosed: list[Step]) -> Iterator[str]:
        rollout = self._rollout
        yield rollout.outcome or f"{kept} of {len(rollout.steps)} devices changed"
        if dropped := sum(step.state == "dropped" for step in rollout.steps):
            yield f"{dropped} went back, or did badly and were sent back"
        if lost := sum(step.state == "unreachable" for step in unclosed):
            abilities = self._view.definition.abilities
            fate = "may still run the new values"
            if abilities.goes_back_by_itself:
                fate = "will go back by themselves"
            elif abilities.times_trials:
                fate += ", until they are next heard after the trial's end"
            yield f"{lost} that did not answer {fate}"
        if count := sum(
            step.state != "unreachable" and not step.can_be_undone for step in unclosed
        ):
            yield f"{count} that never reported their old values will go back when their trial ends"
