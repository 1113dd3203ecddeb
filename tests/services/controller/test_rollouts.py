from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from tests.support.rig import HEALTHY, Rig
from twinloop_services.controller.worker import ControllerWorker
from twinloop_sim import InputError


def started(config, **options):
    rig = Rig(changes=HEALTHY, mode="auto", **options)
    rig.run(10)
    assert rig.ask("create", config=config).status == "done"
    return rig


def weak_amplifier(loss_db):
    """The boards' amplifier misbehaves at any power but the one that they shipped with."""

    def fault(network, settings):
        return replace(
            network, loss_db=network.loss_db + (loss_db * (settings["tx_power_dbm"] != 0))[:, None]
        )

    return fault


def assert_no_version_is_used_twice(orders):
    meanings = {
        (o.device, o.command.version, str(o.command.config), bool(o.command.revert_after_s))
        for o in orders
    }
    assert len(meanings) == len({(o.device, o.command.version) for o in orders})


def test_a_change_goes_out_in_waves_and_is_then_confirmed():
    rig = started({"frame_retries": 5})
    sizes = []
    while rig.rollouts[-1].status == "running":
        sizes.append(rig.fleet.commands_applied)
        rig.run()
    rollout = rig.finish_rollout()
    assert (rollout.status, sorted(set(sizes))) == ("completed", [2, 8, 20])
    assert all(wave.observed["changed"]["delivery_pct"] > 90 for wave in rollout.waves)
    rig.run(60)
    assert rig.configs("frame_retries") == {5}
    assert len(rig.orders) == 40


def test_harm_that_the_twin_could_not_foresee_is_rolled_back():
    rig = Rig(changes=[*HEALTHY, "tx_power_dbm=0"], mode="auto")
    rig.world.fault = weak_amplifier(36)
    before = rig.run(10)
    rig.ask("create", config={"tx_power_dbm": 3})
    rollout = rig.finish_rollout()
    assert rollout.predicted["delivery_pct"] > 95
    assert rollout.status == "rolled_back"
    assert "in the canary, on the changed devices" in rollout.outcome
    assert len({order.device for order in rig.orders}) == 2
    assert rig.configs("tx_power_dbm") == {0}
    assert rig.run()["delivery_pct"] == pytest.approx(before["delivery_pct"], abs=2)


def test_the_controllers_own_harmful_choice_is_rolled_back_and_not_repeated():
    def retries_jam_the_radio(network, settings):
        return replace(
            network, loss_db=network.loss_db + 40 * (settings["frame_retries"] > 0)[:, None]
        )

    rig = Rig(mode="auto")
    rig.world.fault = retries_jam_the_radio
    assert rig.finish_rollout().status == "rolled_back"
    assert rig.configs("frame_retries") == {0}
    assert rig.state.dwell_until - rig.clock() == 8 * rig.fleet.interval_s
    rig.run_until(lambda: len(rig.rollouts) == 2)
    assert rig.rollouts[1].change != rig.rollouts[0].change
    assert_no_version_is_used_twice(rig.orders)


def test_harm_that_only_the_whole_fleet_brings_out_is_caught_in_the_last_wave():
    def crowding(network, settings):
        return replace(
            network,
            period_s=network.period_s / (40 if np.mean(settings["frame_retries"]) > 4.5 else 1),
        )

    rig = started({"frame_retries": 5})
    rig.world.fault = crowding
    assert "in wave 3" in rig.finish_rollout().outcome
    assert rig.configs("frame_retries") == {3}


def test_devices_that_are_cut_off_go_back_by_themselves():  # fault 19
    rig = started({"tx_power_dbm": 3}, in_band=True)
    rig.world.fault = weak_amplifier(60)
    rollout = rig.finish_rollout()
    assert rollout.status == "rolled_back"
    assert "2 that did not answer will go back by themselves" in rollout.outcome
    rig.run_until(lambda: rig.configs("tx_power_dbm") == {0})


@pytest.mark.parametrize(
    ("away", "status", "retries"), [(2, "completed", 5), (70, "rolled_back", 3)]
)
def test_a_controller_killed_in_mid_rollout_resumes_or_rolls_back(
    away, status, retries
):  # fault 19
    rig = started({"frame_retries": 5})
    rig.run_until(lambda: rig.rollouts[-1].wave == 1)
    rig.controller = None
    rig.run(away)
    assert rig.configs("frame_retries") == {3, retries}
    rig.controller = ControllerWorker(rig.log, rig.clock)
    assert rig.finish_rollout().status == status
    assert rig.configs("frame_retries") == {retries}
    assert_no_version_is_used_twice(rig.orders)


def test_devices_that_refuse_clamp_or_ignore_are_not_pestered():  # fault 18
    def refuse(_):
        raise InputError("no")

    rig = Rig(mode="auto")
    devices = rig.fleet.devices
    devices["node-1"].accept = refuse
    devices["node-2"].accept = lambda wanted: wanted | {"frame_retries": 0}
    devices["node-3"].obey = lambda *_: None
    assert rig.finish_rollout().status == "completed"
    asked = Counter(order.device for order in rig.orders)
    assert (asked["node-1"], asked["node-2"], asked["node-3"]) == (1, 2, 3)
    rig.orders.clear()
    rig.world.disturb()
    rig.run_until(lambda: len(rig.rollouts) == 2)
    rig.finish_rollout()
    assert "node-1" not in {order.device for order in rig.orders}
    assert not any("frame_retries" in o.command.config for o in rig.orders if o.device == "node-2")


def test_no_command_is_sent_that_changes_nothing():  # fault 18
    rig = Rig(changes=HEALTHY, mode="auto")
    rig.fleet.devices["node-1"].config["frame_retries"] = 5
    rig.run(10)
    assert "already has these values" in rig.ask("create", config={"min_be": 3}).reason
    rig.ask("create", config={"frame_retries": 5, "min_be": 3})
    rig.finish_rollout()
    assert {str(order.command.config) for order in rig.orders} == {"{'frame_retries': 5}"}
    assert "node-1" not in {order.device for order in rig.orders}


def test_an_abort_undoes_a_running_rollout():
    rig = started({"frame_retries": 5})
    assert "under way" in rig.ask("create", config={"frame_retries": 6}).reason
    rig.ask("abort", rollout=1)
    assert (rig.finish_rollout().status, rig.configs("frame_retries")) == ("aborted", {3})


def test_versions_start_above_any_that_a_device_already_holds():
    rig = Rig(changes=HEALTHY, mode="auto")
    rig.fleet.devices["node-7"].version = 41
    rig.run(10)
    rig.ask("create", config={"frame_retries": 5})
    assert rig.finish_rollout().version == 42
