"""Nodes that run the agent, and talk over their serial ports."""

from collections.abc import Sequence

from twinloop_services.connectors.agent import (
    clock_of,
    decode_compact,
    encode_command,
    from_line,
    to_line,
)
from twinloop_services.connectors.protocol import Connector, Outgoing, Publish
from twinloop_streams.messages.device import Ack, Telemetry
from twinloop_streams.messages.names import check_name


class SerialAgents(Connector):
    """Its transport is a serial link and not a broker: a topic is a node, and a payload a line."""

    def __init__(self, fleet: str) -> None:
        self._fleet = fleet

    @property
    def filters(self) -> list[str]:
        return ["+"]

    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry | None:
        """None for a line that is the firmware's own chatter."""
        if (message := from_line(payload.decode(errors="replace"))) is None:
            return None
        node, decoded = check_name("device", topic), decode_compact(message)
        if isinstance(decoded, Ack):
            return Telemetry(self._fleet, node, received, ack=decoded)
        return Telemetry(self._fleet, node, received, decoded, agent=clock_of(decoded, received))

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        lines = []
        for each in commands:
            line = to_line(encode_command(each.command, each.clock))
            lines.append((check_name("device", each.device), line.encode()))
        publish(lines)
