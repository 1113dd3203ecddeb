"""The whole loop in lockstep, on a clock that jumps from one report to the next."""

import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Self

from twinloop_services.addresses import Address
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.topics import Topics
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import Control
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.emulator.clients import FleetClients
from twinloop_services.emulator.fleet import EmulatedFleet
from twinloop_services.emulator.world import World
from twinloop_services.metrics import observe_role
from twinloop_services.mqtt.builtin_broker import BuiltinBroker
from twinloop_services.serve.roles import ROLES
from twinloop_services.serve.supervisor import Worker
from twinloop_services.transport.bridge import Bridge
from twinloop_services.transport.dispatcher import Dispatcher
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import UnavailableError
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.clock import ManualClock
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.workers import DeviceWorker, FleetWorker, drain

FLEET = "demo"
_PATIENCE_S = 30.0


class Loop(ExitStack):
    """The roles of ``serve`` and an emulated fleet, joined by nothing but an MQTT broker."""

    def __init__(
        self, log: Log, scenario: Scenario, control: Control, world: World, seed: int
    ) -> None:
        super().__init__()
        self.log, self.clock = log, ManualClock(round(time.time()))
        self.definition = define_fleet(log, FLEET, scenario, control)
        self.fleet = EmulatedFleet(world, self.clock, seed)
        self.pause_s = 0.0  # before each interval, so that a person can follow

    def __enter__(self) -> Self:
        log, topics, clock = self.log, Topics(), self.clock
        with ExitStack() as stack:
            broker = stack.enter_context(closing(BuiltinBroker(Address()))).address
            self._bridge = stack.enter_context(
                closing(Bridge(log, broker, Native(topics), clock, "bridge"))
            )
            self._dispatcher = stack.enter_context(closing(Dispatcher(log, broker, topics, clock)))
            self._clients = stack.enter_context(
                closing(FleetClients(self.fleet, FLEET, broker, topics))
            )
            self._controller = stack.enter_context(closing(ControllerWorker(log, clock)))
            self._stages = [DeviceWorker(log), FleetWorker(log)]
            self._bridge_until(lambda: self._bridge.is_ready)
            self.push(stack.pop_all())
        return self

    def _bridge_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not is_done():
            self._bridge.step(0.002)
            if time.monotonic() > deadline:
                raise UnavailableError("the built-in broker has stopped passing messages")

    def _settle(self) -> None:
        clients = self._clients
        self._bridge_until(
            lambda: (
                clients.commands_received >= self._dispatcher.published
                and self._bridge.received >= clients.published
            )
        )
        drain(*self._stages)

    def step(self) -> Outcome:
        """One reporting interval, with all that follows from it."""
        time.sleep(self.pause_s)
        self.clock.advance(self.fleet.interval_s)
        outcome = self._clients.live()
        while True:
            self._settle()
            self._controller.settle()
            if not self._dispatcher.step():
                break
        workers: list[Worker] = [self._bridge, *self._stages, self._controller, self._dispatcher]
        for role, worker in zip(ROLES, workers, strict=False):
            observe_role(role, is_ready=worker.is_ready, lag=worker.lag())
        return outcome
