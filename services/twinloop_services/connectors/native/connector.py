"""The connector of every fleet that names no server."""

from collections.abc import Sequence

import msgspec

from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.protocol import Connector, Outgoing, Publish
from twinloop_services.connectors.topics import Topics
from twinloop_streams.messages.device import Telemetry


class Native(Connector):
    """The connector for Twinloop's own JSON messages.

    One serves all the fleets that use them, because their topics name the fleet.
    """

    def __init__(self, topics: Topics) -> None:
        self._topics = topics

    @property
    def filters(self) -> list[str]:
        return [self._topics.every("up"), self._topics.every("ack")]

    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry:
        return decode_device_message(topic, payload, received)

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        publications = []
        for each in commands:
            topic = self._topics.of(each.fleet, each.device, "cmd")
            publications.append((topic, msgspec.json.encode(each.command)))
        publish(publications)
