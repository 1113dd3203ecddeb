"""What a connector does for any LoRaWAN network server."""

import base64
from abc import abstractmethod
from collections.abc import Sequence
from typing import Annotated, Literal, Self

import msgspec
from pydantic import BeforeValidator, Field, model_validator

from twinloop_services.connectors.agent import encode_command
from twinloop_services.connectors.decoding import EVENTS, decode_json
from twinloop_services.connectors.lorawan.steering import Steering
from twinloop_services.connectors.lorawan.uplinks import ServerUplink, as_telemetry
from twinloop_services.connectors.protocol import (
    Event,
    Outgoing,
    Publication,
    Publish,
    ServerConnector,
    ServerSettings,
)
from twinloop_services.secrets import secret
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.radio.regions import packaged_regions
from twinloop_streams.messages.device import Abilities, Telemetry, Told
from twinloop_streams.messages.names import check_name

# A server queues a downlink at once, but The Things Stack disconnects a client that sends too many.
_COMMANDS_PER_S = 5.0
_STEERED = Abilities(
    settable={"spreading_factor": None, "tx_power_dbm": None, "nb_trans": [1, 2, 3]},
    goes_back_by_itself=False,
    times_trials=True,
    confirms_by="values",
    needs="adr",
    least_margin_db=4.0,  # a decibel more than ChirpStack's plugin insists on
)


def _known_region(name: object) -> str | None:
    if name is not None and str(name).upper() not in packaged_regions():
        raise InputError(unknown("region", str(name), packaged_regions()))
    return None if name is None else str(name).upper()


class NetworkServerSettings(ServerSettings):
    """The ``[server]`` section of a LoRaWAN fleet."""

    application: str = Field(pattern=r"^[\w@.-]{1,128}$")  # with its @tenant, on The Things Stack
    steer: Literal["agent", "adr"] = "agent"
    api: str | None = Field(None, pattern=r"^https?://[^/@\s]+/?$")  # TWINLOOP_<secrets>_API_KEY
    region: Annotated[str | None, BeforeValidator(_known_region)] = None  # where none is told

    @model_validator(mode="after")
    def _steering_has_an_api(self) -> Self:
        if self.steer == "adr" and not self.api:
            raise InputError('steer = "adr" needs the address of the server\'s api')
        return self

    @property
    def api_key(self) -> str:
        """Raises ``InputError`` if it is not set."""
        if key := secret(f"{self.secrets}_API_KEY"):
            return key
        raise InputError(f"the server's api needs a key in TWINLOOP_{self.secrets}_API_KEY")


class NetworkServer(ServerConnector):
    """The base of the connectors for LoRaWAN network servers.

    A subclass says how its server writes an uplink, and how it takes a downlink.
    """

    settings_type = NetworkServerSettings

    def __init__(self, fleet: str, settings: NetworkServerSettings) -> None:
        self.fleet = fleet
        self.settings = settings
        with_agent = Abilities(needs="agent", commands_per_s=_COMMANDS_PER_S)
        self.abilities = _STEERED if settings.steer == "adr" else with_agent

    @abstractmethod
    def open_api(self) -> Steering:
        """The server's API, which the settings must name. It connects on first use."""

    @staticmethod
    @abstractmethod
    def read_news(event: Event) -> tuple[str, Told] | None:
        """The device, and what an event tells of its battery or of a downlink that failed."""

    @staticmethod
    @abstractmethod
    def read_uplink(event: Event) -> ServerUplink | None:
        """The frame that an event tells of, or None for another kind of event."""

    @staticmethod
    @abstractmethod
    def sign_of_life(event: Event) -> str | None:
        """The device that joined, or that acknowledged a downlink."""

    @abstractmethod
    def downlink(self, device: str, payload_base64: str, expires: int | None) -> Publication:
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
        if not self.recognises(event):
            raise InputError(f"the message is no event of {self.kind}")
        if telemetry := self.decode_event(event, self.fleet, received):
            region = telemetry.region and (self.settings.region or telemetry.region)
            # A live event is received by our clock, whatever time the server gave it.
            return msgspec.structs.replace(telemetry, received=received, region=region)
        try:
            news = self.read_news(event)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise InputError(f"the event is malformed: {error}") from error
        if news is None and topic.endswith("/up") and not event.get("simulated"):
            raise InputError("the event is not an uplink")
        if news is None:
            return None
        device, told = news
        return Telemetry(self.fleet, check_name("device", device), received, told=told)

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        """One that cannot be written does not hold up the rest, and is raised afterwards."""
        downlinks, errors = [], []
        for each in commands:
            try:
                device = check_name("device", each.device)
                payload = base64.b64encode(encode_command(each.command, each.clock)).decode()
                downlinks.append(self.downlink(device, payload, each.command.expires))
            except InputError as error:
                errors.append(error)
        publish(downlinks)
        if errors:
            raise errors[0]
