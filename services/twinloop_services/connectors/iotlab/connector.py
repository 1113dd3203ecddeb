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
    """The connector for agents on serial ports.

    There is no broker: a topic is a node's name, and a payload is a line.
    """

    def __init__(self, fleet: str) -> None:
        self._fleet = fleet

    @property
    def filters(self) -> list[str]:
        return ["+"]

    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry | None:
        """Read one line from a node. It gives None if it is the firmware's own output."""
        message = from_line(payload.decode(errors="replace"))
        if message is None:
            return None
        node = check_name("device", topic)
        decoded = decode_compact(message)
        if isinstance(decoded, Ack):
            return Telemetry(self._fleet, node, received, ack=decoded)
        return Telemetry(self._fleet, node, received, decoded, agent=clock_of(decoded, received))

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        lines = []
        for each in commands:
            line = to_line(encode_command(each.command, each.clock))
            lines.append((check_name("device", each.device), line.encode()))
        publish(lines)
