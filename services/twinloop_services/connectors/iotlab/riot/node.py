"""One node's radio: finding it, setting it, and the versions and trials that RIOT lacks."""

import logging
import math
from collections.abc import Callable, Mapping
from ipaddress import IPv6Address
from typing import NamedTuple

from twinloop_services.connectors.iotlab.riot import output
from twinloop_services.connectors.iotlab.riot.shell import Shell
from twinloop_sim.radio.parameters import Parameter
from twinloop_streams.messages.device import Abilities, Ack, Command

PORT = 8888
# A trial is timed here and not on the node, so it does not end if this process is killed.
ABILITIES = Abilities(
    settable=dict.fromkeys(output.KEYS), goes_back_by_itself=False, times_trials=True
)

_CHECK_EVERY_S = 60.0  # the banner of a reboot can be missed, so the values are read again
_RETRY_S = 2.0
_END_OF_IFCONFIG = r"Statistics for IPv6[\s\S]*TX succeeded"
_END_OF_RPL = r"parent \[addr|instance table:\s+\[ \]|command not found"

_logger = logging.getLogger("twinloop")

Values = dict[str, int]


class _Trial(NamedTuple):
    fallback: Values
    ends: float


class Node:
    """Keeps a node on the values that it should have, whatever it forgets."""

    def __init__(
        self,
        name: str,
        parameters: Mapping[str, Parameter],
        write: Callable[[str], None],
        acknowledge: Callable[[Ack], None],
    ) -> None:
        self.name = name
        self.shell = Shell(write)
        self.interface: output.Interface | None = None
        self.config: Values = {}  # as it was last read from the node
        self.parent: IPv6Address | None = None  # its link-local address, in a routed network
        self.version = 0
        self.changed = 0.0  # when the config or the version last did
        self._parameters = parameters
        self._acknowledge = acknowledge
        self._wanted: Values = {}
        self._trial: _Trial | None = None
        self._command: Command | None = None  # while it is being carried out
        self._joins_port: bool | None = None  # since 2026.04, `udp send` takes [address]:port
        self._next_check = 0.0
        self._was_missed = False

    @property
    def is_ready(self) -> bool:
        """Whether it is known to be on the wanted values, and can be told to send."""
        is_known = self.interface is not None and self._joins_port is not None
        return is_known and self.config == self._wanted

    @property
    def is_settled(self) -> bool:
        """Whether it is ready, and nothing is about to be set or read."""
        return self.is_ready and 0 < self._next_check < math.inf

    @property
    def is_routed(self) -> bool:
        """Whether it has a global address, as a node gets from the root of a mesh."""
        return bool(self.interface and not all(a.is_link_local for a in self.interface.addresses))

    def ask_for_parent(self) -> None:
        """Read its parent again, if it is in a mesh. It keeps the last that it was seen to have."""

        def take(answer: str, now: float) -> None:
            self.parent = output.read_parent(answer) or self.parent

        if self.is_routed:
            self.shell.ask("rpl", _END_OF_RPL, take)

    def sending_to(self, address: IPv6Address) -> str:
        """The command that sends a packet, but for its payload."""
        target = f"[{address}]:{PORT}" if self._joins_port else f"{address} {PORT}"
        return f"udp send {target} "

    def doubt(self) -> None:
        """It has restarted, or did not answer: look at it again before it is used."""
        self.shell.forget()
        self.interface, self._next_check = None, 0.0

    def tick(self, now: float) -> None:
        """End a trial that is due, and check the node when it is time."""
        if self._trial and now >= self._trial.ends and not self._command:
            self.end_trial()
        if now >= self._next_check:
            self._next_check = math.inf
            if self._joins_port is None:
                self.shell.ask("udp send", "usage:", self._take_usage)
            self.shell.ask("ifconfig", _END_OF_IFCONFIG, self._compare)
        self.shell.tick(now)

    def end_trial(self) -> None:
        """Go back to the last values that were confirmed."""
        if self._trial:
            self._wanted, self._trial = self._trial.fallback, None
        self._command = None
        self._check_soon()

    def obey(self, command: Command, now: float) -> None:
        """Take a command as our agent would. It is acknowledged once the node shows its values."""
        has_expired = command.expires is not None and now > command.expires
        if command.version == self.version and self.is_ready:
            self._acknowledge(Ack(self.version, "applied", self.config))
        elif command.version <= self.version or has_expired or self._command or not self.is_ready:
            return  # the controller sends it again, if it still matters
        elif all(self._can_set(name, value) for name, value in command.config.items()):
            self._command = command
            self._check_soon()
        else:
            self._acknowledge(Ack(command.version, "rejected", self.config))

    def _check_soon(self) -> None:
        if self._next_check != math.inf:  # else one is under way
            self._next_check = 0.0

    def _can_set(self, name: str, value: float) -> bool:
        """RIOT says "success" to values that the radio does not have, so they stop here."""
        return name in self.config and value in self._parameters[name].values

    def _take_usage(self, answer: str, now: float) -> None:
        if "usage:" in answer:
            self._joins_port = ">:<port>" in answer or "]:<port>" in answer

    def _in_force(self, shown: Values) -> Values:
        """RIOT shows the power that was asked for. The radio takes its next level down."""
        if "tx_power_dbm" not in shown:
            return shown
        levels = sorted(int(level) for level in self._parameters["tx_power_dbm"].values)
        lower = [level for level in levels if level <= shown["tx_power_dbm"]]
        return shown | {"tx_power_dbm": lower[-1] if lower else levels[0]}

    def _read(self, answer: str, now: float) -> bool:
        """Take in the output of ``ifconfig``, and return whether it could be used."""
        self.interface = output.read_interface(answer)
        config = self._in_force(self.interface.values) if self.interface else {}
        if not config or not config.keys() >= self._wanted.keys():
            if not self._was_missed:
                _logger.warning("%s: no radio in its answer to ifconfig; trying again", self.name)
            self._was_missed, self.interface, self._next_check = True, None, now + _RETRY_S
            return False
        if config != self.config:
            self.config, self.changed = config, now
        self._was_missed, self._wanted = False, config | self._wanted
        return True

    @property
    def _target(self) -> Values:
        asked = self._command.config if self._command else {}
        return self._wanted | {name: int(value) for name, value in asked.items()}

    def _compare(self, answer: str, now: float) -> None:
        """Set whatever differs from the target, and read it back."""
        if not self._read(answer, now):
            return
        assert self.interface is not None
        wrong = {name: value for name, value in self._target.items() if self.config[name] != value}
        if not wrong:
            self._conclude(self._command, now)
            return
        for name, value in wrong.items():
            line = f"ifconfig {self.interface.number} set {output.KEYS[name]} {value}"
            self.shell.ask(line, "success:|error:|usage:", lambda answer, now: None)
        command = self._command

        def read_back(answer: str, now: float) -> None:
            if self._read(answer, now):
                self._conclude(command, now)

        self.shell.ask("ifconfig", _END_OF_IFCONFIG, read_back)

    def _conclude(self, command: Command | None, now: float) -> None:
        """Answer the command that was carried out, unless it has since been called off."""
        if command and command is self._command:
            is_applied = self.config == self._target
            if is_applied:
                fallback = self._trial.fallback if self._trial else self._wanted
                trial_s = command.revert_after_s
                self._trial = _Trial(fallback, now + trial_s) if trial_s else None
                self._wanted, self.version, self.changed = self.config, command.version, now
            self._command = None
            status = "applied" if is_applied else "rejected"
            self._acknowledge(Ack(command.version, status, self.config))
        is_done = self.is_ready and not self._command
        self._next_check = now + (_CHECK_EVERY_S if is_done else _RETRY_S)
