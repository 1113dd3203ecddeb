"""The whole loop without a broker, so that a test can reach into any part of it."""

import copy

import msgspec

from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import (
    ACTIVE,
    COMMANDS,
    CONTROL_STATE,
    DECISIONS,
    JOBS,
    ROLLOUTS,
    Control,
)
from twinloop_services.controller.requests import submit
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.emulator.fleet import EmulatedFleet
from twinloop_services.emulator.world import World
from twinloop_services.transport.bridge import to_record
from twinloop_services.transport.last_look import by_its_clock, may_send
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.scenario.load import load_scenario
from twinloop_streams.clock import ManualClock
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.runtime.workers import DeviceWorker, FleetWorker, drain

FLEET = "plant"
HEALTHY = ("min_be=3", "max_be=5", "csma_backoffs=4", "frame_retries=3", "count=20", "radius_m=15")


class Rig:
    def __init__(
        self,
        example="factory",
        changes=(),
        *,
        seed=1,
        in_band=False,
        log=None,
        effects=(),
        **control,
    ):
        self.scenario = load_scenario(example, changes)
        self.log, self.clock = log or SqliteLog(), ManualClock(1.8e9)
        self.world = World(self.scenario, seed, effects=effects)
        self.fleet = EmulatedFleet(self.world, self.clock, seed, in_band=in_band)
        control = {
            "dwell_s": 4 * self.fleet.interval_s,
            "budget": 32,
            "surrogate": "sklearn",
        } | control
        self.definition = define_fleet(self.log, FLEET, self.scenario, Control(**control))
        self.orders = []
        self.tamper = lambda messages: messages
        self.start_on(self.log)

    def start_on(self, log, **control):
        """Start every role afresh, perhaps on another log or with other settings."""
        self.log, self.started = log, self.clock()
        if control:
            changed = Control(**self.definition.control | control)
            self.definition = define_fleet(log, FLEET, self.scenario, changed)
        self.stages = DeviceWorker(log), FleetWorker(log)
        self.controller = ControllerWorker(log, self.clock)
        self._commands = log.reader(COMMANDS, "dispatcher")

    def ingest(self, messages):
        topics = [
            (f"twin/{FLEET}/{device}/{kind}", body) for device, kind, body in self.tamper(messages)
        ]
        self.log.append([to_record(topic, body, self.clock()) for topic, body in topics])
        drain(*self.stages)

    def control(self):
        while self.controller:
            self.controller.settle()
            orders = [COMMANDS.decode(value) for _, value in self._commands.poll(10_000)]
            self._commands.commit()
            if not orders:
                return
            orders = [
                each for each in orders if may_send(self.log, each, self.clock(), self.started)
            ]
            self.orders += orders
            answers = (
                self.fleet.receive(o.device, msgspec.json.encode(by_its_clock(self.log, o)))
                for o in orders
            )
            self.ingest([message for answer in answers for message in answer])

    def run(self, intervals=1):
        for _ in range(intervals):
            self.clock.advance(self.fleet.interval_s)
            outcome, messages = self.fleet.live()
            self.ingest(messages)
            self.control()
        return outcome.kpis()

    def run_until(self, condition, intervals=80):
        for _ in range(intervals):
            if condition():
                return
            self.run()
        raise AssertionError(f"it never happened: {self.decisions}")

    def finish_rollout(self):
        self.run_until(lambda: self.rollouts and self.rollouts[-1].status not in ACTIVE)
        return self.rollouts[-1]

    def ask(self, action, **details):
        request = submit(self.log, FLEET, action, **details)
        self.control()
        return JOBS.get(self.log, f"{FLEET}/{request.id}")

    def truth(self, config):
        """The world's own KPIs with these settings, over a day of intervals."""
        world, settings = copy.deepcopy(self.world), {**self.fleet.settings, **config}
        return summarise(
            [world.live(settings, self.fleet.interval_s).kpis() for _ in range(40)]
        ).kpis

    def configs(self, name):
        return {device.config[name] for device in self.fleet.devices.values()}

    @property
    def twin(self):
        return load_twin(self.log, self.definition)

    @property
    def windows(self):
        return load_windows(self.log, FLEET, 1, self.twin.calibration.version)

    @property
    def state(self):
        return CONTROL_STATE.get(self.log, FLEET)

    @property
    def rollouts(self):
        return list(ROLLOUTS.values(self.log))

    @property
    def decisions(self):
        return list(DECISIONS.values(self.log))


def learning_rig(*arguments, **options):
    rig = Rig(*arguments, **options)
    rig.controller = None
    return rig
