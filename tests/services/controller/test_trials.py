"""Single devices in a rollout: those that a mean would hide, and those that miss its end."""

import json
from dataclasses import replace

import numpy as np
import pytest

from tests.services.controller.test_rollouts import assert_no_version_is_used_twice, weak_amplifier
from tests.support.rig import HEALTHY, Rig
from twinloop_services.controller.worker import ControllerWorker
from twinloop_services.emulator.device import EmulatedDevice

WEAKER = {"tx_power_dbm": -3}


def ready(*changes, **options):
    rig = Rig(changes=[*HEALTHY, "tx_power_dbm=0", *changes], **{"mode": "auto"} | options)
    rig.run(10)
    return rig


def in_the_last_wave(rig, config):
    rig.ask("create", config=config)
    rig.run_until(lambda: rig.rollouts[-1].wave == 2)
    return [step.device for step in rig.rollouts[-1].steps]


def weaken(rig, names, loss_db):
    rig.world.fault = weak_amplifier(loss_db * np.isin(list(rig.fleet.devices), names))


def deafen(device, to=lambda command: True):
    obey = device.obey
    device.obey = lambda command, now: None if to(command) else obey(command, now)


def test_devices_that_fall_silent_in_a_later_wave_are_not_confirmed():
    rig = ready(in_band=True)
    weaken(rig, in_the_last_wave(rig, WEAKER)[:8], 70)
    assert rig.finish_rollout().status == "rolled_back"
    rig.run_until(lambda: rig.configs("tx_power_dbm") == {0})


@pytest.mark.parametrize("is_cut_off", [True, False])
def test_one_device_that_suffers_is_sent_back_while_the_others_keep_the_change(is_cut_off):
    rig = ready("count=50")
    victim = in_the_last_wave(rig, WEAKER)[0]
    network = rig.world.network
    to_a_fifth_db = network.margins_db(rig.fleet.settings) + 1.7 * network.fading_db
    weaken(rig, [victim], 70 if is_cut_off else to_a_fifth_db)
    assert rig.finish_rollout().outcome.startswith("49 of 50 devices changed; 1 ")
    assert [n for n, d in rig.fleet.devices.items() if d.config["tx_power_dbm"] == 0] == [victim]


def test_a_change_that_restarts_devices_is_rolled_back():
    rig = ready()
    scenario = rig.scenario
    for name in in_the_last_wave(rig, WEAKER)[8:]:
        rig.fleet.devices[name] = EmulatedDevice("b", scenario.device_config(), scenario.parameters)
    assert "12 of 20 devices of wave 3 restarted" in rig.finish_rollout().outcome
    assert rig.configs("tx_power_dbm") == {0}


def test_a_later_rollout_does_not_make_a_missed_rollback_permanent():
    rig = ready()
    rig.ask("create", config=WEAKER)
    device = rig.fleet.devices[rig.rollouts[-1].steps[0].device]
    deafen(device)
    rig.ask("abort", rollout=1)
    rig.finish_rollout()
    del device.obey
    rig.ask("create", config={"frame_retries": 5})
    assert rig.finish_rollout().outcome == "19 of 19 devices changed"
    rig.run(50)
    assert rig.configs("tx_power_dbm") == {0}
    rig.ask("create", config={"frame_retries": 5})
    assert rig.finish_rollout().outcome == "1 of 1 devices changed"


@pytest.mark.parametrize("away", [0, 50])
def test_a_rollout_whose_confirmations_are_lost_is_not_called_complete(away):
    rig = ready()
    for device in rig.fleet.devices.values():
        deafen(device, lambda command: not command.revert_after_s)
    rig.ask("create", config=WEAKER)
    rig.run_until(lambda: rig.rollouts[-1].status == "confirming")
    assert rig.ask("abort", rollout=1).reason == "rollout 1 is confirming"
    if away:
        rig.controller = None
        rig.run(away)
        rig.controller = ControllerWorker(rig.log, rig.clock)
    rollout = rig.finish_rollout()
    assert (rollout.status, rollout.outcome[:7]) == ("rolled_back", "0 of 20")
    assert_no_version_is_used_twice(rig.orders)


def test_a_rollback_never_writes_a_value_that_was_only_assumed():
    def without_config(kind, body):
        return json.dumps(json.loads(body) | {"config": None}).encode() if kind == "up" else body

    rig = Rig(changes=[*HEALTHY, "tx_power_dbm=-17"], mode="auto")
    rig.tamper = lambda messages: [(d, kind, without_config(kind, b)) for d, kind, b in messages]
    for device in rig.fleet.devices.values():
        device.config["tx_power_dbm"] = 3
    rig.run(9)
    rig.ask("create", config={"tx_power_dbm": 0})
    rig.ask("abort", rollout=1)
    assert "2 that never reported their old values" in rig.finish_rollout().outcome
    rig.controller = None
    rig.run_until(lambda: rig.configs("tx_power_dbm") == {3})


def test_an_acknowledgement_without_values_is_not_taken_for_a_clamp():
    rig = ready()
    receive = rig.fleet.receive
    rig.fleet.receive = lambda *command: [
        (name, kind, json.dumps(json.loads(body) | {"config": None}).encode())
        for name, kind, body in receive(*command)
        if kind == "ack"
    ]
    rig.ask("create", config=WEAKER)
    assert rig.finish_rollout().outcome == "20 of 20 devices changed"
    assert (rig.configs("tx_power_dbm"), rig.state.pinned) == ({-3}, {})


@pytest.mark.parametrize("version", [2**32 - 1, 2**53])
def test_one_device_cannot_use_up_the_fleets_versions(version):
    rig = ready()
    rig.fleet.devices["node-7"].version = version
    rig.run()
    rig.ask("create", config=WEAKER)
    rollout = rig.finish_rollout()
    assert (rollout.version, rollout.outcome) == (1, "19 of 19 devices changed")


def test_an_outage_of_telemetry_does_not_stretch_the_next_trial():
    rig = ready()
    for device in rig.fleet.devices.values():
        device.uptime_s += 6 * 3600
    rig.clock.advance(6 * 3600)
    rig.run(3)
    rig.ask("create", config=WEAKER)
    assert rig.orders[0].command.revert_after_s < 3600


def test_a_clock_that_is_set_back_ends_the_rollout():
    rig = ready()
    rig.ask("create", config=WEAKER)
    rig.controller = ControllerWorker(rig.log, lambda: rig.clock() - 3600)
    rig.run()
    assert "clock was set back" in rig.rollouts[-1].outcome


def test_advice_that_has_become_harmful_cannot_be_approved():
    rig = ready("tx_power_dbm=3", mode="advise", dwell_s=600)
    rig.ask("create", config={"tx_power_dbm": -17})
    extra_db = np.median(rig.world.network.margins_db(rig.fleet.settings)) - 18
    rig.world.fault = lambda network, _: replace(network, loss_db=network.loss_db + extra_db)
    rig.run(10)
    assert "out of date: delivery_pct" in rig.ask("approve", rollout=1).reason
    assert (rig.rollouts[0].status, rig.orders) == ("aborted", [])
