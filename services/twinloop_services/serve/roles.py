"""The roles that a process can take, and the worker of each."""

import hashlib
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.protocol import Connector
from twinloop_services.connectors.topics import Topics
from twinloop_services.controller.events import Notifier
from twinloop_services.mqtt.connection import Broker, broker_at
from twinloop_services.serve.settings import Settings
from twinloop_services.serve.supervisor import Worker
from twinloop_services.transport.bridge import Bridge
from twinloop_sim.errors import InputError, unknown
from twinloop_streams.clock import wall_clock
from twinloop_streams.log.catalogue import SUMMARIES, TELEMETRY
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.workers import DEVICE_READER, FLEET_READER, DeviceWorker, FleetWorker
from twinloop_streams.twin.calibration import FleetDefinition

if TYPE_CHECKING:
    from twinloop_streams.log.kafka.log import KafkaLog

ROLES = ("bridge", "device", "fleet", "controller", "dispatcher", "sink", "api", "simulator")
ON_MQTT = ("bridge", "dispatcher")  # the roles that need a broker


def _default_roles(settings: Settings) -> list[str]:
    """Every role, except those whose server is not configured."""
    roles = list(ROLES)
    if not settings.influxdb.url:
        roles.remove("sink")
    if not settings.kafka.servers:
        roles.remove("simulator")
    return roles


def _check_roles(names: Sequence[str], settings: Settings) -> None:
    """Refuse a role that is unknown, or that cannot work with these settings."""
    for name in names:
        if name not in ROLES:
            raise InputError(unknown("role", name, ROLES))
    if not settings.kafka.servers:
        raise InputError("--role needs --kafka; without Kafka, one process takes every role")
    if not settings.mqtt.url and set(names) & set(ON_MQTT):
        raise InputError("this role needs a broker; give its address with --mqtt")
    if "sink" in names and not settings.influxdb.url:
        raise InputError("the sink needs a url under [influxdb] in the configuration")


def choose_roles(asked: Sequence[str], settings: Settings) -> list[str]:
    """The roles that this process takes, in the order of ``ROLES``.

    :param asked: the values of ``--role``, each a name or several with commas between them.
        With none, or with "all", the process takes every role that has something to do.

    >>> choose_roles([], Settings())
    ['bridge', 'device', 'fleet', 'controller', 'dispatcher', 'api']
    """
    names = [name.strip().removesuffix("-stage") for text in asked for name in text.split(",")]
    if not names or "all" in names:
        return _default_roles(settings)
    _check_roles(names, settings)
    return [role for role in ROLES if role in names]


def workers_of(roles: Sequence[str], settings: Settings) -> list[str]:
    """The names of the workers that these roles need.

    Each role has one, except the API. The bridge has one more, named ``bridge/<fleet>``, for each
    fleet that is behind a server or has a mapping.
    """
    workers = [role for role in roles if role != "api"]
    if "bridge" in roles:
        workers += [f"bridge/{name}" for name in settings.connectors()]
    return workers


def _client_id(settings: Settings) -> str:
    """The bridge's MQTT client id: the configured one, or a hash of where the log is.

    It is the same after a restart, so that the broker hands over what arrived meanwhile.
    """
    if settings.kafka.servers:
        place = f"{settings.kafka.servers}:{settings.kafka.prefix}"
    else:
        place = f"{socket.gethostname()}:{Path(settings.data).resolve()}"
    digest = hashlib.sha256(place.encode()).hexdigest()
    return settings.mqtt.client_id or f"twinloop-{digest[:12]}"


def _congestion_check(log: Log, settings: Settings) -> Callable[[], bool]:
    """A function that tells the bridge when the stages are too far behind for it to take more.

    Kafka's retention bounds a backlog. SQLite has none, so there the broker must hold it.
    """
    if settings.kafka.servers:
        return lambda: False
    readers = log.reader(TELEMETRY, DEVICE_READER), log.reader(SUMMARIES, FLEET_READER)
    return lambda: sum(reader.lag() for reader in readers) > settings.max_backlog


def _servers(settings: Settings, own: Broker) -> dict[str, tuple[Connector, Broker]]:
    """For each fleet with a connector of its own, that and its broker, which may be ours."""
    found = {}
    for name, connector in settings.connectors().items():
        server = settings.fleets[name].server
        found[name] = connector, broker_at(server.url, server, server.secrets) if server else own
    return found


def _start_bridge(fleet: str | None, settings: Settings, log: Log, broker: Broker) -> Bridge:
    """The bridge from one fleet's server, or without a fleet that from the twin's own broker."""
    connector: Connector = Native(Topics(settings.mqtt.prefix))
    client_id = _client_id(settings)
    if fleet:
        connector, broker = _servers(settings, broker)[fleet]
        client_id = f"{client_id}-{fleet}"
    is_congested = _congestion_check(log, settings)
    # The Things Stack refuses shared topics, and reports without numbers must stay in order.
    share = None if fleet else settings.mqtt.share
    return Bridge(log, broker, connector, wall_clock, client_id, share, is_congested, fleet)


def start_worker(
    role: str, settings: Settings, fleets: Sequence[FleetDefinition], log: Log, broker: Broker
) -> Worker:
    """Start the worker with this name, which is one that ``workers_of`` gave.

    Each role imports only what it needs, so that it starts quickly and stays small.
    """
    if role == "bridge" or role.startswith("bridge/"):
        _, _, fleet = role.partition("/")
        return _start_bridge(fleet or None, settings, log, broker)
    if role == "device":
        return DeviceWorker(log, settings.window_s, settings.max_devices)
    if role == "fleet" and settings.kafka.servers:
        from twinloop_streams.runtime.faust_app import FaustFleetWorker

        return FaustFleetWorker(cast("KafkaLog", log))
    if role == "fleet":
        return FleetWorker(log)
    if role == "controller":
        from twinloop_services.controller.worker import ControllerWorker

        return ControllerWorker(log, wall_clock, fleets, notifier=Notifier(settings.notify))
    if role == "simulator":
        from twinloop_streams.runtime.simulations import SimulationWorker

        return SimulationWorker(log)
    if role == "sink":
        from twinloop_services.monitoring.influxdb import Influx
        from twinloop_services.monitoring.sink import Sink

        return Sink(log, Influx(settings.influxdb))
    from twinloop_services.transport.dispatcher import Dispatcher

    return Dispatcher(
        log, broker, Topics(settings.mqtt.prefix), wall_clock, _servers(settings, broker)
    )
