"""The MQTT topics and downlinks of ChirpStack v4 and The Things Stack v3."""

import base64
import json
from typing import Literal

import msgspec
from pydantic import Field

from twinloop_services.mqtt.connection import Tls
from twinloop_sim.errors import InputError
from twinloop_streams.messages.compact import encode_command
from twinloop_streams.messages.decode import decode_json
from twinloop_streams.messages.device import AgentClock, Command, Telemetry
from twinloop_streams.messages.lorawan_servers import AGENT_PORT, decode_server_event
from twinloop_streams.messages.topics import check_name

_EVENTS = msgspec.json.Decoder(dict[str, object])


class NetworkServer(Tls):
    kind: Literal["chirpstack", "things-stack"]
    url: str = Field(repr=False)
    application: str = Field(pattern=r"^[\w@.-]{1,128}$")  # with its @tenant, on The Things Stack
    secrets: str = Field("LORAWAN", pattern=r"^[A-Z0-9_]+$")  # TWINLOOP_<this>_USERNAME, _PASSWORD

    def _device_topic(self, device: str) -> str:
        if self.kind == "chirpstack":
            return f"application/{self.application}/device/{device}"
        return f"v3/{self.application}/devices/{device}"

    @property
    def filters(self) -> list[str]:
        """Uplinks, joins, and the acknowledgements of confirmed downlinks."""
        events = (
            ("event/up", "event/join", "event/ack")
            if self.kind == "chirpstack"
            else ("up", "join", "down/ack")
        )
        return [f"{self._device_topic('+')}/{event}" for event in events]

    def downlink(
        self, device: str, command: Command, clock: AgentClock | None
    ) -> tuple[str, bytes]:
        """Unconfirmed, because the agent answers in its next uplink anyway."""
        topic = self._device_topic(check_name("device", device))
        data = base64.b64encode(encode_command(command, clock)).decode()
        if self.kind == "chirpstack":
            body = {"devEui": device, "confirmed": False, "fPort": AGENT_PORT, "data": data}
            return f"{topic}/command/down", json.dumps(body).encode()
        downlink = {"f_port": AGENT_PORT, "frm_payload": data, "priority": "NORMAL"}
        return f"{topic}/down/push", json.dumps({"downlinks": [downlink]}).encode()


def decode_event(fleet: str, _topic: str, payload: bytes, received: float) -> Telemetry:
    if telemetry := decode_server_event(decode_json(_EVENTS, payload), fleet, received):
        return msgspec.structs.replace(telemetry, received=received)
    raise InputError("the event is not an uplink, a join or an acknowledgement")
