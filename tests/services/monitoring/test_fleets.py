from dataclasses import replace

import pytest
from msgspec import structs
from prometheus_client.parser import text_string_to_metric_families

from tests.support.rig import FLEET, HEALTHY, Rig, learning_rig
from twinloop_services.controller.audit import Entry
from twinloop_services.controller.pauses import ALL_FLEETS, set_pause
from twinloop_services.controller.records import CONTROL_STATE, ROLLOUTS, ControlState
from twinloop_services.monitoring.fleets import fleet_metrics
from twinloop_services.monitoring.promises import RECENT_ROLLOUTS
from twinloop_streams.fleet_stage import sampling
from twinloop_streams.limits import KEPT_ROLLOUTS
from twinloop_streams.log.protocol import ring_key


def scraped(rig, name):
    """A metric's values, by their labels other than the fleet, in the order of their names."""
    text = fleet_metrics(rig.log).decode()
    assert "node-" not in text
    return {
        tuple(value for label, value in sorted(sample.labels.items()) if label != "fleet"): (
            sample.value
        )
        for family in text_string_to_metric_families(text)
        for sample in family.samples
        if sample.name == f"twinloop_{name}"
    }


@pytest.fixture
def rolled_out():
    rig = Rig(changes=HEALTHY, mode="auto")
    rig.run(10)
    rig.ask("create", config={"frame_retries": 5})
    assert scraped(rig, "rollout_delivery_ratio") == {}  # nothing has been measured yet
    return rig, rig.finish_rollout()


def test_a_rollout_shows_what_it_promised_and_what_it_delivered(rolled_out):
    rig, rollout = rolled_out
    expected, delivered = (
        rollout.waves[-1].expected["changed"],
        rollout.waves[-1].observed["changed"],
    )
    assert scraped(rig, "rollout_power_watts") == pytest.approx(
        {
            (str(rollout.id), "before"): expected.before["power_mw"] / 1e3,
            (str(rollout.id), "promised"): expected.predicted["power_mw"] / 1e3,
            (str(rollout.id), "delivered"): delivered["power_mw"] / 1e3,
        }
    )
    surprise = scraped(rig, "rollout_surprise_ratio")
    assert 100 * surprise["delivery",] == pytest.approx(
        delivered["delivery_pct"] - expected.predicted["delivery_pct"]
    )
    assert 1 + surprise["power",] == pytest.approx(
        delivered["power_mw"] / expected.predicted["power_mw"]
    )


def test_only_recent_rollouts_have_series_and_an_ended_one_is_read_once(rolled_out, monkeypatch):
    rig, rollout = rolled_out
    for number in range(2, 31):
        copy = structs.replace(rollout, id=number, waves=rollout.waves if number < 30 else [])
        rig.log.append([ROLLOUTS.record(ring_key(FLEET, number, KEPT_ROLLOUTS), copy)])
    rig.log.append([CONTROL_STATE.record(FLEET, ControlState(rollouts=30))])
    first = scraped(rig, "rollout_delivery_ratio")
    assert {int(number) for number, _ in first} == set(range(31 - RECENT_ROLLOUTS, 30))

    reads, get = [], rig.log.get
    monkeypatch.setattr(rig.log, "get", lambda topic, key: reads.append(topic) or get(topic, key))
    assert scraped(rig, "rollout_delivery_ratio") == first
    assert reads.count(ROLLOUTS) == 1


def test_recent_coverage_forgets_what_the_overall_one_remembers():
    rig = learning_rig(changes=HEALTHY)
    rig.run(20)
    overall = scraped(rig, "interval_coverage_ratio")
    assert scraped(rig, "recent_interval_coverage_ratio") == pytest.approx(overall)
    rig.run(20)
    held = [
        low <= window.observed["power_mw"] <= high
        for window in rig.windows[-30:]
        for low, high in [window.intervals["power_mw"]]
    ]
    assert scraped(rig, "recent_interval_coverage_ratio")["power",] == sum(held) / 30


@pytest.mark.parametrize("scope", [FLEET, ALL_FLEETS])
def test_a_pause_shows_until_it_ends(scope):
    rig = learning_rig()
    for action, expected in ("pause", 1), ("resume", 0):
        set_pause(rig.log, scope, Entry(rig.clock(), "ada", action))
        assert scraped(rig, "paused") == {(): expected}


def test_a_relay_that_dies_is_counted_and_not_named():
    rig = learning_rig("mesh", ("count=20", "radius_m=70", "frame_retries=2"))
    network = rig.world.network
    tree = network.routes(rig.fleet.settings).tree
    fixed = replace(network.mesh, parents=tree.parents, adapts=False)
    rig.world.network = replace(network, mesh=fixed)
    rig.run(4)
    assert scraped(rig, "warnings")["relay_failing",] == 0
    rig.world.fail(int(tree.is_relay.argmax()))
    rig.run(3)
    assert scraped(rig, "warnings")["relay_failing",] == 1


def test_a_large_fleet_shows_the_size_of_its_sample(monkeypatch):
    monkeypatch.setattr(sampling, "LARGEST_WHOLE_FLEET", 200)
    monkeypatch.setattr(sampling, "SAMPLED_DEVICES", 90)
    rig = learning_rig("factory", ("count=300", "gateways=10", "radius_m=70"))
    rig.run(3)
    assert scraped(rig, "devices") == {(): 300}
    assert scraped(rig, "modelled_devices")[()] == len(rig.twin.sample.places_m) < 130
