"""What a connector does for any LoRaWAN network server."""

import base64
from abc import abstractmethod
from collections.abc import Sequence

import msgspec
from pydantic import Field

from twinloop_services.connectors.agent import encode_command
from twinloop_services.connectors.decoding import EVENTS, decode_json
from twinloop_services.connectors.lorawan.uplinks import ServerUplink, as_telemetry
from twinloop_services.connectors.protocol import (
    Event,
    Outgoing,
    Publication,
    Publish,
    ServerConnector,
    ServerSettings,
)
from twinloop_sim.errors import InputError
from twinloop_streams.messages.device import Telemetry
from twinloop_streams.messages.names import check_name


class NetworkServerSettings(ServerSettings):
    """The ``[server]`` section of a LoRaWAN fleet."""

    application: str = Field(pattern=r"^[\w@.-]{1,128}$")  # with its @tenant, on The Things Stack


class NetworkServer(ServerConnector):
    """The base of the connectors for LoRaWAN network servers.

    A subclass says how its server writes an uplink, and how it takes a downlink.
    """

    settings_type = NetworkServerSettings

    def __init__(self, fleet: str, settings: NetworkServerSettings) -> None:
        self.fleet = fleet
        self.settings = settings

    @staticmethod
    @abstractmethod
    def read_uplink(event: Event) -> ServerUplink | None:
        """The frame that an event tells of, or None for another kind of event."""

    @staticmethod
    @abstractmethod
    def sign_of_life(event: Event) -> str | None:
        """The device that joined, or that acknowledged a downlink."""

    @abstractmethod
    def downlink(self, device: str, payload_base64: str) -> Publication:
        """The publication that has the server send a message to a device's agent.

        The downlink is unconfirmed, because the agent answers in its next uplink.
        """

    @classmethod
    def decode_event(cls, event: Event, fleet: str, received: float) -> Telemetry | None:
        try:
            if uplink := cls.read_uplink(event):
                return as_telemetry(uplink, fleet, received)
            device = cls.sign_of_life(event)
            return Telemetry(fleet, check_name("device", device), received) if device else None
        except KeyError as error:
            raise InputError(f"the uplink event lacks {error}") from error
        except (TypeError, AttributeError, ValueError, OverflowError) as error:
            raise InputError(f"the uplink event is malformed: {error}") from error

    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry | None:
        event = decode_json(EVENTS, payload)
        telemetry = self.decode_event(event, self.fleet, received)
        if not telemetry:
            raise InputError("the event is not an uplink, a join or an acknowledgement")
        # A live event is received by our clock, whatever time the server gave it.
        return msgspec.structs.replace(telemetry, received=received)

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        downlinks = []
        for each in commands:
            message = encode_command(each.command, each.clock)
            payload = base64.b64encode(message).decode()
            downlinks.append(self.downlink(check_name("device", each.device), payload))
        publish(downlinks)
