"""``twinloop check``: try each connection that a configuration names, and say what to fix."""

from collections.abc import Iterator
from contextlib import closing

from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.lorawan.steering import Finding
from twinloop_services.mqtt.connection import Broker, Connection, broker_at
from twinloop_services.serve.connections import open_log
from twinloop_services.serve.settings import Settings
from twinloop_services.steering.operations import check_api
from twinloop_sim.errors import TwinloopError
from twinloop_sim.scenario.load import load_scenario


def _check_broker(broker: Broker, filters: list[str], secrets: str) -> Finding:
    try:
        with closing(Connection(broker, filters, lambda *_: None)):
            return Finding("MQTT", True, f"{broker} accepts us")
    except TwinloopError as error:
        advice = f"check its url, TWINLOOP_{secrets}_USERNAME and TWINLOOP_{secrets}_PASSWORD"
        return Finding("MQTT", False, f"{error}; {advice}")


def _check_kafka(settings: Settings) -> Finding:
    try:
        with open_log(settings):
            return Finding("Kafka", True, f"{settings.kafka.servers} holds the log")
    except TwinloopError as error:
        return Finding("Kafka", False, str(error))


def _check_scenario(source: str) -> Finding:
    try:
        return Finding("scenario", True, f"{load_scenario(source).devices.number} devices")
    except TwinloopError as error:
        return Finding("scenario", False, str(error))


def check(settings: Settings) -> Iterator[tuple[str, Finding]]:
    """Each finding, with the name of its fleet, or with none if it is about the twin itself."""
    if settings.mqtt.url:
        yield "", _check_broker(broker_at(settings.mqtt.url, settings.mqtt), [], "MQTT")
    if settings.kafka.servers:
        yield "", _check_kafka(settings)
    connectors = settings.connectors()
    for name, fleet in settings.fleets.items():
        if fleet.scenario:
            yield name, _check_scenario(fleet.scenario)
        if server := fleet.server:
            connector = connectors[name]
            broker = broker_at(server.url, server, server.secrets)
            yield name, _check_broker(broker, connector.filters, server.secrets)
            if isinstance(connector, NetworkServer) and connector.settings.api:
                yield from ((name, finding) for finding in check_api(connector))
