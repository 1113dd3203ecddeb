"""The dispatcher: commands from the log to the devices."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from twinloop_services import metrics
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.protocol import Connector, Outgoing, Publication
from twinloop_services.connectors.topics import Topics
from twinloop_services.controller.records import COMMANDS, Order
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import TwinloopError
from twinloop_streams.clock import Clock
from twinloop_streams.log.catalogue import DEVICE_STATE, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Telemetry

_BATCH = 500


def _publish_on(connection: Connection, publications: Sequence[Publication]) -> None:
    connection.confirm([connection.publish(topic, payload) for topic, payload in publications])


class Dispatcher:
    """A crash may repeat a command, which a device ignores, but never loses one."""

    def __init__(
        self,
        log: Log,
        broker: Broker,
        topics: Topics,
        clock: Clock,
        servers: Mapping[str, tuple[Connector, Broker]] | None = None,
    ) -> None:
        """Connect to the twin's own broker.

        :param servers: for each fleet that is behind a server, its connector and its broker
        """
        self._log, self._clock = log, clock
        self._native = Native(topics)
        self._servers = servers or {}
        self._connection = Connection(broker)
        self._server_connections: dict[str, Connection] = {}
        self._commands = log.reader(COMMANDS, "dispatcher")
        self.published = 0

    @property
    def is_ready(self) -> bool:
        return self._connection.is_connected and self._commands.has_joined

    def step(self, timeout_s: float = 0.0) -> bool:
        orders = [COMMANDS.decode(value) for _, value in self._commands.poll(_BATCH, timeout_s)]
        if not orders:
            return False
        by_fleet = defaultdict(list)
        for order in filter(self._is_in_time, orders):
            by_fleet[order.fleet].append(order)
        for fleet, its_orders in by_fleet.items():
            if fleet in self._servers:
                self._send_through_server(fleet, its_orders)
            else:
                commands = [Outgoing(fleet, order.device, order.command) for order in its_orders]
                self._native.send(commands, partial(_publish_on, self._connection))
        self._commands.commit()
        sent = sum(map(len, by_fleet.values()))
        self.published += sent
        metrics.COMMANDS.inc(sent)
        return True

    def _is_in_time(self, order: Order) -> bool:
        return order.command.expires is None or order.command.expires > self._clock()

    def _send_through_server(self, fleet: str, orders: list[Order]) -> None:
        """One server that is down must not hold up other fleets. The controller will try again."""
        connector, _ = self._servers[fleet]
        commands = []
        for order in orders:
            state = DEVICE_STATE.get(self._log, f"{fleet}/{order.device}")
            commands.append(
                Outgoing(fleet, order.device, order.command, state.agent if state else None)
            )
        if connector.abilities.confirms_by == "values":
            self._tell_device_stage(orders)  # first, so that no report can overtake it
        try:
            connector.send(commands, partial(self._publish_to_server, fleet))
        except TwinloopError as error:
            logging.getLogger("twinloop").warning("dispatcher: fleet %s: %s", fleet, error)

    def _tell_device_stage(self, orders: list[Order]) -> None:
        now = self._clock()
        notes = [Telemetry(o.fleet, o.device, now, awaited=o.command) for o in orders]
        self._log.append([TELEMETRY.record(f"{each.fleet}/{each.device}", each) for each in notes])

    def _publish_to_server(self, fleet: str, publications: Sequence[Publication]) -> None:
        if fleet not in self._server_connections:
            _, broker = self._servers[fleet]
            self._server_connections[fleet] = Connection(broker)
        _publish_on(self._server_connections[fleet], publications)

    def lag(self) -> int:
        return self._commands.lag()

    def close(self) -> None:
        for connection in (self._connection, *self._server_connections.values()):
            connection.close()
        for connector, _ in self._servers.values():
            connector.close()
        self._commands.close()
