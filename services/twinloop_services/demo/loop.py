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
_BROKER_TIMEOUT_S = 30.0  # trades tolerance of a busy machine against noticing a dead broker
_BRIDGE_POLL_S = 0.002  # short, because each interval waits for the bridge several times


class Loop(ExitStack):
    """The roles of ``serve`` and an emulated fleet, joined by nothing but an MQTT broker.

    Entering it starts the broker and the roles. They work only during ``step``.

    :param scenario: what the twin is told about the fleet
    :param world: the truth that the emulated devices live in, which the twin never sees
    """

    def __init__(
        self, log: Log, scenario: Scenario, control: Control, world: World, seed: int
    ) -> None:
        super().__init__()
        self.log = log
        self.clock = ManualClock(round(time.time()))
        self.definition = define_fleet(log, FLEET, scenario, control)
        self.fleet = EmulatedFleet(world, self.clock, seed)
        self.pause_s = 0.0  # before each interval, so that a person can follow

    def __enter__(self) -> Self:
        log = self.log
        clock = self.clock
        topics = Topics()
        with ExitStack() as stack:  # closes what has started, should a later part fail
            broker = stack.enter_context(closing(BuiltinBroker(Address()))).address
            bridge = Bridge(log, broker, Native(topics), clock, "bridge")
            self._bridge = stack.enter_context(closing(bridge))
            self._dispatcher = stack.enter_context(closing(Dispatcher(log, broker, topics, clock)))
            clients = FleetClients(self.fleet, FLEET, broker, topics)
            self._clients = stack.enter_context(closing(clients))
            self._controller = stack.enter_context(closing(ControllerWorker(log, clock)))
            self._stages = [DeviceWorker(log), FleetWorker(log)]
            self._bridge_until(lambda: self._bridge.is_ready)
            self.push(stack.pop_all())
        return self

    def _bridge_until(self, is_done: Callable[[], bool]) -> None:
        deadline = time.monotonic() + _BROKER_TIMEOUT_S
        while not is_done():
            self._bridge.step(_BRIDGE_POLL_S)
            if time.monotonic() > deadline:
                raise UnavailableError("the built-in broker has stopped passing messages")

    def _has_all_arrived(self) -> bool:
        """Whether every command has reached the fleet, and every device's message the bridge."""
        return (
            self._clients.commands_received >= self._dispatcher.published
            and self._bridge.received >= self._clients.published
        )

    def _settle(self) -> None:
        """Wait for the messages in flight, and let the stages process them."""
        self._bridge_until(self._has_all_arrived)
        drain(*self._stages)

    def _publish_metrics(self) -> None:
        # In the order of the first five ROLES.
        workers: list[Worker] = [self._bridge, *self._stages, self._controller, self._dispatcher]
        for role, worker in zip(ROLES, workers, strict=False):
            observe_role(role, is_ready=worker.is_ready, lag=worker.lag())

    def step(self) -> Outcome:
        """Run one reporting interval and all that follows from it. Return the fleet's outcome."""
        time.sleep(self.pause_s)
        self.clock.advance(self.fleet.interval_s)
        outcome = self._clients.live()
        while True:
            self._settle()
            self._controller.settle()
            if not self._dispatcher.step():
                break
        self._publish_metrics()
        return outcome
