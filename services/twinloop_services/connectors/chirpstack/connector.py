"""ChirpStack v4, through its MQTT integration."""

import json
from datetime import UTC, datetime

from twinloop_services.connectors.chirpstack import events
from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.lorawan.steering import Steering
from twinloop_services.connectors.lorawan.uplinks import AGENT_PORT
from twinloop_services.connectors.protocol import Event, Publication


class ChirpStack(NetworkServer):
    """The connector for ChirpStack v4. It also reads recordings of version 3."""

    kind = "chirpstack"
    read_uplink = staticmethod(events.read_uplink)
    sign_of_life = staticmethod(events.sign_of_life)
    read_news = staticmethod(events.read_news)

    def open_api(self) -> Steering:
        from twinloop_services.connectors.chirpstack.api import ChirpStackApi

        return ChirpStackApi(self.settings)

    @staticmethod
    def recognises(event: Event) -> bool:
        return "deviceInfo" in event or "devEUI" in event or "devEui" in event

    def _topic_of(self, device: str) -> str:
        return f"application/{self.settings.application}/device/{device}"

    @property
    def filters(self) -> list[str]:
        kinds = ("up", "join", "ack", "status", "log")
        return [f"{self._topic_of('+')}/event/{kind}" for kind in kinds]

    def downlink(self, device: str, payload_base64: str, expires: int | None) -> Publication:
        body = {"devEui": device, "confirmed": False, "fPort": AGENT_PORT, "data": payload_base64}
        if expires is not None:
            body["expiresAt"] = datetime.fromtimestamp(expires, UTC).isoformat()
        return f"{self._topic_of(device)}/command/down", json.dumps(body).encode()
