"""The dispatcher: commands from the log to the devices."""

import msgspec

from twinloop_services.controller.records import COMMANDS
from twinloop_services.monitoring import process
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_streams.clock import Clock
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.topics import Topics

_BATCH = 500


class Dispatcher:
    """A crash may repeat a command, which a device ignores, but never loses one."""

    def __init__(self, log: Log, broker: Broker, topics: Topics, clock: Clock) -> None:
        self._topics, self._clock = topics, clock
        self._connection = Connection(broker)
        self._commands = log.reader(COMMANDS, "dispatcher")
        self.published = 0

    @property
    def is_ready(self) -> bool:
        return self._connection.is_connected and self._commands.has_joined

    def step(self, timeout_s: float = 0.0) -> bool:
        orders = [COMMANDS.decode(value) for _, value in self._commands.poll(_BATCH, timeout_s)]
        if not orders:
            return False
        published = [
            self._connection.publish(
                self._topics.of(order.fleet, order.device, "cmd"),
                msgspec.json.encode(order.command),
            )
            for order in orders
            if order.command.expires is None or order.command.expires > self._clock()
        ]
        self._connection.confirm(published)
        self._commands.commit()
        self.published += len(published)
        process.COMMANDS.inc(len(published))
        return True

    def lag(self) -> int:
        return self._commands.lag()

    def close(self) -> None:
        self._connection.close()
        self._commands.close()
