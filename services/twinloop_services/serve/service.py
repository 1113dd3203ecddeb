"""``twinloop serve``: every role in one process."""

import hashlib
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.mqtt.bridge import Bridge
from twinloop_services.mqtt.builtin_broker import BuiltinBroker
from twinloop_services.mqtt.connection import Broker
from twinloop_services.mqtt.dispatcher import Dispatcher
from twinloop_services.serve.data_folder import own_data
from twinloop_services.serve.settings import Settings, load_fleets
from twinloop_services.serve.supervisor import Supervisor, Worker
from twinloop_sim.engine.fast import compile_kernel
from twinloop_streams.clock import wall_clock
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.topics import Topics
from twinloop_streams.runtime.devices import Devices
from twinloop_streams.runtime.embedded import device_worker, fleet_worker
from twinloop_streams.twin.calibration import FleetDefinition


@dataclass(frozen=True)
class Endpoints:
    http: str
    mqtt: str
    topics: str


def _register(log: Log, definitions: list[FleetDefinition]) -> None:
    """A fleet that has left the configuration keeps its scenario, but goes back to advising."""
    fleets = {old.name: replace(old, control={}) for old in FLEETS.values(log)}
    fleets |= {definition.name: definition for definition in definitions}
    log.append([FLEETS.record(name, definition) for name, definition in fleets.items()])


def _client_id(settings: Settings) -> str:
    """The same after a restart, so that the broker hands over what arrived meanwhile."""
    place = f"{socket.gethostname()}:{Path(settings.data).resolve()}"
    return settings.mqtt.client_id or f"twinloop-{hashlib.sha256(place.encode()).hexdigest()[:12]}"


@contextmanager
def running(settings: Settings) -> Iterator[Endpoints]:
    definitions, topics = load_fleets(settings), Topics(settings.mqtt.prefix)
    listen = Address.parse(settings.http.listen)
    with ExitStack() as stack:
        if settings.mqtt.url:
            broker = Broker.parse(settings.mqtt.url)
        else:
            builtin = BuiltinBroker(Address.parse(settings.mqtt.listen))
            broker = stack.enter_context(closing(builtin)).address
        log = stack.enter_context(own_data(Path(settings.data)))
        _register(log, definitions)
        roles: dict[str, Callable[[], Worker]] = {
            "bridge": lambda: Bridge(log, broker, topics, wall_clock, _client_id(settings)),
            "device": lambda: device_worker(log, Devices(settings.window_s, settings.max_devices)),
            "fleet": lambda: fleet_worker(log),
            "controller": lambda: ControllerWorker(log, wall_clock),
            "dispatcher": lambda: Dispatcher(log, broker, topics, wall_clock),
        }
        supervisors: list[Supervisor] = []

        def readiness() -> dict[str, str]:
            problems = {each.role: each.problem for each in supervisors if each.problem}
            return problems if len(supervisors) == len(roles) else {"service": "starting"}

        server = stack.enter_context(closing(HttpServer(listen, log, readiness)))
        for role, start in roles.items():
            supervisors.append(stack.enter_context(closing(Supervisor(role, start))))
        for supervisor in supervisors:
            stack.callback(supervisor.stop)
        technologies = {d.scenario["technology"] for d in definitions if d.scenario}
        threading.Thread(target=lambda: [*map(compile_kernel, technologies)], daemon=True).start()
        yield Endpoints(server.url, str(broker), topics.every("up"))
