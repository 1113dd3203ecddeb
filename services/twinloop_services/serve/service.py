"""``twinloop serve``: every role in one process, or some of them on Kafka."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial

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


@dataclass(frozen=True)
class Endpoints:
    roles: list[str]
    http: str | None
    mqtt: str | None
    topics: str


def _register(log: Log, definitions: list[FleetDefinition], is_controller: bool) -> None:
    """Only the controller's own configuration says how fleets are controlled.

    A fleet that has left it keeps its scenario, but goes back to advising.
    """
    if not (definitions or is_controller):
        return
    stored = {old.name: old for old in FLEETS.values(log)}
    fleets = (
        {name: replace(old, control={}) for name, old in stored.items()} if is_controller else {}
    )
    for new in definitions:
        if is_controller:
            fleets[new.name] = new
        elif new.name not in stored:
            fleets[new.name] = replace(new, control={})
    log.append(
        [FLEETS.record(name, new) for name, new in fleets.items() if new != stored.get(name)]
    )


def _broker(settings: Settings, roles: list[str], stack: ExitStack) -> Broker:
    if settings.mqtt.url or "bridge" not in roles:
        return broker_at(settings.mqtt.url or settings.mqtt.listen, settings.mqtt)
    from twinloop_services.mqtt.builtin_broker import BuiltinBroker

    return stack.enter_context(closing(BuiltinBroker(Address.parse(settings.mqtt.listen)))).address


@contextmanager
def running(settings: Settings, asked_roles: Sequence[str] = ()) -> Iterator[Endpoints]:
    definitions, topics = load_fleets(settings), Topics(settings.mqtt.prefix)
    roles = choose_roles(asked_roles, settings)
    working = workers_of(roles, settings)
    supervisors: list[Supervisor] = []

    def readiness() -> dict[str, str]:
        problems = {each.role: each.problem for each in supervisors if each.problem}
        return problems if len(supervisors) == len(working) else {"service": "starting"}

    with ExitStack() as stack:
        broker = _broker(settings, roles, stack)
        log = stack.enter_context(open_log(settings))
        _register(log, definitions, "controller" in roles)
        if "sink" in roles and not settings.kafka.servers:
            log.reader(SUMMARIES, SINK_READER)  # before the fleet stage can trim what it has read
        url = None
        if listen := settings.http.listen or (DEFAULT_HTTP if "api" in roles else None):
            from twinloop_services.api.app import HttpServer

            server = HttpServer(Address.parse(listen), log if "api" in roles else None, readiness)
            url = stack.enter_context(closing(server)).url
        for role in working:
            supervisor = Supervisor(
                role, partial(start_worker, role, settings, definitions, log, broker)
            )
            supervisors.append(stack.enter_context(closing(supervisor)))
        for supervisor in supervisors:
            stack.callback(supervisor.stop)  # all at once, before any is waited for
        if "api" in roles:
            technologies = {d.scenario["technology"] for d in definitions if d.scenario}
            threading.Thread(
                target=lambda: [*map(compile_kernel, technologies)], daemon=True
            ).start()
        yield Endpoints(
            roles, url, str(broker) if set(roles) & set(ON_MQTT) else None, topics.every("up")
        )
