"""Fleets that report no signal level, where a link that loses nothing may have little to spare."""

import msgspec
import pytest

from tests.support.rig import learning_rig
from twinloop_services.controller.candidates import Candidates
from twinloop_streams.twin.what_if import what_if

QUIET = ("count=8", "radius_m=25", "tx_power_dbm=3", "frame_retries=3")
WEAK = {"tx_power_dbm": -17}


def without_levels(messages):
    def stripped(body):
        report = msgspec.json.decode(body)
        return msgspec.json.encode(report | {"rssi_dbm": None, "snr_db": None, "position_m": None})

    return [(name, kind, stripped(body)) for name, kind, body in messages]


@pytest.fixture(scope="module")
def deaf():
    rig = learning_rig("factory", QUIET)
    rig.tamper = without_levels
    rig.run(25)
    return rig


def test_a_cut_in_power_gets_an_interval_that_holds_the_truth_and_a_caution(deaf):
    answer = what_if(deaf.twin, WEAK, {})
    low, high = answer.intervals["delivery_pct"]
    assert low <= deaf.truth(WEAK)["delivery_pct"] <= high
    assert high - low > 40
    assert "no signal level" in answer.resolution.caution


def test_a_change_that_leaves_the_margins_alone_gets_neither(deaf):
    answer = what_if(deaf.twin, {"frame_retries": 4}, {})
    low, high = answer.intervals["delivery_pct"]
    assert high - low < 15
    assert "no signal level" not in (answer.resolution.caution or "")


def test_nor_does_a_fleet_with_levels():
    rig = learning_rig("factory", QUIET)
    rig.run(3)
    assert "no signal level" not in (what_if(rig.twin, WEAK, {}).resolution.caution or "")


def test_the_controller_does_not_spend_a_margin_that_is_only_guessed(deaf):
    twin = deaf.twin
    spare_db = twin.network.margins_db(twin.settings) - twin.network.fading_db
    seems_safe = (spare_db > 5) & (spare_db < 15)
    lower = twin.settings | {"tx_power_dbm": twin.settings["tx_power_dbm"] - 3 * seems_safe}
    assert seems_safe.any()
    assert not Candidates(twin, {}, ()).is_safe(lower)
