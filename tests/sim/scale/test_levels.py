import math

import pytest

from tests.support.scenarios import scenario
from twinloop_sim import InputError, load_scenario, simulate

FADING = {"shadowing_db": 4, "fading_db": 2}
WPAN = {
    "devices": {"count": 3_000, "radius_m": 330, "period_s": 1.5, "hardware": "at86rf231"},
    "gateways": {"count": 120},
    "propagation": FADING,
    "config": {"frame_retries": 1},
}
LORAWAN = {
    "technology": "lorawan",
    "devices": {"count": 9_000, "radius_m": 24_000, "period_s": 120},
    "gateways": {"count": 60},
    "duration_s": 3_600,
    "propagation": FADING | {"environment": "urban"},
    "config": {"spreading_factor": 9},
}


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr("twinloop_sim.scenario.model._MIXED_FRAMES", 50_000)
    monkeypatch.setattr("twinloop_sim.scale.mixed._LOOKS", (20_000, 60_000))


def at(resolution, city, **changes):
    return simulate(scenario(**city | changes, resolution=resolution), replications=1)


def assert_agree(coarse, fine):
    assert coarse.kpis["delivery_pct"] == pytest.approx(fine.kpis["delivery_pct"], abs=2)
    assert coarse.kpis["power_mw"] == pytest.approx(fine.kpis["power_mw"], rel=0.05)


@pytest.mark.parametrize("city", [WPAN, LORAWAN], ids=["802.15.4", "lorawan"])
def test_the_levels_agree_and_the_answer_says_which_was_used(city, small_is_large):
    backhaul = {"delay_ms": 20, "rate_bps": 2e4}
    packet, analytic, auto = (
        at(r, city, backhaul=backhaul) for r in ("packet", "analytic", "auto")
    )
    count = city["devices"]["count"]
    assert packet.kpis["delivery_pct"] < 99
    for coarse in (analytic, auto):
        assert_agree(coarse, packet)
        assert coarse.kpis["end_to_end_ms"] == pytest.approx(packet.kpis["end_to_end_ms"], rel=0.05)
    assert (packet.resolution.packet, analytic.resolution.analytic) == (count, count)
    assert 0 < auto.resolution.packet == count - auto.resolution.analytic < count


def test_without_capture_the_model_is_pure_aloha():
    rules = {"channels": 1, "capture": False, "receive_paths": 5_000}
    devices = {"count": 2_000, "period_s": 2_000 * 0.071936 / 0.5}
    answer = at("analytic", {"technology": "lorawan"}, devices=devices, lorawan=rules)
    assert answer.kpis["delivery_pct"] == pytest.approx(100 * math.exp(-1), abs=1.5)


def test_auto_notices_where_the_model_is_wrong_and_corrects_it(small_is_large):
    city = WPAN | {"downlink": {"period_s": 1}}  # which the model knows nothing of
    auto, easy = at("auto", city), at("auto", WPAN, config={"frame_retries": 7})
    assert_agree(auto, at("packet", city))
    assert auto.resolution.analytic_error_pct > 2
    assert auto.resolution.packet > 2 * easy.resolution.packet
    with pytest.raises(InputError, match="no downlinks"):
        at("analytic", city)


def test_auto_runs_a_small_fleet_packet_by_packet():
    assert at("auto", WPAN) == at("packet", WPAN)


def test_the_region_of_interest_runs_packet_by_packet():
    answer = at("analytic", WPAN, focus={"centre_m": [100, 0], "radius_m": 40})
    assert 3_000 * (40 / 330) ** 2 < answer.resolution.packet < 300


def test_a_million_devices_are_answered():
    changes = ["count=1000000", "gateways=1000", "radius_m=47000", "resolution=auto"]
    answer = simulate(load_scenario("city", changes))
    assert answer.resolution.packet + answer.resolution.analytic == 1_000_000
    assert_agree(answer, simulate(load_scenario("city", ["duration_s=1200"]), replications=1))
