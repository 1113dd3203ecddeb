"""A rollout's commands: their versions, their retries, and the rate at which they go out."""

import math

from twinloop_services.controller.records import ControlState, Order, Rollout, Step
from twinloop_services.controller.trials import can_outbid
from twinloop_services.controller.view import FleetView
from twinloop_sim.radio.parameters import Config
from twinloop_streams.messages.device import Command

# How often a command is sent, a window apart. More would reach poorer links, but slow each wave.
MAX_ATTEMPTS = 3
# The least time for which a command is valid. A longer one would wait for a device that is away,
# but could take effect long after the rollout has moved on.
_COMMAND_LIFE_S = 300


class CommandSender:
    """Collects in ``orders`` the commands of one rollout that are due now."""

    def __init__(self, rollout: Rollout, state: ControlState, view: FleetView) -> None:
        self._rollout = rollout
        self._state = state
        self._view = view
        self._is_held = view.holds(rollout)
        self.orders: list[Order] = []

    def new_version(self) -> int:
        """Take a version above any that the rollout's devices hold.

        A device may hold one from an earlier controller, whose data is gone.
        """
        state = self._state
        held = [
            self._view.device(step.device).profile.config_version for step in self._rollout.steps
        ]
        followed = [version for version in held if can_outbid(state, version)]
        state.version = max([state.version, *followed]) + 1
        state.version_time = self._view.now
        return state.version

    def send(
        self,
        step: Step,
        version: int,
        config: Config,
        trial_s: float | None,
        most_attempts: int = MAX_ATTEMPTS,
    ) -> bool:
        """Send or resend a command if it is due. Return False once the attempts are used up.

        :param trial_s: how long until the device undoes the change by itself; None for never
        """
        rollout = self._rollout
        now = self._view.now
        is_undoing = trial_s is None and config == step.previous and version != rollout.version
        if self._is_held and not is_undoing:
            return True
        if step.attempts and abs(now - step.sent_at) < rollout.window_s:
            return True
        if step.attempts >= most_attempts:
            return False
        if not self._take_turn():
            return True
        step.attempts += 1
        step.sent_at = now
        expires = math.ceil(now + max(_COMMAND_LIFE_S, rollout.window_s))
        revert_after_s = math.ceil(trial_s) if trial_s else None
        if trial_s:
            # A window after the trial's latest end, the device reports its old values again.
            step.trial_ends = max(step.trial_ends, expires + trial_s + rollout.window_s)
        command = Command(version, config, expires, revert_after_s)
        self.orders.append(Order(rollout.fleet, step.device, command, now, is_undoing))
        return True

    def _take_turn(self) -> bool:
        """Take a turn, if the connector's rate has one to give. Up to a second's are saved up."""
        commands_per_s = self._view.definition.abilities.commands_per_s
        if commands_per_s is None:
            return True
        now = self._view.now
        spacing_s = 1 / commands_per_s
        due = max(self._state.next_command_at, now - 1)
        due = min(due, now + spacing_s)  # in case the clock was set back
        has_turn = due <= now
        self._state.next_command_at = due + spacing_s if has_turn else due
        return has_turn
