"""The whole loop, with unmodified devices behind a stand-in for their server."""

import json
import os
from contextlib import AbstractContextManager

import numpy as np

from tests.support.chirpstack import ChirpStackStandIn
from tests.support.mac_devices import PERIOD_S
from tests.support.rig import FLEET, Rig
from tests.support.things_stack import ThingsStackStandIn
from twinloop_services.connectors.registry import connector_for, read_server_settings
from twinloop_services.controller.definitions import definition_of
from twinloop_services.controller.records import Control
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.steering.operations import discovered
from twinloop_services.steering.steward import Steward
from twinloop_services.transport.bridge import to_record
from twinloop_streams.clock import ManualClock
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.workers import DeviceWorker, FleetWorker, drain

SERVERS = {each.kind: each for each in (ChirpStackStandIn, ThingsStackStandIn)}


def named(devices):
    return {f"d{place:015x}": device for place, device in enumerate(devices, 1)}


def server_section(server, url="mqtt://127.0.0.1:1"):
    section = {"kind": server.kind, "url": url, "application": server.application}
    return section | {"steer": "adr", "api": server.url, "secrets": "STAND_IN"}


def connector_to(server, key="tenant key"):
    os.environ["TWINLOOP_STAND_IN_API_KEY"] = key
    return connector_for(FLEET, read_server_settings(server_section(server)))


class SteeredRig(Rig, AbstractContextManager):
    """``run`` counts uplinks. While ``is_up`` is false, the server is left to itself."""

    def __init__(self, kind, devices, scenario=None, seed=1, **control):
        self.server = SERVERS[kind](named(devices))
        self.names = list(self.server.devices)
        self.log, self.clock = SqliteLog(), ManualClock(1.8e9)
        self.connector = connector_to(self.server)
        control = Control(dwell_s=60 * PERIOD_S, surrogate="sklearn", **control)
        definition = definition_of(FLEET, scenario, control, self.connector.abilities)
        self.definition = discovered(definition, self.connector)
        self.log.append([FLEETS.record(FLEET, self.definition)])
        self.stages = DeviceWorker(self.log), FleetWorker(self.log)
        self.controller = ControllerWorker(self.log, self.clock)
        self.api = self.connector.open_api()
        self.restart_steward()
        self.is_up = True
        self._random = np.random.default_rng(seed)

    def restart_steward(self):
        self.steward = Steward(self.log, FLEET, self.api, self.connector.settings, self.clock)

    def __exit__(self, *_):
        self.api.close()
        self.server.close()

    def control(self):
        if self.controller:
            self.controller.settle()

    def run(self, uplinks=1):
        for _ in range(uplinks):
            self.clock.advance(PERIOD_S)
            now, decode = self.clock(), self.connector.decode
            events = [self.server.uplink(name, now, self._random) for name in self.names]
            if self.is_up:
                heard = [
                    (topic, json.dumps(event).encode()) for topic, event in filter(None, events)
                ]
                self.log.append([to_record(topic, body, now, decode) for topic, body in heard])
                drain(*self.stages)
                self.control()
                self.steward.step()
                drain(*self.stages)

    def run_until(self, condition, intervals=900):
        super().run_until(condition, intervals)

    def start(self, **config):
        job = self.ask("create", config=config)
        assert job.status == "done", job.reason
        self.ask("approve", rollout=job.rollout)

    def settings(self):
        return [device.settings for device in self.server.devices.values()]
