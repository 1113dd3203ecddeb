import gc
import json
from dataclasses import replace

from tests.support.rig import HEALTHY, Rig
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import Control
from twinloop_services.controller.worker import ControllerWorker
from twinloop_streams.twin.twin import Twin


def test_in_advise_mode_nothing_is_sent_until_it_is_approved():
    rig = Rig()
    rig.run(30)
    (advice,) = rig.rollouts
    assert (advice.status, rig.orders) == ("proposed", [])
    assert "delivery_pct>90 is missed" in advice.reason
    rig.ask("approve", rollout=advice.id)
    assert rig.finish_rollout().status == "completed"
    assert [d.action for d in rig.decisions if d.action != "hold"] == [
        "propose",
        "start",
        "complete",
    ]


def test_a_gain_within_the_noise_is_not_acted_on():
    rig = Rig("vineyard", mode="auto")
    rig.finish_rollout()
    rig.run(10)
    for _ in range(3):
        rig.ask("optimize")
        rig.run(12)
    assert len(rig.rollouts) <= 2
    assert "no configuration is clearly better" in rig.decisions[-1].reason


def test_an_outlier_and_a_hovering_link_cause_no_flapping():  # fault 18
    def one_outlier(messages):
        device, kind, body = messages[0]
        report = json.loads(body)
        louder = {"rssi_dbm": report["rssi_dbm"] + 15, "snr_db": report["snr_db"] + 15}
        return [(device, kind, json.dumps(report | louder).encode()), *messages[1:]]

    rig = Rig("vineyard", ["count=6", "radius_m=5000"], mode="auto")
    rig.finish_rollout()
    rig.run(20)
    settled, steady = len(rig.orders), rig.world.network
    rig.tamper = one_outlier
    rig.run()
    rig.tamper = lambda messages: messages
    for interval in range(60):
        rig.world.network = replace(steady, loss_db=steady.loss_db + (-1) ** (interval // 3))
        rig.run()
    assert len(rig.orders) == settled


def test_the_dwell_time_keeps_changes_apart():
    rig = Rig("vineyard", mode="auto", dwell_s=30 * 18_000)
    ended = rig.finish_rollout().ended
    rig.run(4)
    rig.world.disturb()
    rig.run_until(lambda: len(rig.rollouts) == 2)
    assert any("dwell time" in decision.reason for decision in rig.decisions)
    assert rig.rollouts[1].started - ended == 30 * 18_000


def test_when_telemetry_stops_the_controller_holds_and_says_why():  # fault 20
    rig = Rig(changes=HEALTHY, mode="auto")
    rig.run(10)
    rig.tamper = lambda messages: []
    rig.run(10)
    assert rig.state.holding == "telemetry has stopped from 20 of 20 devices"
    assert [decision.reason for decision in rig.decisions].count(rig.state.holding) == 1
    assert rig.ask("optimize").reason == rig.state.holding
    assert rig.ask("create", config={"frame_retries": 5}).status == "refused"
    assert rig.orders == []


def test_when_fidelity_is_poor_the_controller_holds_and_says_why():  # fault 20
    rig = Rig(mode="auto")
    steady = rig.world.network
    for interval in range(40):
        jammer = replace(steady.jammer, share=0.25 if interval % 2 else 0.01)
        rig.world.network = replace(steady, jammer=jammer)
        rig.run()
    assert any(
        "fidelity is poor: for delivery_pct" in decision.reason for decision in rig.decisions
    )
    assert rig.orders == []


def test_no_device_is_sacrificed_for_the_fleets_mean():
    near = [[3 + n / 10, 0] for n in range(39)]
    rig = Rig(
        changes=[f"positions_m={[*near, [45, 0]]}", "count=40", "weights.power_mw=50"], mode="auto"
    )
    rig.run(10)
    rig.ask("optimize")
    rig.run(20)
    far = rig.fleet.devices["node-40"]
    sent, delivered = far.sent, far.delivered
    rig.run(10)
    assert (far.delivered - delivered) / (far.sent - sent) > 0.6


def test_the_twins_of_past_windows_are_freed_without_the_garbage_collector():
    def twins():
        return sum(type(thing) is Twin for thing in gc.get_objects())

    rig = Rig(changes=HEALTHY)
    gc.collect()
    gc.disable()
    try:
        before = twins()
        rig.run(6)
        assert twins() <= before + 1
    finally:
        gc.enable()


def test_the_controller_restores_its_mode_if_another_role_stores_the_fleet_after_it():
    rig = Rig(mode="auto")
    rig.controller = ControllerWorker(rig.log, rig.clock, [rig.definition])
    define_fleet(rig.log, "plant", rig.scenario, Control())
    assert rig.finish_rollout().status == "completed"
    assert not rig.controller.step()
