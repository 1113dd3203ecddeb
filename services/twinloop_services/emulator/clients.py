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
# The longest that an early command waits for all the connections to be made. It is bounded so that
# a failed start cannot block a connection's thread for ever.
_CONNECT_WAIT_S = 10.0
# The devices share these. One each would be more lifelike, but costs a socket and a thread.
_CONNECTIONS = 4


class FleetClients:
    """Connects an emulated fleet to a broker: it publishes reports, and answers commands.

    :param name: the fleet's name in the topics
    """

    def __init__(self, fleet: EmulatedFleet, name: str, broker: Broker, topics: Topics) -> None:
        self._fleet = fleet
        self._topic = partial(topics.of, name)
        self._counters_lock = threading.Lock()
        self._is_connected = threading.Event()
        self.behind_s = 0.0  # in all, by which ``paced`` has fallen behind the wall clock
        self.published = 0
        self.commands_received = 0
        self._unconfirmed: list[MQTTMessageInfo] = []
        self._connections: list[Connection] = []
        self._connection_of: dict[str, Connection] = {}
        self._connect(broker)

    def _connect(self, broker: Broker) -> None:
        devices = list(self._fleet.devices)
        for first in range(min(_CONNECTIONS, len(devices))):
            group = devices[first::_CONNECTIONS]
            command_topics = [self._topic(device, "cmd") for device in group]
            connection = Connection(broker, command_topics, self._on_command)
            self._connections.append(connection)
            self._connection_of |= dict.fromkeys(group, connection)
        self._is_connected.set()

    def _on_command(self, topic: str, payload: bytes) -> None:
        device = split_topic(topic)[1]
        self._is_connected.wait(_CONNECT_WAIT_S)  # a retained command comes with the subscription
        self._publish(self._fleet.receive(device, payload))
        with self._counters_lock:
            self.commands_received += 1

    def _publish(self, messages: Sequence[Message]) -> list[MQTTMessageInfo]:
        with self._counters_lock:
            self.published += len(messages)
        return [
            self._connection_of[device].publish(self._topic(device, kind), payload)
            for device, kind, payload in messages
        ]

    def live(self) -> Outcome:
        """Run for one reporting interval, and publish the reports."""
        outcome, messages = self._fleet.live()
        sendable = [message for message in messages if self._connection_of[message[0]].is_connected]
        self._unconfirmed = self._publish(sendable)
        return outcome

    def paced(self, speed: float) -> Iterator[Outcome]:
        """Run interval after interval, ``speed`` times as fast as the wall clock.

        After a delay, it does not hurry to catch up.
        """
        due = time.monotonic()
        while True:
            yield self.live()
            due += self._fleet.interval_s / speed
            behind_s = time.monotonic() - due
            if behind_s > 0:
                _logger.warning("the fleet has fallen %.1f s behind the wall clock", behind_s)
                self.behind_s += behind_s
                due += behind_s
            time.sleep(max(-behind_s, 0.0))

    def close(self) -> None:
        """Wait for the broker to confirm the last reports, and disconnect."""
        with suppress(UnavailableError):
            self._connections[0].confirm(self._unconfirmed)
        for connection in self._connections:
            connection.close()
