"""Sites with effects that their scenarios do not state."""

import json

import numpy as np
import pytest

from benchmarks import worlds
from tests.support.needs import shared
from tests.support.rig import HEALTHY, learning_rig
from twinloop_services.api.views import fleet_view
from twinloop_streams.twin.what_if import what_if

PATIENT = {"min_be": 3, "max_be": 5, "csma_backoffs": 4, "frame_retries": 3}


def test_what_ifs_hold_on_the_worlds_of_another_simulator():
    shared("worlds/truth.csv")
    pairs = {world: worlds.run_world(world) for world in worlds.read_truths()}
    errors = {world: np.mean([abs(pair.error) for pair in pairs[world]]) for world in pairs}
    assert errors.pop("plain") <= 1
    assert errors.pop("together") <= 5
    assert max(errors.values()) <= 3.5
    assert np.mean(list(errors.values())) <= 2
    every = [pair for world in pairs.values() for pair in world]
    for kpi in ("delivery_pct", "power_mw"):
        assert np.mean([pair.holds(kpi) for pair in every]) >= 0.8
    assert np.mean([np.ptp(pair.intervals["delivery_pct"]) for pair in pairs["plain"]]) <= 6


@pytest.mark.parametrize("effect", ["bursts", "phases", "batches"])
def test_a_live_twin_names_the_effect_and_holds_the_truth(effect):
    rig = learning_rig(effects=[effect], seed=5)
    rig.run(20)
    shown = fleet_view(rig.log, rig.definition)["calibration"]["explanations"]
    assert {each["effect"]: each["support_pct"] for each in shown}[effect] >= 50
    low, high = what_if(rig.twin, PATIENT, {}).intervals["delivery_pct"]
    assert low <= rig.truth(PATIENT)["delivery_pct"] <= high


def test_an_effect_that_it_cannot_simulate_is_inside_the_interval_or_brings_a_caution():
    rig = learning_rig(effects=["blockages"])
    rig.run(25)
    answer = what_if(rig.twin, PATIENT, {})
    low, high = answer.intervals["delivery_pct"]
    assert low <= rig.truth(PATIENT)["delivery_pct"] <= high or answer.resolution.caution


def test_acknowledgements_are_not_mistaken_for_arrivals():
    rig = learning_rig(changes=["delivered=acknowledged"], effects=["weak-downlinks"])
    rig.run(20)
    truth_pct = rig.truth({})["delivery_pct"]
    assert rig.windows[-1].observed["delivery_pct"] < truth_pct - 8
    low, high = what_if(rig.twin, {}, {}).intervals["delivery_pct"]
    assert low <= truth_pct <= high
    assert low > rig.windows[-1].observed["delivery_pct"] - 3


def test_power_that_no_meter_has_measured_says_so():
    rig = learning_rig(changes=HEALTHY)
    rig.tamper = lambda messages: [
        (device, kind, json.dumps(json.loads(body) | {"energy_j": None}).encode())
        for device, kind, body in messages
    ]
    rig.run(6)
    answer = what_if(rig.twin, {}, {})
    low, high = answer.intervals["power_mw"]
    assert "no meter" in answer.resolution.caution
    assert high > 2 * low


def test_batched_traffic_is_no_drift():
    rig = learning_rig(changes=["count=20"], effects=["batches"])
    rig.run(500)
    assert rig.twin.calibration.version >= 495
    assert rig.twin.calibration.drifts <= 1
