"""The dispatcher: commands from the log to the devices."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

from twinloop_services import metrics
from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.protocol import Connector, Outgoing, Publication
from twinloop_services.connectors.topics import Topics
from twinloop_services.controller.records import COMMANDS, Order
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_services.steering.steward import Steward
from twinloop_services.transport.last_look import by_its_clock, may_send
from twinloop_sim.errors import TwinloopError
from twinloop_streams.clock import Clock
from twinloop_streams.log.catalogue import DEVICE_STATE, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.device import Telemetry

_BATCH = 500  # commands to one commit: more would go faster, and more be repeated after a crash


def _publish_on(connection: Connection, publications: Sequence[Publication]) -> None:
    """Publish everything, and then wait until the broker has taken it."""
    published = [connection.publish(topic, payload) for topic, payload in publications]
    connection.confirm(published)


class Dispatcher:
    """Sends the controller's commands through each fleet's connector.

    It commits only after sending. Commands that wait from before its start are dropped, and
    the controller sends again those that it still wants.
    """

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
        self._log = log
        self._clock = clock
        self._started = clock()
        self._native = Native(topics)
        self._servers = servers or {}
        self._connection = Connection(broker)
        self._server_connections: dict[str, Connection] = {}
        self._commands = log.reader(COMMANDS, "dispatcher")
        self._stewards = [
            Steward(log, fleet, each.open_api(), each.settings, clock, self._commands.owns)
            for fleet, (each, _) in self._servers.items()
            if isinstance(each, NetworkServer) and each.settings.api
        ]
        self.published = 0

    @property
    def is_ready(self) -> bool:
        return self._connection.is_connected and self._commands.has_joined

    def step(self, timeout_s: float = 0.0) -> bool:
        """Send a batch's commands, and then commit. Return whether there was a batch."""
        orders = [COMMANDS.decode(value) for _, value in self._commands.poll(_BATCH, timeout_s)]
        for steward in self._stewards:
            steward.step()
        if not orders:
            return False
        by_fleet = defaultdict(list)
        self._log.refresh()  # so that a pause that has been acknowledged is seen
        for order in orders:
            if may_send(self._log, order, self._clock(), self._started):
                by_fleet[order.fleet].append(order)
        for fleet, its_orders in by_fleet.items():
            if fleet in self._servers:
                self._send_through_server(fleet, its_orders)
            else:
                self._send_directly(fleet, its_orders)
        self._commands.commit()
        sent = sum(map(len, by_fleet.values()))
        self.published += sent
        metrics.COMMANDS.inc(sent)
        return True

    def _send_directly(self, fleet: str, orders: list[Order]) -> None:
        commands = [
            Outgoing(fleet, order.device, by_its_clock(self._log, order)) for order in orders
        ]
        self._native.send(commands, partial(_publish_on, self._connection))

    def _send_through_server(self, fleet: str, orders: list[Order]) -> None:
        """Send through a fleet's server, and only warn if that fails.

        One server that is down must not hold up other fleets. The controller will try again.
        """
        connector, _ = self._servers[fleet]
        if connector.abilities.needs == "adr":
            return  # its steward works from each device's last command
        commands = []
        for order in orders:
            state = DEVICE_STATE.get(self._log, f"{fleet}/{order.device}")
            agent_clock = state.agent if state else None
            # To any other device, the agent's port may mean something else.
            if agent_clock or connector.abilities.needs != "agent":
                commands.append(Outgoing(fleet, order.device, order.command, agent_clock))
        if connector.abilities.confirms_by == "values":
            self._tell_device_stage(orders)  # first, so that no report can overtake it
        try:
            connector.send(commands, partial(self._publish_to_server, fleet))
        except TwinloopError as error:
            logging.getLogger("twinloop").warning("dispatcher: fleet %s: %s", fleet, error)

    def _tell_device_stage(self, orders: list[Order]) -> None:
        """Say which commands to watch for, in the reports of devices that confirm by values."""
        now = self._clock()
        records = []
        for order in orders:
            note = Telemetry(order.fleet, order.device, now, awaited=order.command)
            records.append(TELEMETRY.record(f"{order.fleet}/{order.device}", note))
        self._log.append(records)

    def _publish_to_server(self, fleet: str, publications: Sequence[Publication]) -> None:
        """Publish on the broker of a fleet's server, connecting to it on first use."""
        if fleet not in self._server_connections:
            _, broker = self._servers[fleet]
            self._server_connections[fleet] = Connection(broker)
        _publish_on(self._server_connections[fleet], publications)

    def lag(self) -> int:
        """How many commands have not been committed."""
        return self._commands.lag()

    def close(self) -> None:
        """Close the connections, the connectors and the reader."""
        for connection in (self._connection, *self._server_connections.values()):
            connection.close()
        for connector, _ in self._servers.values():
            connector.close()
        for steward in self._stewards:
            steward.close()
        self._commands.close()
