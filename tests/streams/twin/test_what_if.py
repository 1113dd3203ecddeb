import json

import pytest

from tests.support.rig import Rig
from twinloop_sim import InputError
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.errors import LimitError
from twinloop_streams.twin.what_if import what_if


@pytest.fixture(scope="module")
def rig():
    rig = Rig(seed=31)
    rig.controller = None
    rig.run(12)
    return rig


def test_an_untried_configuration_is_predicted_as_the_hidden_world_runs_it(rig):
    change = {"frame_retries": 3, "min_be": 3, "max_be": 5, "csma_backoffs": 4}
    answer = what_if(rig.twin, change, {})
    settings = rig.scenario.device_config() | change
    truth = summarise([rig.world.live(settings, 60).kpis() for _ in range(30)]).kpis
    assert answer.kpis["delivery_pct"] == pytest.approx(truth["delivery_pct"], abs=2)
    assert answer.kpis["power_mw"] == pytest.approx(truth["power_mw"], rel=0.05)
    for kpi in ("delivery_pct", "latency_ms", "power_mw"):
        assert answer.intervals[kpi][0] < truth[kpi] < answer.intervals[kpi][1]


def test_intervals_widen_away_from_what_was_seen(rig):
    def width(config):
        answer = what_if(rig.twin, config, {})
        low, high = answer.intervals["latency_ms"]
        return (high - low) / answer.kpis["latency_ms"]

    assert width({"min_be": 6, "max_be": 8, "frame_retries": 7}) > 2 * width({})


@pytest.mark.parametrize(
    "devices", [{"count": 150}, {"period_s": 0.3}, {"radius_m": 90}, {"payload_bytes": 300}]
)
def test_more_load_or_distance_costs_delivery(rig, devices):
    today = what_if(rig.twin, {}, {}).kpis["delivery_pct"]
    assert what_if(rig.twin, {}, devices).kpis["delivery_pct"] < today - 5


def test_more_gateways_help_and_cost(rig):
    today, more = what_if(rig.twin, {}, {}).kpis, what_if(rig.twin, {"gateways": 4}, {}).kpis
    assert (more["cost"], more["delivery_pct"] > today["delivery_pct"] + 5) == (400, True)


def test_bad_questions_are_refused(rig):
    with pytest.raises(InputError, match="min_be must be at most max_be"):
        what_if(rig.twin, {"min_be": 5}, {})
    with pytest.raises(InputError, match="unknown key 'positions_file'"):
        what_if(rig.twin, {}, {"positions_file": "p.csv"})
    with pytest.raises(LimitError):
        what_if(rig.twin, {}, {"count": 100_000})


def test_a_fleet_of_a_million_is_answered_from_the_calibration(rig):
    devices = {"count": 1_000_000, "radius_m": rig.scenario.devices.radius_m * 20_000**0.5}
    answer = what_if(rig.twin, {"gateways": 20_000}, devices, resolution="auto")
    assert answer.resolution.analytic > 900_000
    today = what_if(rig.twin, {}, {}).kpis
    assert answer.kpis["power_mw"] == pytest.approx(today["power_mw"], rel=0.05)
    assert answer.kpis["delivery_pct"] == pytest.approx(today["delivery_pct"], abs=10)


def test_the_backhaul_is_fitted_from_timestamps_although_some_clocks_are_off():
    def stamped_earlier(messages):
        for number, (device, kind, body) in enumerate(messages):
            report = json.loads(body)
            report["time"] -= 0.08 if number % 5 else 40
            yield device, kind, json.dumps(report).encode()

    rig = Rig(changes=["backhaul.delay_ms=5", "backhaul.fit=true"])
    rig.controller, rig.tamper = None, stamped_earlier
    assert what_if(rig.twin, {}, {}).kpis["backhaul_ms"] == pytest.approx(5)
    rig.run(4)
    kpis = what_if(rig.twin, {}, {}).kpis
    assert kpis["backhaul_ms"] == pytest.approx(80, abs=1)
    assert kpis["end_to_end_ms"] == pytest.approx(kpis["latency_ms"] + kpis["backhaul_ms"])
    assert what_if(rig.twin, {}, {}, backhaul={"delay_ms": 7}).kpis["backhaul_ms"] == pytest.approx(
        7
    )
