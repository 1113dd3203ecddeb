"""Each test is of one guard of a rollout, in a situation that no other guard would stop."""

from dataclasses import replace

import msgspec
import numpy as np
import pytest

from tests.services.controller.test_rollouts import started
from tests.services.controller.test_trials import deafen, ready
from twinloop_services.controller.candidates import fingerprint
from twinloop_services.controller.definitions import define_fleet
from twinloop_services.controller.records import CONTROL_STATE, Control
from twinloop_services.controller.worker import ControllerWorker
from twinloop_streams.messages.device import Abilities

MORE_RETRIES = {"frame_retries": 5}


def hungrier(factor):
    def fault(network, settings):
        is_changed = (settings["frame_retries"] == 5)[:, None]
        return replace(network, currents_ma=network.currents_ma * np.where(is_changed, factor, 1))

    return fault


def test_harm_to_the_devices_that_did_not_change_stops_a_rollout():
    def drowns_the_others(network, settings):
        is_changed = settings["frame_retries"] == 5
        extra_db = 60 * (is_changed.any() & ~is_changed & (np.arange(len(network)) % 2 == 0))
        return replace(network, loss_db=network.loss_db + extra_db[:, None])

    rig = started(MORE_RETRIES)
    rig.world.fault = drowns_the_others
    rollout = rig.finish_rollout()
    assert (rollout.status, rollout.outcome_code, rollout.wave) == (
        "rolled_back",
        "harm_to_other",
        0,
    )
    assert rig.decisions[-1].code == "harm_to_other"


@pytest.mark.parametrize(("factor", "code"), [(1.05, "completed"), (1.5, "harm_to_changed")])
def test_a_change_that_only_costs_power_is_stopped_beyond_the_limit(factor, code):
    rig = started(MORE_RETRIES)
    rig.world.fault = hungrier(factor)
    assert rig.finish_rollout().outcome_code == code


def test_a_wave_needs_two_windows_however_many_packets_the_first_holds():
    rig = ready(waves=(0.5, 1.0))
    rig.ask("create", config=MORE_RETRIES)
    rig.ingest([(name, "up", device_report(rig, name)) for name in rig.fleet.devices])
    began = rig.twin.calibration.version
    rig.run_until(lambda: rig.rollouts[-1].wave == 1)
    changed = [
        cohort
        for window in rig.windows[began:]
        for cohort in window.cohorts
        if cohort.config_version == rig.rollouts[-1].version
    ]
    assert changed[0].evidence.sent >= 200
    assert len(changed) == 2


def device_report(rig, name):
    """One more report, so that no device is left waiting to be heard a second time."""
    return msgspec.json.encode(rig.fleet.devices[name].report(rig.clock()))


@pytest.mark.parametrize(("deaf", "code"), [(4, "completed"), (5, "unanswered")])
def test_a_rollout_goes_back_at_once_if_over_a_fifth_do_not_answer(deaf, code):
    rig = ready(waves=(1.0,))
    for device in list(rig.fleet.devices.values())[:deaf]:
        deafen(device)
    rig.ask("create", config=MORE_RETRIES)
    assert rig.finish_rollout().outcome_code == code


def able(**abilities):
    rig = ready()
    control = Control(**rig.definition.control)
    define_fleet(rig.log, "plant", rig.scenario, control, Abilities(**abilities))
    return rig


def test_commands_keep_to_the_connectors_rate_and_the_rollout_allows_for_it():
    rig = able(commands_per_s=0.1)
    rig.ask("create", config=MORE_RETRIES)
    sent = []
    while rig.rollouts[-1].ended is None:
        sent.append(len(rig.orders))
        rig.run()
    assert rig.rollouts[-1].status == "completed"
    assert max(np.diff(sent)) <= 0.1 * rig.fleet.interval_s


def test_a_device_that_cannot_go_back_by_itself_is_changed_only_if_it_can_be_sent_back():
    rig = able(goes_back_by_itself=False)
    secretive = rig.fleet.devices["node-21"] = rig.fleet.devices.pop("node-20")
    report = secretive.report
    secretive.report = lambda *a, **k: replace_config(report(*a, **k))
    rig.run(8)
    rig.ask("create", config=MORE_RETRIES)
    assert "node-21" not in {step.device for step in rig.rollouts[-1].steps}
    assert rig.orders
    assert not any(order.command.revert_after_s for order in rig.orders)


def replace_config(report):
    return msgspec.structs.replace(report, config=None)


def test_a_value_that_the_connector_cannot_set_is_refused():
    rig = able(settable={"frame_retries": [3, 4]})
    assert "only to [3, 4]" in rig.ask("create", config=MORE_RETRIES).reason
    assert "cannot set min_be" in rig.ask("create", config={"min_be": 2}).reason


def test_changes_that_format_1_remembered_in_words_stay_remembered():
    rig = started(MORE_RETRIES)
    rig.world.fault = hungrier(1.5)
    rig.finish_rollout()
    state = rig.state
    state.harmful_changes, state.harmful_in_words = [], ["frame_retries=5"]
    rig.log.append([CONTROL_STATE.record("plant", state)])
    assert b'"harmful":["frame_retries=5"]' in rig.log.get(CONTROL_STATE, "plant")
    ControllerWorker(rig.log, rig.clock).step()
    assert rig.state.harmful_changes == [fingerprint({"any": MORE_RETRIES})]
