"""Advice for links that are learned from frames. Each test is of one rule."""

import numpy as np
import pytest
from msgspec import structs

from tests.support.lorawan import Device, events, learn, replayed
from tests.support.mac_devices import MacDevice
from tests.support.steered import SteeredRig
from twinloop_services.controller.candidates import Candidates, live_values
from twinloop_services.controller.link_steps import LinkSteps
from twinloop_services.controller.records import DESIRED, ControlState
from twinloop_services.controller.triggers import LEARNING_WINDOWS, find_trigger
from twinloop_sim import load_scenario
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.messages.device import Abilities


def advice(recorded):
    return replayed(recorded).recommendations[0].changes


def is_allowed(recorded, scenario=None, **wish):
    candidates = Candidates(learn(recorded, scenario), {}, ())
    return bool(candidates.targets(candidates.realised(wish)))


def test_a_strong_link_is_weakened_one_step_at_a_time():
    recorded = events(Device(25, 12))
    assert advice(recorded) == {"spreading_factor": 11}
    assert is_allowed(recorded, tx_power_dbm=10)
    assert not is_allowed(recorded, tx_power_dbm=8)
    assert not is_allowed(recorded, spreading_factor=10)


def test_more_power_does_not_buy_a_leap_of_several_rates():
    devices = {"count": 1, "radius_m": 100, "period_s": 600}
    quiet = {"technology": "lorawan", "devices": devices, "config": {"tx_power_dbm": 2}}
    assert is_allowed(events(Device(25, 12)), quiet, spreading_factor=11, tx_power_dbm=4)
    assert not is_allowed(events(Device(25, 12)), quiet, spreading_factor=9, tx_power_dbm=10)


def test_a_weak_link_is_strengthened_as_far_as_it_needs():
    assert advice(events(Device(-12, fading_db=3)))["spreading_factor"] >= 10


def test_a_link_is_not_weakened_if_only_the_middle_of_its_interval_meets_the_goal():
    recorded = events(Device(lambda number: 3 + 8 * np.sin(number / 23), fading_db=2), frames=322)
    (answer,) = replayed(recorded, {"tx_power_dbm": 10}).what_ifs
    assert answer.intervals["delivery_pct"][0] < 90 < answer.kpis["delivery_pct"]
    assert not is_allowed(recorded, tx_power_dbm=10)


def test_a_link_is_not_weakened_in_a_fade_that_the_long_run_hardly_shows():
    recorded = events(Device(lambda number: 15 if number < 1_960 else -5), frames=2_001)
    (answer,) = replayed(recorded, {"tx_power_dbm": 10}).what_ifs
    assert answer.intervals["delivery_pct"][0] > 90
    assert not is_allowed(recorded, tx_power_dbm=10)


def test_a_step_is_learned_from_before_the_next():
    def stepped_at(first):
        return events(Device(25, lambda number: 12 if number < first else 11))

    assert is_allowed(stepped_at(200), spreading_factor=10)
    assert not is_allowed(stepped_at(260), spreading_factor=10)


def test_a_device_that_misses_its_goal_for_an_unknown_cause_is_not_weakened(monkeypatch):
    assert not advice(events(Device(25, lost=0.3)))
    # The rule must hold by itself, even if the model were sure of the weaker setting.
    monkeypatch.setattr(LinkSteps, "_surely_meets_goal", lambda *_: True)
    assert is_allowed(events(Device(25, lost=0.03)), tx_power_dbm=10)
    assert not is_allowed(events(Device(25, lost=0.3)), tx_power_dbm=10)


@pytest.mark.parametrize("levels", [{}, {"rssi": 0, "snr": 0}, {"rssi": -50, "snr": 10}])
def test_no_link_is_weakened_on_placeholders(levels):
    recorded = events(Device(25, 12))
    for event in recorded:
        event["rxInfo"] = [{"gatewayId": "roof"} | levels]
    assert not is_allowed(recorded, spreading_factor=11)
    assert "placeholder_levels" in {warning.code for warning in replayed(recorded).warnings}


def test_a_change_without_a_gain_is_not_advised():
    assert not is_allowed(events(Device(25)), spreading_factor=8)
    assert live_values(load_scenario("vineyard"))["coding_rate"] == (1,)


def test_the_power_of_an_adr_device_is_left_to_its_server():
    assert is_allowed(events(Device(25)), tx_power_dbm=12)
    assert not is_allowed(events(Device(25, adr=True)), tx_power_dbm=12)


def test_an_operator_may_ask_for_more_than_a_step():
    candidates = Candidates(learn(events(Device(25, 12))), {}, (), is_advice=False)
    assert candidates.targets(candidates.realised({"spreading_factor": 7}))


def test_a_completed_step_leads_to_another_search_once_it_is_learned_from():
    class View:
        twin = learn(events(Device(25, 12)))
        version, definition = twin.calibration.version, twin.definition

        def windows_after(self, _):
            return []

    def trigger(windows_ago):
        state = ControlState(is_stepping=True, changed_at=View.version - windows_ago)
        return find_trigger(View(), state)

    assert trigger(LEARNING_WINDOWS - 1) is None
    assert trigger(LEARNING_WINDOWS)[0] == "step"


def test_devices_that_have_shown_no_agent_are_never_commanded():
    with SteeredRig("chirpstack", [MacDevice(-19.0, adr=False)], mode="auto") as rig:
        agent_only = structs.replace(rig.definition, abilities=Abilities(needs="agent"))
        rig.log.append([FLEETS.record("plant", agent_only)])
        rig.run(45)
        job = rig.ask("create", config={"spreading_factor": 11})
        assert (job.status, list(DESIRED.values(rig.log))) == ("refused", [])
        assert "has not shown our agent" in job.reason


def test_more_power_does_not_buy_two_steps_of_rate():
    scenario = load_scenario("vineyard", ["tx_power_dbm=8"]).model_dump(mode="json")
    twin = learn(events(Device(snr_db=2.0, spreading_factor=12)), scenario)
    candidates = Candidates(twin, {}, ())

    def factor_after(wanted):
        settings = candidates.realised({"spreading_factor": wanted, "tx_power_dbm": 10})
        return settings["spreading_factor"].item()

    assert (factor_after(11), factor_after(10)) == (11, 12)
