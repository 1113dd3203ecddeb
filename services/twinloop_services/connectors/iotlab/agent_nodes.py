"""Nodes that run our agent, which keeps its own counters, versions and trials."""

from collections.abc import Sequence

from msgspec.structs import replace

from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.iotlab.testbed import Firmware, Send
from twinloop_services.connectors.protocol import Outgoing, Publication
from twinloop_streams.messages.device import AgentClock, Command


class AgentNodes(Firmware):
    """Translates between the agent's lines and the twin's messages."""

    def __init__(self, send: Send, now: float, *, fleet: str) -> None:
        self.outbox = []
        self._send, self._fleet = send, fleet
        self._connector = SerialAgents(fleet)
        self._clocks: dict[str, AgentClock] = {}

    def take_line(self, node: str, text: str, now: float) -> None:
        telemetry = self._connector.decode(node, text.encode(), now)
        if telemetry and telemetry.ack:
            self.outbox.append((node, telemetry.ack))
        if telemetry and telemetry.report and telemetry.agent:
            self._clocks[node] = telemetry.agent
            self.outbox.append((node, replace(telemetry.report, time=now)))

    def take_command(self, node: str, command: Command, now: float) -> None:
        """Pass a command on, if its node has been heard. Only the boot last heard will obey."""
        if clock := self._clocks.get(node):
            self._connector.send([Outgoing(self._fleet, node, command, clock)], self._write)

    def _write(self, lines: Sequence[Publication]) -> None:
        for node, line in lines:
            self._send(node, line.decode())
