"""The care of one steered device: carrying out its commands, and letting go when it must be."""

from collections.abc import Callable
from typing import Any

from msgspec import structs

from twinloop_services.connectors.lorawan.steering import MacState, Steering, Target, Trial
from twinloop_services.steering.records import Steered
from twinloop_services.steering.targets import target_of, unseen_settings
from twinloop_sim.errors import InputError
from twinloop_sim.radio.regions import Region
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.messages.device import Ack, Command

# A device goes to full power after 96 unanswered uplinks. Its target must be gone well before that.
SILENT_UPLINKS = 32
_USUAL_PERIOD_S = 3_600.0  # until a device has shown its own


def period_s(state: DeviceState) -> float:
    """The time between a device's uplinks, over its present session."""
    boot = state.boots[-1]
    if boot.started is None or boot.ended is None or boot.newest <= boot.first:
        return _USUAL_PERIOD_S
    return max((boot.ended - boot.started) / (boot.newest - boot.first), 1.0)


class SteeredDevice:
    """One look at one device. It changes ``record``, and calls ``save`` whenever it has.

    :param tell: passes fields of a ``Telemetry`` on to the device stage
    """

    def __init__(
        self,
        server: Steering,
        state: DeviceState,
        record: Steered,
        region: Region,
        save: Callable[[], None],
        tell: Callable[..., Any],
    ) -> None:
        self._server = server
        self._state = state
        self._record = record
        self._region = region
        self._save = save
        self._tell = tell

    def _today(self) -> Target:
        return target_of(self._state.profile.config, self._region)

    def _set(self, target: Target, trial: Trial | None = None) -> None:
        record = self._record
        if record.own_settings is None:
            record.own_settings = self._server.own_settings(record.device)
            self._save()
        self._server.set_target(record.device, target, trial)
        record.has_obeyed &= target == record.target
        record.target = target

    def let_go(self) -> None:
        """Give the device back to its server's own ADR."""
        record = self._record
        self._server.release(record.device, record.own_settings)
        record.own_settings = record.target = record.confirmed = None
        record.fallback = record.trial_ends = None
        record.has_obeyed = False
        self._save()

    def _go_back(self) -> None:
        """End a trial. The default ADR never slows a device, so the old values are asked for."""
        record = self._record
        if record.fallback:
            self._set(record.fallback)
        record.fallback = record.trial_ends = None
        self._save()

    def _is_refused(self, target: Target) -> bool:
        record, today = self._record, self._today()
        is_new_rate = target.data_rate != today.data_rate
        return (is_new_rate and target.data_rate in record.refused_rates) or (
            target.power_index != today.power_index and target.power_index in record.refused_powers
        )

    def _begin_trial(self, target: Target, lasts_s: float, now: float) -> None:
        record, counter = self._record, self._state.boots[-1].newest
        fallback = record.fallback or self._today()
        last_counter = counter + round(lasts_s / period_s(self._state)) + 1
        self._set(target, Trial(fallback, counter, last_counter))
        record.fallback, record.trial_ends, record.was_let_go = fallback, now + lasts_s, False

    def would_go_ahead(self, command: Command) -> bool:
        """Whether a command begins or confirms a trial, and does not undo one."""
        target = target_of(self._state.profile.config | command.config, self._region)
        is_confirmation = self._record.fallback is not None and target == self._record.target
        return bool(command.revert_after_s) or is_confirmation

    def carry_out(self, command: Command, now: float) -> None:
        """Set a trial, confirm it or undo it. The device stage is told what to watch for."""
        record = self._record
        awaited = command
        try:
            target = target_of(self._state.profile.config | command.config, self._region)
            if command.revert_after_s and self._is_refused(target):
                raise InputError("the device has refused this value before")
            if command.revert_after_s:
                self._begin_trial(target, command.revert_after_s, now)
            elif record.was_let_go:
                awaited = structs.replace(command, config={})
            elif record.fallback and target == record.target:
                self._set(target)
                record.confirmed, record.fallback, record.trial_ends = target, None, None
            else:
                self._go_back()
        except InputError:
            self._tell(ack=Ack(command.version, "rejected"))
            record.version = command.version
            self._save()
            raise
        possible = unseen_settings(target, self._region)
        config = {name: possible.get(name, value) for name, value in awaited.config.items()}
        self._tell(awaited=structs.replace(awaited, config=config))
        record.version = command.version
        self._save()

    def take_refusals(self, mac: MacState) -> None:
        """Remember what the device has refused, and withdraw a trial that asks for it."""
        record = self._record
        before = structs.replace(record)
        record.refused_rates = sorted({*record.refused_rates, *mac.refused_rates})
        record.refused_powers = sorted({*record.refused_powers, *mac.refused_powers})
        if mac.has_given_up:
            record.given_up_at = self._state.totals.restarts
        if record.fallback and record.target and self._is_refused(record.target):
            self._tell(ack=Ack(record.version, "rejected"))
            self._go_back()
        elif record != before:
            self._save()

    def guard(self, now: float, has_backed_off: bool) -> None:
        """A fixed target would send a device that has helped itself out of range again."""
        record = self._record
        if record.target is None:
            if record.own_settings is not None:  # a crash came between the record and the target
                self.let_go()
            return
        today = self._today()
        is_silent = now - self._state.last_seen > SILENT_UPLINKS * period_s(self._state)
        has_slowed = record.has_obeyed and today.data_rate < record.target.data_rate
        if is_silent or has_slowed or has_backed_off:
            record.was_let_go = True
            self.let_go()
        elif record.trial_ends is not None and now > record.trial_ends:
            self._go_back()
        elif today == record.target and not (record.fallback or record.confirmed):
            self.let_go()  # it is back where the server's own ADR had it
        elif today == record.target and not record.has_obeyed:
            record.has_obeyed = True
            self._save()
