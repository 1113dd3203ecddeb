"""Between nodes that run the agent and the twin's MQTT topics."""

import logging
import queue
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import replace

from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.iotlab.links import OnLine, SerialLink, is_node
from twinloop_services.connectors.iotlab.meters import Meter
from twinloop_services.connectors.native.messages import decode_command
from twinloop_services.connectors.protocol import Outgoing, Publication
from twinloop_services.connectors.topics import Topics, split_topic
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.clock import wall_clock
from twinloop_streams.messages.device import Ack, AgentClock, Report

OpenLink = Callable[[OnLine, Callable[[], None]], SerialLink]

_QUEUED_EVENTS = 10_000
_METERING_S = 0.5
_logger = logging.getLogger("twinloop")


class Gateway:
    """Lines and commands come in on other threads, and are handled in order on one."""

    def __init__(
        self,
        fleet: str,
        topics: Topics,
        positions_m: Mapping[str, list[float]],
        traces: Path | None,
    ) -> None:
        self._fleet, self._topics, self._positions_m, self._traces = (
            fleet,
            topics,
            positions_m,
            traces,
        )
        self._connector = SerialAgents(fleet)
        self._filter = topics.of_fleet(fleet, "cmd")
        self._events: queue.Queue[Callable[[], None]] = queue.Queue(_QUEUED_EVENTS)
        self._clocks: dict[str, AgentClock] = {}
        self._meters: dict[str, Meter] = {}

    def _publish(self, node: str, message: Report | Ack) -> None:
        topic = self._topics.of(self._fleet, node, "ack" if isinstance(message, Ack) else "up")
        self._twin.publish(topic, msgspec.json.encode(message))

    def _take_line(self, node: str, text: str, now: float) -> None:
        telemetry = self._connector.decode(node, text.encode(), now) if is_node(node) else None
        if telemetry and telemetry.ack:
            self._publish(node, telemetry.ack)
        if not (telemetry and telemetry.report and telemetry.agent):
            return
        if node not in self._clocks:
            _logger.info("%s is reporting", node)
        self._clocks[node] = telemetry.agent
        report = replace(telemetry.report, time=now, position_m=self._positions_m.get(node))
        if self._traces is None:
            self._publish(node, report)
        else:
            self._meters.setdefault(node, Meter(self._traces, node)).hold(report)

    def _take_command(self, topic: str, payload: bytes) -> None:
        """Only for a node that has been heard, and only that boot of it will obey."""
        _, node, _ = split_topic(topic)
        if clock := self._clocks.get(node):
            outgoing = Outgoing(self._fleet, node, decode_command(payload), clock)
            self._connector.send([outgoing], self._write_lines)

    def _write_lines(self, lines: Sequence[Publication]) -> None:
        for node, line in lines:
            self._link.send(node, line.decode())

    def _end(self) -> None:
        raise UnavailableError("serial_aggregator has ended")

    def run(self, broker: Broker, open_link: OpenLink) -> None:
        """Until it is interrupted, or the link ends."""
        put = self._events.put
        self._twin = Connection(
            broker, [self._filter], lambda *m: put(partial(self._take_command, *m))
        )
        with closing(self._twin):
            self._link = open_link(
                lambda node, text: put(partial(self._take_line, node, text, wall_clock())),
                lambda: put(self._end),
            )
            with closing(self._link):
                self._handle_events()

    def _handle_events(self) -> None:
        metered = 0.0
        while True:
            with suppress(queue.Empty):
                event = self._events.get(timeout=_METERING_S)
                try:
                    event()
                except InputError as error:
                    _logger.warning("%r: %s", getattr(event, "args", [""])[0], error)
            if (now := wall_clock()) >= metered + _METERING_S:
                metered = now
                for node, meter in self._meters.items():
                    for report in meter.release(now):
                        self._publish(node, report)
