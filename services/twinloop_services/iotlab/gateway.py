"""Between nodes that run the agent and the twin's MQTT topics."""

import logging
import queue
from collections.abc import Callable, Mapping
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import msgspec
from msgspec.structs import replace

from twinloop_services.iotlab.links import OnLine, SerialLink, is_node
from twinloop_services.iotlab.meters import Meter
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.clock import wall_clock
from twinloop_streams.messages.compact import (
    clock_of,
    decode_compact,
    encode_command,
    from_line,
    to_line,
)
from twinloop_streams.messages.decode import decode_command
from twinloop_streams.messages.device import Ack, AgentClock, Report
from twinloop_streams.messages.topics import Topics, split_topic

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
        self._filter = topics.of_fleet(fleet, "cmd")
        self._events: queue.Queue[Callable[[], None]] = queue.Queue(_QUEUED_EVENTS)
        self._clocks: dict[str, AgentClock] = {}
        self._meters: dict[str, Meter] = {}

    def _publish(self, node: str, message: Report | Ack) -> None:
        topic = self._topics.of(self._fleet, node, "ack" if isinstance(message, Ack) else "up")
        self._twin.publish(topic, msgspec.json.encode(message))

    def _take_line(self, node: str, text: str, now: float) -> None:
        if not is_node(node) or (message := from_line(text)) is None:
            return None
        decoded = decode_compact(message)
        if isinstance(decoded, Ack):
            return self._publish(node, decoded)
        if node not in self._clocks:
            _logger.info("%s is reporting", node)
        self._clocks[node] = clock_of(decoded, now)
        report = replace(decoded, time=now, position_m=self._positions_m.get(node))
        if self._traces is None:
            return self._publish(node, report)
        return self._meters.setdefault(node, Meter(self._traces, node)).hold(report)

    def _take_command(self, topic: str, payload: bytes) -> None:
        """Only for a node that has been heard, and only that boot of it will obey."""
        if clock := self._clocks.get(node := split_topic(topic)[1]):
            self._link.send(node, to_line(encode_command(decode_command(payload), clock)))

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
