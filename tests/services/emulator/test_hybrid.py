import itertools
import time
from contextlib import closing

import numpy as np
import pytest

from tests.support.rig import FLEET, HEALTHY, Rig
from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.connectors.topics import Topics
from twinloop_services.emulator.clients import FleetClients
from twinloop_services.emulator.fleet import EmulatedFleet
from twinloop_services.emulator.hybrid import CalibratedWorld
from twinloop_services.emulator.world import World
from twinloop_services.mqtt.connection import Broker
from twinloop_streams.twin.what_if import what_if


def with_simulated(rig, world):
    simulated, real_receive = EmulatedFleet(world, rig.clock, 5, simulated=True), rig.fleet.receive
    real_live = rig.fleet.live

    def live():
        outcome, messages = real_live()
        return outcome, simulated.live()[1] + messages

    rig.fleet.live = live
    rig.fleet.receive = lambda name, payload: (
        real_receive(name, payload) + simulated.receive(name, payload)
    )
    return simulated


def test_simulated_devices_count_in_the_fleet_but_never_in_what_is_learned():
    alone, hybrid = Rig(changes=HEALTHY, mode="auto"), Rig(changes=HEALTHY, mode="auto")
    simulated = with_simulated(
        hybrid, World(hybrid.scenario.changed({"devices": {"count": 60}}), 99)
    )
    alone.run(10)
    hybrid.run(10)
    assert (hybrid.twin.calibration, hybrid.windows) == (alone.twin.calibration, alone.windows)
    assert (
        what_if(hybrid.twin, {}, {}).kpis["latency_ms"]
        > 1.1 * what_if(alone.twin, {}, {}).kpis["latency_ms"]
    )

    hybrid.ask("create", config={"frame_retries": 5})
    assert all(order.device.startswith("node") for order in hybrid.orders)
    assert hybrid.finish_rollout().status == "completed"
    assert {device.config["frame_retries"] for device in simulated.devices.values()} == {5}


def test_the_simulated_part_follows_the_calibration():
    rig = Rig(seed=6)
    rig.controller = None
    rig.run(15)
    truth, settings = rig.world.network, rig.scenario.device_config()
    with closing(HttpServer(Address(), rig.log, dict)) as server:
        world = CalibratedWorld(rig.scenario, 1, server.url, FLEET)
        nominal_db = world.network.loss_db.mean()
        power_mw = [
            np.mean([each.live(settings, 60).kpis()["power_mw"] for _ in range(5)])
            for each in (world, rig.world)
        ]
    assert abs(world.network.loss_db.mean() - truth.loss_db.mean()) < 1.5
    assert (world.version, world.network.loss_db.mean() != nominal_db) == (15, True)
    assert power_mw[0] == pytest.approx(power_mw[1], rel=0.03)


def test_falling_behind_is_reported_and_time_is_never_rewound(mosquitto, caplog):
    fleet = EmulatedFleet(World(Rig().scenario, 1), time.time, 1)
    with closing(FleetClients(fleet, FLEET, Broker.parse(mosquitto.url), Topics())) as clients:
        uptimes = [
            fleet.devices["node-1"].uptime_s for _ in itertools.islice(clients.paced(1e9), 3)
        ]
    assert (uptimes, clients.behind_s > 0) == ([30, 60, 90], True)
    assert "behind the wall clock" in caplog.text
