"""The Things Stack v3, through its MQTT integration."""

import json

from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.lorawan.steering import Steering
from twinloop_services.connectors.lorawan.uplinks import AGENT_PORT
from twinloop_services.connectors.protocol import Event, Publication
from twinloop_services.connectors.things_stack import events


class ThingsStack(NetworkServer):
    """The connector for The Things Stack v3, where a device is known by its ``device_id``."""

    kind = "things-stack"
    read_uplink = staticmethod(events.read_uplink)
    sign_of_life = staticmethod(events.sign_of_life)
    read_news = staticmethod(events.read_news)

    def open_api(self) -> Steering:
        from twinloop_services.connectors.things_stack.api import ThingsStackApi

        return ThingsStackApi(self.settings)

    @staticmethod
    def recognises(event: Event) -> bool:
        return "end_device_ids" in event

    def _topic_of(self, device: str) -> str:
        return f"v3/{self.settings.application}/devices/{device}"

    @property
    def filters(self) -> list[str]:
        kinds = ("up", "join", "down/ack", "down/failed")
        return [f"{self._topic_of('+')}/{kind}" for kind in kinds]

    def downlink(self, device: str, payload_base64: str, expires: int | None) -> Publication:
        """This server cannot let a downlink expire, but the agent ignores one that has."""
        downlink = {"f_port": AGENT_PORT, "frm_payload": payload_base64, "priority": "NORMAL"}
        body = {"downlinks": [downlink]}
        return f"{self._topic_of(device)}/down/push", json.dumps(body).encode()
