"""One emulated device: its counters, and how it treats commands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from twinloop_sim.errors import InputError
from twinloop_sim.radio.hardware import STATES
from twinloop_sim.radio.parameters import Config, Parameter, complete_config
from twinloop_streams.messages.device import Ack, Command, Report, StateSeconds


class _Trial(NamedTuple):
    """A change that has not been confirmed."""

    fallback: Config  # what to go back to
    ends: float


class EmulatedDevice:
    """A device that reports and obeys as one with our agent does.

    :param boot: names this run of the device, so that a restart can be told from it
    :param simulated: whether its reports say that it is in the simulated part of a hybrid fleet
    """

    def __init__(
        self,
        boot: str,
        config: Config,
        parameters: Mapping[str, Parameter],
        simulated: bool = False,
    ) -> None:
        self.config = dict(config)
        self.version = 0
        self._boot = boot
        self._parameters = parameters
        self._simulated = simulated
        self._trial: _Trial | None = None
        self._seq = 0
        self.uptime_s = 0.0
        self.energy_j = 0.0
        self.sent = 0
        self.delivered = 0
        self.transmissions = 0
        self.state_s = np.zeros(len(STATES))

    def obey(self, command: Command, now: float) -> Ack | None:
        """Apply a command, and return the answer to it.

        Old and expired commands get no answer. A repeat is answered again, but does nothing.
        """
        if command.version == self.version:
            return Ack(self.version, "applied", self.config)
        has_expired = command.expires is not None and now > command.expires
        if command.version < self.version or has_expired:
            return None
        try:
            config = self.accept(self.config | command.config)
        except InputError:
            return Ack(command.version, "rejected", self.config)
        if command.revert_after_s:
            fallback = self._trial.fallback if self._trial else self.config
            self._trial = _Trial(fallback, ends=now + command.revert_after_s)
        else:
            self._trial = None
        self.config = config
        self.version = command.version
        return Ack(self.version, "applied", self.config)

    def accept(self, wanted: Config) -> Config:
        """The values that the radio really takes."""
        return complete_config(self._parameters, wanted)

    def revert_if_due(self, now: float) -> None:
        """Go back to the last confirmed values if a trial's time is up."""
        if self._trial and now >= self._trial.ends:
            self.config = self._trial.fallback
            self._trial = None

    def report(self, now: float, **samples: Any) -> Report:
        """Make the next report of the device's counters.

        :param samples: further fields of the ``Report``, such as latencies and signal levels
        """
        self._seq += 1
        return Report(
            self._boot,
            self._seq,
            time=round(now, 3),
            uptime_s=round(self.uptime_s, 3),
            sent=self.sent,
            delivered=self.delivered,
            transmissions=self.transmissions,
            energy_j=round(self.energy_j, 7),
            state_s=StateSeconds(*self.state_s.round(6).tolist()),
            config=self.config,
            config_version=self.version,
            simulated=self._simulated,
            **samples,
        )
