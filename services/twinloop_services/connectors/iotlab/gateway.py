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

# Opens a link, given what to call for each line and what to call if the link ends.
OpenLink = Callable[[OnLine, Callable[[], None]], SerialLink]

_QUEUED_EVENTS = 10_000  # past this the readers wait: room for a burst, against memory
_METERING_S = 0.5  # between looks at the power traces: the delay of reports, against file reads
_logger = logging.getLogger("twinloop")


class Gateway:
    """Publishes the nodes' reports to the twin, and passes its commands on to them.

    Lines and commands come in on other threads, and are handled in order on one.

    :param positions_m: of the nodes, by name, to add to their reports
    :param traces: the folder of the testbed's power traces, if reports are to carry energy
    """

    def __init__(
        self,
        fleet: str,
        topics: Topics,
        positions_m: Mapping[str, list[float]],
        traces: Path | None,
    ) -> None:
        self._fleet = fleet
        self._topics = topics
        self._positions_m = positions_m
        self._traces = traces
        self._connector = SerialAgents(fleet)
        self._command_filter = topics.of_fleet(fleet, "cmd")
        self._events: queue.Queue[Callable[[], None]] = queue.Queue(_QUEUED_EVENTS)
        self._clocks: dict[str, AgentClock] = {}
        self._meters: dict[str, Meter] = {}

    def _publish(self, node: str, message: Report | Ack) -> None:
        kind = "ack" if isinstance(message, Ack) else "up"
        topic = self._topics.of(self._fleet, node, kind)
        self._twin.publish(topic, msgspec.json.encode(message))

    def _take_line(self, node: str, text: str, now: float) -> None:
        if not is_node(node):
            return
        telemetry = self._connector.decode(node, text.encode(), now)
        if telemetry is None:
            return
        if telemetry.ack:
            self._publish(node, telemetry.ack)
        if telemetry.report and telemetry.agent:
            self._take_report(node, telemetry.report, telemetry.agent, now)

    def _take_report(self, node: str, report: Report, clock: AgentClock, now: float) -> None:
        """Give a report its time and position. Publish it, or hold it for its power trace."""
        if node not in self._clocks:
            _logger.info("%s is reporting", node)
        self._clocks[node] = clock
        report = replace(report, time=now, position_m=self._positions_m.get(node))
        if self._traces is None:
            self._publish(node, report)
            return
        if node not in self._meters:
            self._meters[node] = Meter(self._traces, node)
        self._meters[node].hold(report)

    def _take_command(self, topic: str, payload: bytes) -> None:
        """Pass a command on, if its node has been heard. Only the boot last heard will obey."""
        _, node, _ = split_topic(topic)
        if clock := self._clocks.get(node):
            outgoing = Outgoing(self._fleet, node, decode_command(payload), clock)
            self._connector.send([outgoing], self._write_lines)

    def _write_lines(self, lines: Sequence[Publication]) -> None:
        for node, line in lines:
            self._link.send(node, line.decode())

    def _end(self) -> None:
        raise UnavailableError("serial_aggregator has ended")

    def _queue_command(self, topic: str, payload: bytes) -> None:
        self._events.put(partial(self._take_command, topic, payload))

    def _queue_line(self, node: str, text: str) -> None:
        self._events.put(partial(self._take_line, node, text, wall_clock()))

    def _queue_end(self) -> None:
        self._events.put(self._end)

    def run(self, broker: Broker, open_link: OpenLink) -> None:
        """Carry messages both ways, until it is interrupted or the link ends."""
        self._twin = Connection(broker, [self._command_filter], self._queue_command)
        with closing(self._twin):
            self._link = open_link(self._queue_line, self._queue_end)
            with closing(self._link):
                self._handle_events()

    def _handle_events(self) -> None:
        last_metered = 0.0
        while True:
            self._handle_next_event()
            now = wall_clock()
            if now >= last_metered + _METERING_S:
                last_metered = now
                self._publish_metered_reports(now)

    def _handle_next_event(self) -> None:
        """Wait briefly for a line or a command. One that is unusable only earns a warning."""
        with suppress(queue.Empty):
            event = self._events.get(timeout=_METERING_S)
            try:
                event()
            except InputError as error:
                node_or_topic = getattr(event, "args", [""])[0]
                _logger.warning("%r: %s", node_or_topic, error)

    def _publish_metered_reports(self, now: float) -> None:
        for node, meter in self._meters.items():
            for report in meter.release(now):
                self._publish(node, report)
