"""The dispatcher: commands from the log to the devices."""

import logging
from collections.abc import Mapping

import msgspec

from twinloop_services.controller.records import COMMANDS, Order
from twinloop_services.lorawan.servers import NetworkServer
from twinloop_services.monitoring import process
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import TwinloopError
from twinloop_streams.clock import Clock
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.topics import Topics

_BATCH = 500


class Dispatcher:
    """A crash may repeat a command, which a device ignores, but never loses one."""

    def __init__(
        self,
        log: Log,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        servers: Mapping[str, tuple[NetworkServer, Broker]] | None = None,
    ) -> None:
        self._log, self._topics, self._clock, self._servers = log, topics, clock, servers or {}
        self._connection = Connection(broker)
        self._downlinks: dict[str, Connection] = {}
        self._commands = log.reader(COMMANDS, "dispatcher")
        self.published = 0

    @property
    def is_ready(self) -> bool:
        return self._connection.is_connected and self._commands.has_joined

    def step(self, timeout_s: float = 0.0) -> bool:
        orders = [COMMANDS.decode(value) for _, value in self._commands.poll(_BATCH, timeout_s)]
        if not orders:
            return False
        live = [o for o in orders if o.command.expires is None or o.command.expires > self._clock()]
        direct = [order for order in live if order.fleet not in self._servers]
        self._connection.confirm(
            [
                self._connection.publish(
                    self._topics.of(o.fleet, o.device, "cmd"), msgspec.json.encode(o.command)
                )
                for o in direct
            ]
        )
        for fleet in {order.fleet for order in live} & self._servers.keys():
            self._send_downlinks(fleet, [order for order in live if order.fleet == fleet])
        self._commands.commit()
        self.published += len(live)
        process.COMMANDS.inc(len(live))
        return True

    def _send_downlinks(self, fleet: str, orders: list[Order]) -> None:
        """One server that is down must not hold up other fleets. The controller will try again."""
        server, broker = self._servers[fleet]
        try:
            if fleet not in self._downlinks:
                self._downlinks[fleet] = Connection(broker)
            connection, published = self._downlinks[fleet], []
            for order in orders:
                state = DEVICE_STATE.get(self._log, f"{fleet}/{order.device}")
                clock = state.agent if state else None
                published.append(
                    connection.publish(*server.downlink(order.device, order.command, clock))
                )
            connection.confirm(published)
        except TwinloopError as error:
            logging.getLogger("twinloop").warning("dispatcher: fleet %s: %s", fleet, error)

    def lag(self) -> int:
        return self._commands.lag()

    def close(self) -> None:
        for connection in (self._connection, *self._downlinks.values()):
            connection.close()
        self._commands.close()
