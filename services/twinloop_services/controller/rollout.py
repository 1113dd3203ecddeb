"""A guarded rollout: a canary, then waves, then confirmation; or a rollback at any point.

Until it is confirmed, every change is on trial, and a device undoes it by itself when its time is
up. So a device that is cut off, or a controller that dies, leaves the fleet as it was.
"""

import math

from twinloop_services.controller import subtrees
from twinloop_services.controller.checks import expect
from twinloop_services.controller.closing import Closer
from twinloop_services.controller.commands import MAX_ATTEMPTS, CommandSender
from twinloop_services.controller.records import (
    Control,
    ControlState,
    Order,
    Rollout,
    Step,
    Wave,
)
from twinloop_services.controller.view import FleetView
from twinloop_services.controller.waves import (
    MOST_LOST_SHARE,
    Failed,
    Passed,
    judge_wave,
    wave_name,
)
from twinloop_sim.radio.parameters import Config

# A rollout's timeouts are counted in windows. The floor gives a fleet that reports very often the
# time to answer a command.
_LEAST_WINDOW_S = 5.0
# The time that a wave may take, with its retries. More would suit late telemetry, but lengthen the
# trial of a device that has been cut off.
_WAVE_WINDOWS = 14

_PENDING = ("waiting", "sent")
_NOT_AS_ASKED = ("clamped", "refused", "unreachable")


