"""``twinloop serve``: every role in one process, or some of them on Kafka."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

from msgspec.structs import replace

from twinloop_services.addresses import Address
from twinloop_services.connectors.topics import Topics
from twinloop_services.mqtt.connection import Broker, broker_at
from twinloop_services.serve.connections import open_log
from twinloop_services.serve.roles import ON_MQTT, choose_roles, start_worker, workers_of
from twinloop_services.serve.settings import DEFAULT_HTTP, Settings, load_fleets
from twinloop_services.serve.supervisor import Supervisor
from twinloop_sim.engine.fast import compile_kernel
from twinloop_streams.log.catalogue import FLEETS, SUMMARIES
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.workers import SINK_READER
from twinloop_streams.twin.calibration import FleetDefinition

if TYPE_CHECKING:
    from twinloop_services.api.app import Readiness


@dataclass(frozen=True)
class Endpoints:
    """The roles of a running process, and where it can be reached.

    :param http: its URL, if it serves HTTP
    :param mqtt: the broker's address, if one of its roles uses a broker
    :param topics: the MQTT filter that matches the devices' reports
    """

    roles: list[str]
    http: str | None
    mqtt: str | None
    topics: str


def _register(log: Log, definitions: list[FleetDefinition], is_controller: bool) -> None:
    """Store the definitions of the configured fleets in the log.

    Only the controller's own configuration says how fleets are controlled, so another process
    only adds fleets that are new. A fleet that has left the controller's configuration keeps
    its scenario, but goes back to advising.
    """
    if not (definitions or is_controller):
        return
    stored = {old.name: old for old in FLEETS.values(log)}
    if is_controller:
        fleets = {name: replace(old, control={}) for name, old in stored.items()}
        fleets |= {new.name: new for new in definitions}
    else:
        added = [new for new in definitions if new.name not in stored]
        fleets = {new.name: replace(new, control={}) for new in added}
    changed = {name: new for name, new in fleets.items() if new != stored.get(name)}
    log.append([FLEETS.record(name, new) for name, new in changed.items()])


def _broker(settings: Settings, roles: list[str], stack: ExitStack) -> Broker:
    """The broker to connect to. A bridge that is given no URL starts the built-in one."""
    if settings.mqtt.url or "bridge" not in roles:
        return broker_at(settings.mqtt.url or settings.mqtt.listen, settings.mqtt)
    from twinloop_services.mqtt.builtin_broker import BuiltinBroker

    builtin = BuiltinBroker(Address.parse(settings.mqtt.listen))
    stack.enter_context(closing(builtin))
    return builtin.address


def _serve_http(
    settings: Settings, roles: list[str], log: Log, readiness: "Readiness", stack: ExitStack
) -> str | None:
    """Start the HTTP server and return its URL, if there is an API or an address to listen on."""
    has_api = "api" in roles
    if not (has_api or settings.http.listen):
        return None
    from twinloop_services.api.app import HttpServer

    listen = Address.parse(settings.http.listen or DEFAULT_HTTP)
    server = HttpServer(listen, log if has_api else None, readiness)
    stack.enter_context(closing(server))
    return server.url


def _compile_in_background(definitions: list[FleetDefinition]) -> None:
    """Compile the fleets' simulation kernels now, so that the first what-if need not."""
    technologies = {each.scenario["technology"] for each in definitions if each.scenario}

    def compile_all() -> None:
        for technology in technologies:
            compile_kernel(technology)

    threading.Thread(target=compile_all, daemon=True).start()


@contextmanager
def running(settings: Settings, asked_roles: Sequence[str] = ()) -> Iterator[Endpoints]:
    """Run the service during the block, and yield where it can be reached.

    :param asked_roles: the values of ``--role``; by default, every role with something to do
    """
    definitions = load_fleets(settings)
    topics = Topics(settings.mqtt.prefix)
    roles = choose_roles(asked_roles, settings)
    workers = workers_of(roles, settings)
    supervisors: list[Supervisor] = []

    def readiness() -> dict[str, str]:
        problems = {each.role: each.problem for each in supervisors if each.problem}
        return problems if len(supervisors) == len(workers) else {"service": "starting"}

    with ExitStack() as stack:
        broker = _broker(settings, roles, stack)
        log = stack.enter_context(open_log(settings))
        _register(log, definitions, is_controller="controller" in roles)
        if "sink" in roles and not settings.kafka.servers:
            log.reader(SUMMARIES, SINK_READER)  # before the fleet stage can trim what it has read
        url = _serve_http(settings, roles, log, readiness, stack)
        for worker in workers:
            start = partial(start_worker, worker, settings, definitions, log, broker)
            supervisor = stack.enter_context(closing(Supervisor(worker, start)))
            supervisors.append(supervisor)
        for supervisor in supervisors:
            stack.callback(supervisor.stop)  # all at once, before any is waited for
        if "api" in roles:
            _compile_in_background(definitions)
        uses_broker = any(role in ON_MQTT for role in roles)
        yield Endpoints(roles, url, str(broker) if uses_broker else None, topics.every("up"))
