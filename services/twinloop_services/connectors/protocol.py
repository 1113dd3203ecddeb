"""What a way of reaching devices must do.

A connector turns what arrives into telemetry, turns a command into whatever its devices obey, and
states what it is able to do. A new one subclasses ``Connector``, and is passed to
``registry.register``.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from pydantic import Field

from twinloop_services.mqtt.connection import Tls
from twinloop_streams.messages.device import Abilities, AgentClock, Command, Telemetry

Event = dict[str, Any]  # a JSON object from a network server
Publication = tuple[str, bytes]  # a topic and a payload
# Publishes on the connector's broker, and returns once the broker has taken everything.
Publish = Callable[[Sequence[Publication]], None]


@dataclass(frozen=True)
class Outgoing:
    """A command on its way to one device."""

    fleet: str
    device: str
    command: Command
    clock: AgentClock | None = None  # of its agent, if it has shown one


class ServerSettings(Tls):
    """A fleet's ``[server]`` section. A connector may add keys of its own in a subclass."""

    kind: str
    url: str = Field(repr=False)  # of the MQTT broker
    secrets: str = Field("LORAWAN", pattern=r"^[A-Z0-9_]+$")  # TWINLOOP_<this>_USERNAME, _PASSWORD


class Connector(Protocol):
    """One way of reaching devices."""

    abilities: Abilities = Abilities()

    @property
    @abstractmethod
    def filters(self) -> list[str]:
        """The topics on which its devices' messages arrive."""

    @abstractmethod
    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry | None:
        """Read one message. It may raise ``InputError``, and nothing else.

        :param received: when it arrived, by our clock
        :returns: None for a sound message that tells nothing
        """

    @abstractmethod
    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        """Pass commands on to their devices. The same one may come again after a crash."""

    def close(self) -> None:
        """Let go of any connection of its own."""
        return


class ServerConnector(Connector, Protocol):
    """A connector that a fleet chooses by the ``kind`` in its ``[server]`` section."""

    kind: ClassVar[str]
    settings_type: ClassVar[type[ServerSettings]] = ServerSettings

    @abstractmethod
    def __init__(self, fleet: str, settings: Any) -> None:
        """Keep the fleet's name and settings. It must not connect to anything yet."""

    @staticmethod
    def recognises(event: Event) -> bool:
        """Whether a line of a recording is one of this server's events."""
        return False

    @classmethod
    def decode_event(cls, event: Event, fleet: str, received: float) -> Telemetry | None:
        """Read an event that it recognises. ``received`` serves if the event has no time."""
        return None
