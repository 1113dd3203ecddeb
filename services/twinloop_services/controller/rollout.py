"""A guarded rollout: a canary, then waves, then confirmation; or a rollback at any point.

Until it is confirmed, every change is on trial, and a device undoes it by itself when its time is
up. So a device that is cut off, or a controller that dies, leaves the fleet as it was.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

from twinloop_services.controller.checks import expect, find_harm
from twinloop_services.controller.records import (
    Control,
    ControlState,
    Order,
    Rollout,
    Step,
    Wave,
)
from twinloop_services.controller.trials import Verdict, can_outbid, is_on_trial, judge
from twinloop_services.controller.view import FleetView
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.messages.device import Command
from twinloop_streams.twin.calibration import observed_kpis

MAX_ATTEMPTS = 3
_LEAST_WINDOW_S = 5.0
_WAVE_WINDOWS = 14  # the time that a wave may take, with its retries
_LEAST_WINDOWS, _LEAST_PACKETS, _MOST_WINDOWS = 2, 200, 6  # of evidence, for a wave to pass
_MOST_LOST = 0.2  # of a wave's devices
_COMMAND_LIFE_S = 300
_IN_FORCE = ("applied", "clamped")


class Driver:
    """Moves one rollout on as far as the evidence allows, collecting the commands to send."""

    def __init__(
        self, rollout: Rollout, state: ControlState, control: Control, view: FleetView
    ) -> None:
        self._rollout, self._state, self._control, self._view = rollout, state, control, view
        self._abilities = view.definition.abilities
        self.orders: list[Order] = []

    def start(self) -> None:
        rollout, view = self._rollout, self._view
        rollout.status, rollout.started = "running", view.now
        rollout.window_s = max(view.window_s, _LEAST_WINDOW_S)
        if per_s := self._abilities.commands_per_s:
            rollout.sending_s = MAX_ATTEMPTS * len(rollout.steps) / per_s
        fidelity = view.twin.calibration.fidelity
        rollout.dispersion = {kpi: max(fidelity[kpi].dispersion, 1.0) for kpi in fidelity}
        rollout.version = self._new_version()
        real = sum(not step.is_simulated for step in rollout.steps)
        sizes = sorted({math.ceil(share * real) for share in self._control.waves})
        rollout.waves = [Wave(size, {}) for size in (*sizes[:-1], len(rollout.steps))]
        self._predict_waves()
        self._begin_wave(0)

    def advance(self) -> None:
        if self._rollout.status == "running":
            self._run_wave()
        if self._rollout.status in ("confirming", "rolling_back"):
            self._close()

    def roll_back(self, code: str, why: str) -> None:
        self._rollout.outcome_code = code
        self._rollout.status, self._rollout.outcome = "rolling_back", why
        self._begin_closing(self._commanded())

    def _commanded(self) -> list[Step]:
        return [step for step in self._rollout.steps if step.state not in ("waiting", "refused")]

    def _new_version(self) -> int:
        """Above any that a device holds, even one from a controller whose data is gone."""
        held = (
            self._view.device(step.device).profile.config_version for step in self._rollout.steps
        )
        state = self._state
        state.version = max([state.version, *(v for v in held if can_outbid(state, v))]) + 1
        return state.version

    def _steps_of(self, wave: Wave) -> list[Step]:
        """The next in line takes the place of a device that refuses."""
        return [step for step in self._rollout.steps if step.state != "refused"][: wave.devices]

    def _predict_waves(self) -> None:
        """Predictions are made before the evidence comes, or the twin would learn the harm."""
        waves = self._rollout.waves[self._rollout.wave :]
        mixtures = [
            {
                step.device: {} if step.state == "clamped" else step.target
                for step in self._steps_of(wave)
                if step.state != "unreachable"
            }
            for wave in waves
        ]
        twin = self._view.twin.real_part.at("now")
        for wave, expected in zip(waves, expect(twin, mixtures), strict=True):
            wave.expected = expected

    def _begin_wave(self, index: int) -> None:
        rollout = self._rollout
        rollout.wave, rollout.settled_at = index, None
        rollout.deadline = self._view.now + self._wave_s

    @property
    def _wave_s(self) -> float:
        """The time that a wave may take."""
        return _WAVE_WINDOWS * self._rollout.window_s + self._rollout.sending_s

    def _may_send_now(self) -> bool:
        """Take a turn, if the connector's rate has one to give. Up to a second's are saved up."""
        per_s, state, now = self._abilities.commands_per_s, self._state, self._view.now
        if per_s is None:
            return True
        # The upper bound is for a clock that was set back.
        due = min(max(state.next_command_at, now - 1), now + 1 / per_s)
        state.next_command_at = due + (due <= now) / per_s
        return due <= now

    def _send(self, step: Step, version: int, config: Config, trial_s: float | None) -> bool:
        """Send or resend, when it is due. Returns False once the attempts are used up."""
        rollout, now = self._rollout, self._view.now
        if step.attempts and abs(now - step.sent_at) < rollout.window_s:
            return True
        if step.attempts >= MAX_ATTEMPTS:
            return False
        if not self._may_send_now():
            return True
        step.attempts, step.sent_at = step.attempts + 1, now
        expires = math.ceil(now + max(_COMMAND_LIFE_S, rollout.window_s))
        command = Command(version, config, expires, math.ceil(trial_s) if trial_s else None)
        if trial_s:  # a window later, its reports are of its old values again
            step.trial_ends = max(step.trial_ends, expires + trial_s + rollout.window_s)
        self.orders.append(Order(rollout.fleet, step.device, command))
        return True

    def _try_out(self, step: Step) -> None:
        rollout, device = self._rollout, self._view.device(step.device)
        ack = device.ack if device.ack and device.ack.version == rollout.version else None
        if step.attempts and device.profile.config_version == rollout.version:
            said = device.profile.config if device.evidence.reports or (ack and ack.config) else {}
            step.in_force = {name: said.get(name, value) for name, value in step.target.items()}
            differing = {n: value for n, value in step.in_force.items() if value != step.target[n]}
            step.state = "clamped" if differing else "applied"
            self._pin(step, differing)
        elif step.attempts and ack and ack.status != "applied":
            step.state = "refused"
            self._pin(step, self._view.twin.scenario.device_config() | step.previous)
        else:
            if not step.attempts:
                step.usual_delivery_pct = device.delivery_pct.predict()
            waves_left = len(rollout.waves) - rollout.wave
            closing_s = (MAX_ATTEMPTS + 1) * rollout.window_s + rollout.sending_s
            trial_s = waves_left * self._wave_s + closing_s
            is_trial = self._abilities.goes_back_by_itself
            if not self._send(step, rollout.version, step.target, trial_s if is_trial else None):
                step.state = "unreachable"
            elif step.attempts:
                step.state = "sent"

    def _pin(self, step: Step, values: Config) -> None:
        if values:
            self._state.pinned[step.device] = self._state.pinned.get(step.device, {}) | values

    def _run_wave(self) -> None:
        rollout, view = self._rollout, self._view
        wave = rollout.waves[rollout.wave]
        name = "the canary" if rollout.wave == 0 else f"wave {rollout.wave + 1}"
        if view.now > rollout.deadline:
            return self.roll_back(
                "unchecked", f"{name} could not be checked in time: too little telemetry came"
            )
        if view.now < rollout.deadline - self._wave_s - rollout.window_s:
            return self.roll_back(
                "clock_set_back", f"{name} could not be timed: the server's clock was set back"
            )
        for step in self._steps_of(wave):
            if step.state in ("waiting", "sent"):
                self._try_out(step)
        steps = self._steps_of(wave)
        if not steps:
            return self.roll_back("all_refused", "every device refused the change")
        if any(step.state in ("waiting", "sent") for step in steps):
            return None
        if (lost := sum(step.state == "unreachable" for step in steps)) > _MOST_LOST * len(steps):
            return self.roll_back(
                "unanswered", f"{lost} of {len(steps)} devices of {name} did not answer"
            )
        if rollout.settled_at is None:
            rollout.settled_at, rollout.settled_time = view.version, view.now
            for step in steps:
                step.watched_from = view.device(step.device).totals
            exceptions = sum(
                s.state in ("clamped", "refused", "unreachable") for s in rollout.steps
            )
            if exceptions != rollout.exceptions:
                rollout.exceptions = exceptions
                self._predict_waves()
        return self._judge(wave, name, steps)

    def _judge(self, wave: Wave, name: str, steps: list[Step]) -> None:
        rollout = self._rollout
        evidence, windows = {"changed": Evidence(), "other": Evidence()}, 0
        for window in self._view.windows_after(rollout.settled_at or 0):
            for cohort in window.cohorts if window.time > rollout.settled_time else ():
                is_changed = cohort.config_version == rollout.version
                evidence["changed" if is_changed else "other"] += cohort.evidence
                windows += is_changed
        for group, expectation in wave.expected.items():
            wave.observed[group] = observed_kpis(evidence[group])
            if harm := find_harm(evidence[group], expectation, rollout.dispersion):
                return self.roll_back(
                    f"harm_to_{group}", f"in {name}, on the {group} devices, {harm}"
                )
        has_enough = evidence["changed"].sent >= _LEAST_PACKETS or windows >= _MOST_WINDOWS
        if windows < _LEAST_WINDOWS or not has_enough:
            return None
        verdicts = self._verdicts(wave, steps)
        if len(verdicts["failing"]) > _MOST_LOST * len(steps):
            return self.roll_back(
                "devices_failing",
                f"{len(verdicts['failing'])} of {len(steps)} devices of {name} "
                "restarted, went back, or lost half their delivery",
            )
        is_worth_waiting = verdicts["unheard"] and windows < _MOST_WINDOWS
        if is_worth_waiting or len(verdicts["working"]) < (1 - _MOST_LOST) * len(steps):
            return None
        return self._pass_wave(verdicts["failing"] + verdicts["unheard"])

    def _verdicts(self, wave: Wave, steps: list[Step]) -> dict[Verdict, list[Step]]:
        changed, verdicts = wave.expected.get("changed"), defaultdict(list)
        predicted_pct = changed.predicted["delivery_pct"] if changed else None
        for step in steps:
            if step.state in _IN_FORCE:
                device = self._view.device(step.device)
                verdicts[judge(step, device, self._rollout.version, predicted_pct)].append(step)
        return verdicts

    def _pass_wave(self, unproven: list[Step]) -> None:
        rollout = self._rollout
        if rollout.wave + 1 < len(rollout.waves):
            self._begin_wave(rollout.wave + 1)
            return self._run_wave()
        if rollout.is_probe:
            rollout.aborted = True
            return self.roll_back("probe_done", "the probe was measured, and undone as planned")
        for step in unproven:
            step.state = "dropped"
        rollout.status = "confirming"
        return self._begin_closing([s for s in rollout.steps if s.state in (*_IN_FORCE, "dropped")])

    def _is_to_keep(self, step: Step) -> bool:
        return self._rollout.status == "confirming" and step.state in _IN_FORCE

    def _begin_closing(self, steps: list[Step]) -> None:
        """Old values that were never reported are not guessed: such a trial is left to run out."""
        self._rollout.closing_version = self._new_version()
        for step in steps:
            step.closing = self._is_to_keep(step) or step.can_be_undone
            step.attempts = 0

    def _close(self) -> None:
        """A device that misses its confirmation or its rollback goes back by itself."""
        rollout = self._rollout
        for step in rollout.steps:
            if step.closing:
                device, keeps = self._view.device(step.device), self._is_to_keep(step)
                config = step.in_force if keeps else step.previous
                if device.profile.config_version == rollout.closing_version:
                    step.closing = False
                elif keeps and not is_on_trial(step, device, rollout.version):
                    step.closing, step.state = False, "dropped"
                elif not self._send(step, rollout.closing_version, config, None):
                    step.closing, step.state = False, "unreachable"
        if not any(step.closing for step in rollout.steps):
            self._end()

    def _end(self) -> None:
        rollout, view = self._rollout, self._view
        left = [
            step
            for step in self._commanded()
            if view.device(step.device).profile.config_version != rollout.closing_version
        ]
        self._state.on_trial |= {step.device: step.trial_ends for step in left}
        kept = sum(map(self._is_to_keep, rollout.steps))
        rollout.outcome = "; ".join(self._account(kept, left))
        rollout.status = "completed" if kept else "aborted" if rollout.aborted else "rolled_back"
        rollout.outcome_code = rollout.outcome_code or ("completed" if kept else "none_confirmed")
        rollout.ended = view.now

    def _account(self, kept: int, left: list[Step]) -> Iterator[str]:
        rollout = self._rollout
        yield rollout.outcome or f"{kept} of {len(rollout.steps)} devices changed"
        if dropped := sum(step.state == "dropped" for step in rollout.steps):
            yield f"{dropped} went back, or did badly and were sent back"
        if lost := sum(step.state == "unreachable" for step in left):
            goes_back = self._abilities.goes_back_by_itself
            fate = "will go back by themselves" if goes_back else "may still run the new values"
            yield f"{lost} that did not answer {fate}"
        if count := sum(s.state != "unreachable" and not s.can_be_undone for s in left):
            yield f"{count} that never reported their old values will go back when their trial ends"
