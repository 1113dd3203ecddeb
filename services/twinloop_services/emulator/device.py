"""One emulated device: its counters, and how it treats commands."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from twinloop_sim.errors import InputError
from twinloop_sim.radio.parameters import Config, Parameter, complete_config
from twinloop_streams.messages.device import Ack, Command, Report, StateSeconds


class EmulatedDevice:
    def __init__(
        self,
        boot: str,
        config: Config,
        parameters: Mapping[str, Parameter],
        simulated: bool = False,
    ) -> None:
        self.config, self.version = dict(config), 0
        self._boot, self._parameters, self._simulated = boot, parameters, simulated
        self._trial: tuple[Config, float] | None = None  # what to go back to, and when
        self._seq = 0
        self.uptime_s = self.energy_j = 0.0
        self.sent = self.delivered = self.transmissions = 0
        self.state_s = np.zeros(4)

    def obey(self, command: Command, now: float) -> Ack | None:
        """Old and expired commands are ignored. A repeat is answered again, but does nothing."""
        if command.version == self.version:
            return Ack(self.version, "applied", self.config)
        if command.version < self.version or (
            command.expires is not None and now > command.expires
        ):
            return None
        try:
            config = self.accept(self.config | command.config)
        except InputError:
            return Ack(command.version, "rejected", self.config)
        trusted = self._trial[0] if self._trial else self.config
        self._trial = (trusted, now + command.revert_after_s) if command.revert_after_s else None
        self.config, self.version = config, command.version
        return Ack(self.version, "applied", self.config)

    def accept(self, wanted: Config) -> Config:
        """The values that the radio really takes."""
        return complete_config(self._parameters, wanted)

    def revert_if_due(self, now: float) -> None:
        if self._trial and now >= self._trial[1]:
            self.config, self._trial = self._trial[0], None

    def report(self, now: float, **samples: Any) -> Report:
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
