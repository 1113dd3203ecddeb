"""An emulated fleet on MQTT."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial

from paho.mqtt.client import MQTTMessageInfo

from twinloop_services.connectors.topics import Topics, split_topic
from twinloop_services.emulator.fleet import EmulatedFleet, Message
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import UnavailableError

_logger = logging.getLogger("twinloop")
_PATIENCE_S = 10.0
_CONNECTIONS = 4  # the devices share these


class FleetClients:
    def __init__(self, fleet: EmulatedFleet, name: str, broker: Broker, topics: Topics) -> None:
        self._fleet, self._topic = fleet, partial(topics.of, name)
        self._counting, self._is_connected = threading.Lock(), threading.Event()
        self.behind_s = 0.0
        self.published = self.commands_received = 0
        self._unconfirmed: list[MQTTMessageInfo] = []
        self._connections: list[Connection] = []
        self._connection_of: dict[str, Connection] = {}
        names = list(fleet.devices)
        for first in range(min(_CONNECTIONS, len(names))):
            group = names[first::_CONNECTIONS]
            connection = Connection(
                broker, [self._topic(n, "cmd") for n in group], self._on_command
            )
            self._connections.append(connection)
            self._connection_of |= dict.fromkeys(group, connection)
        self._is_connected.set()

    def _on_command(self, topic: str, payload: bytes) -> None:
        device = split_topic(topic)[1]
        self._is_connected.wait(_PATIENCE_S)  # a retained command comes with the subscription
        self._publish(self._fleet.receive(device, payload))
        with self._counting:
            self.commands_received += 1

    def _publish(self, messages: Sequence[Message]) -> list[MQTTMessageInfo]:
        with self._counting:
            self.published += len(messages)
        return [
            self._connection_of[device].publish(self._topic(device, kind), payload)
            for device, kind, payload in messages
        ]

    def live(self) -> Outcome:
        """Run for one reporting interval, and publish the reports."""
        outcome, messages = self._fleet.live()
        self._unconfirmed = self._publish(
            [m for m in messages if self._connection_of[m[0]].is_connected]
        )
        return outcome

    def paced(self, speed: float) -> Iterator[Outcome]:
        """Keep living, ``speed`` times as fast as the wall clock. Time is never taken back."""
        due = time.monotonic()
        while True:
            yield self.live()
            due += self._fleet.interval_s / speed
            if (behind_s := time.monotonic() - due) > 0:
                _logger.warning("the fleet has fallen %.1f s behind the wall clock", behind_s)
                self.behind_s += behind_s
                due += behind_s
            time.sleep(max(-behind_s, 0.0))

    def close(self) -> None:
        with suppress(UnavailableError):
            self._connections[0].confirm(self._unconfirmed)
        for connection in self._connections:
            connection.close()