class Driver:
    """Moves one rollout on as far as the evidence allows, collecting the commands to send."""

    def __init__(
        self, rollout: Rollout, state: ControlState, control: Control, view: FleetView
    ) -> None:
        self._rollout = rollout
        self._state = state
        self._control = control
        self._view = view
        self._abilities = view.definition.abilities
        self._sender = CommandSender(rollout, state, view)
        self._closer = Closer(rollout, state, view, self._sender)

    @property
    def orders(self) -> list[Order]:
        """The commands to send."""
        return self._sender.orders

    def start(self) -> None:
        """Lay out and predict the waves, and begin the canary. ``advance`` sends its commands."""
        rollout = self._rollout
        view = self._view
        rollout.status = "running"
        rollout.started = view.now
        rollout.window_s = max(view.window_s, _LEAST_WINDOW_S)
        if commands_per_s := self._abilities.commands_per_s:
            rollout.sending_s = MAX_ATTEMPTS * len(rollout.steps) / commands_per_s
        fidelity = view.twin.calibration.fidelity
        rollout.dispersion = {kpi: max(fidelity[kpi].dispersion, 1.0) for kpi in fidelity}
        rollout.version = self._sender.new_version()
        rollout.waves = self._lay_out_waves()
        subtrees.note_dependants(rollout, view)
        self._predict_waves()
        self._begin_wave(0)

    def advance(self) -> None:
        """Send the commands that are due, and act on the evidence that has come."""
        if self._rollout.status == "running":
            self._run_wave()
        if self._rollout.status in ("confirming", "rolling_back"):
            self._closer.advance()

    def roll_back(self, code: str, why: str) -> None:
        """Begin to undo the change, for a reason given as a code and in words."""
        self._closer.begin_rollback(code, why)

    def _lay_out_waves(self) -> list[Wave]:
        """Size the waves as shares of the real devices. The last takes the simulated ones too."""
        steps = self._rollout.steps
        real_devices = sum(not step.is_simulated for step in steps)
        sizes = {math.ceil(share * real_devices) for share in self._control.waves}
        relays = subtrees.heights(self._view.twin)
        if leaves := sum(not (step.is_simulated or step.device in relays) for step in steps):
            sizes.add(leaves)  # so that no relay changes until all leaves have passed
        return [Wave(size, expected={}) for size in (*sorted(sizes)[:-1], len(steps))]

    def _steps_of(self, wave: Wave) -> list[Step]:
        """The steps up to the end of a wave. The next in line replaces a device that refuses."""
        willing = [step for step in self._rollout.steps if step.state != "refused"]
        return willing[: wave.devices]

    def _predict_waves(self) -> None:
        """Predict the present and later waves.

        This is done before their evidence comes, or the twin would learn the harm and expect it.
        """
        waves = self._rollout.waves[self._rollout.wave :]
        targets = [self._targets_of(wave) for wave in waves]
        twin = self._view.twin.real_part.at("now")
        for wave, expected in zip(waves, expect(twin, targets), strict=True):
            wave.expected = expected

    def _targets_of(self, wave: Wave) -> dict[str, Config]:
        """The changes to simulate. The twin already has the values of a device that clamped."""
        return {
            step.device: {} if step.state == "clamped" else step.target
            for step in self._steps_of(wave)
            if step.state != "unreachable"
        }

    def _begin_wave(self, index: int) -> None:
        self._rollout.wave = index
        self._rollout.settled_at = None
        self._rollout.deadline = self._view.now + self._wave_s

    @property
    def _wave_s(self) -> float:
        """The time that a wave may take."""
        return _WAVE_WINDOWS * self._rollout.window_s + self._rollout.sending_s

    def _run_wave(self) -> None:
        result = self._check_deadline() or self._work_on_wave()
        if isinstance(result, Failed):
            self.roll_back(result.code, result.why)
        elif isinstance(result, Passed) and not self._view.holds(self._rollout):
            self._pass_wave(result.unproven)

    def _check_deadline(self) -> Failed | None:
        rollout = self._rollout
        name = wave_name(rollout)
        if self._view.now > rollout.deadline and self._view.holds(rollout):
            rollout.aborted = True
            return Failed("paused", f"{name} ran out of time during a pause, or out of hours")
        if self._view.now > rollout.deadline:
            why = f"{name} could not be checked in time: too little telemetry came"
            return Failed("unchecked", why)
        began = rollout.deadline - self._wave_s
        if self._view.now < began - rollout.window_s:
            why = f"{name} could not be timed: the server's clock was set back"
            return Failed("clock_set_back", why)
        return None

    def _work_on_wave(self) -> Passed | Failed | None:
        """Command the wave's devices, and judge it once they have answered. None means wait."""
        rollout = self._rollout
        wave = rollout.waves[rollout.wave]
        for step in self._steps_of(wave):
            if step.state in _PENDING:
                self._follow_step(step)

        steps = self._steps_of(wave)  # again, since some may just have refused
        if not steps:
            return Failed("all_refused", "every device refused the change")
        if any(step.state in _PENDING for step in steps):
            return None
        lost = sum(step.state == "unreachable" for step in steps)
        if lost > MOST_LOST_SHARE * len(steps):
            why = f"{lost} of {len(steps)} devices of {wave_name(rollout)} did not answer"
            return Failed("unanswered", why)
        if rollout.settled_at is None:
            self._settle_wave(steps)
        return judge_wave(rollout, steps, self._view)

    def _follow_step(self, step: Step) -> None:
        """Take in a device's answer to its trial command or, without one, send the command."""
        version = self._rollout.version
        device = self._view.device(step.device)
        ack = device.ack if device.ack and device.ack.version == version else None
        if step.attempts and device.profile.config_version == version:
            has_told_values = device.evidence.reports or (ack and ack.config)
            self._note_applied(step, device.profile.config if has_told_values else {})
        elif step.attempts and ack and ack.status != "applied":
            step.state = "refused"
            self._pin(step, self._view.twin.scenario.device_config() | step.previous)
        elif not step.attempts and self._control.protects(step.device):
            step.state = "refused"  # it was protected after the rollout began
        else:
            if not step.attempts:
                step.usual_delivery_pct = device.delivery_pct.predict()
            self._send_trial(step)

    def _note_applied(self, step: Step, reported: Config) -> None:
        step.in_force = {name: reported.get(name, value) for name, value in step.target.items()}
        clamped = {
            name: value for name, value in step.in_force.items() if value != step.target[name]
        }
        step.state = "clamped" if clamped else "applied"
        self._pin(step, clamped)

    def _pin(self, step: Step, values: Config) -> None:
        """Remember values that a device would not change, so that advice leaves them alone."""
        if values:
            self._state.pinned[step.device] = self._state.pinned.get(step.device, {}) | values

    def _send_trial(self, step: Step) -> None:
        if not self._sender.send(step, self._rollout.version, step.target, self._trial_s):
            step.state, step.missed = "unreachable", "trial"
        elif step.attempts:
            step.state = "sent"

    @property
    def _trial_s(self) -> float | None:
        """A trial lasts for the remaining waves and the closing, if anything can time one."""
        if not (self._abilities.goes_back_by_itself or self._abilities.times_trials):
            return None
        rollout = self._rollout
        waves_left = len(rollout.waves) - rollout.wave
        closing_s = (MAX_ATTEMPTS + 1) * rollout.window_s + rollout.sending_s
        return waves_left * self._wave_s + closing_s

    def _settle_wave(self, steps: list[Step]) -> None:
        """Mark where the wave's evidence begins, and predict again if devices did not comply."""
        rollout = self._rollout
        rollout.settled_at = self._view.version
        rollout.settled_time = self._view.now
        for step in steps:
            step.watched_from = self._view.device(step.device).totals
        subtrees.watch_dependants(rollout, self._view)
        exceptions = sum(step.state in _NOT_AS_ASKED for step in rollout.steps)
        if exceptions != rollout.exceptions:
            rollout.exceptions = exceptions
            self._predict_waves()

    def _pass_wave(self, unproven: list[Step]) -> None:
        rollout = self._rollout
        if rollout.wave + 1 < len(rollout.waves):
            self._begin_wave(rollout.wave + 1)
            self._run_wave()
        elif rollout.is_probe:
            rollout.aborted = True
            self.roll_back("probe_done", "the probe was measured, and undone as planned")
        else:
            self._closer.begin_confirmation(unproven)
