import math

import numpy as np
import pytest

from tests.support.scenarios import run, scenario
from twinloop_sim import optimize
from twinloop_sim.engine.kernel import RX, TX
from twinloop_sim.technologies.lorawan.phy import time_on_air_s


def lorawan(**changes):
    return scenario("lorawan", **changes)


def together(positions, **lorawan_keys):
    devices = {"positions_m": positions, "period_s": 600, "arrivals": "synchronized"}
    return lorawan(devices=devices, lorawan={"channels": 1} | lorawan_keys)


@pytest.mark.parametrize("load", [0.05, 0.25, 0.5, 1.0])
@pytest.mark.parametrize("channels", [1, 3])
def test_without_capture_delivery_is_pure_aloha(load, channels):
    period_s = 1_000 * 0.071936 / load / channels
    devices = {"count": 1_000, "radius_m": 500, "period_s": period_s, "arrivals": "poisson"}
    rules = {"channels": channels, "capture": False, "duty_cycle_pct": 100, "receive_paths": 100}
    kpis = run(lorawan(devices=devices, lorawan=rules, duration_s=200 * period_s)).kpis()
    assert kpis["delivery_pct"] == pytest.approx(100 * math.exp(-2 * load), abs=0.5)


@pytest.mark.parametrize("factor", range(7, 13))
@pytest.mark.parametrize("rate", range(1, 5))
@pytest.mark.parametrize("crc", [False, True])
def test_a_lone_frame_takes_its_time_on_air(factor, rate, crc):
    bits_per_block = 4 * (factor - (2 if factor >= 11 else 0))
    blocks = math.ceil((8 * 33 - 4 * factor + 28 + 16 * crc) / bits_per_block)
    expected_ms = (12.25 + 8 + blocks * (4 + rate)) * 2**factor / 125
    outcome = run(together([[100, 0]]), spreading_factor=factor, coding_rate=rate, crc=crc)
    assert outcome.kpis()["latency_ms"] == pytest.approx(expected_ms)


@pytest.mark.parametrize("confirmed", [False, True])
def test_airtime_stays_within_the_duty_cycle(confirmed):  # fault 13
    devices = {"positions_m": [[1e5 if confirmed else 100, 0]], "period_s": 10, "payload_bytes": 10}
    outcome = run(
        lorawan(devices=devices, duration_s=86_400), spreading_factor=12, confirmed=confirmed
    )
    assert 0.97 * 864 < outcome.state_s[0, TX] <= 864 + 1.482752  # the day may end on a frame
    assert outcome.kpis()["delivery_pct"] < 7


def test_the_search_avoids_a_rate_that_the_duty_cycle_chokes():  # fault 13
    devices = {"count": 5, "radius_m": 500, "period_s": 10, "payload_bytes": 10}
    best = optimize(lorawan(devices=devices, goals={"delivery_pct": ">90"}), method="exhaustive")
    assert best.config["spreading_factor"] == 7
    assert best.kpis["duty_cycle_pct"] < 1


def test_the_stronger_frame_is_captured_only_with_six_decibels_in_hand():
    assert run(together([[100, 0], [165, 0]])).delivered.tolist() == [60, 0]
    assert run(together([[100, 0], [150, 0]])).delivered.tolist() == [0, 0]


def test_spreading_factors_are_nearly_orthogonal():
    factors = np.array([7, 9])
    assert run(together([[100, 0], [0, 100]]), spreading_factor=factors).delivered.tolist() == [
        60,
        60,
    ]
    assert run(together([[1_000, 0], [0, 20]]), spreading_factor=factors).delivered.tolist() == [
        0,
        60,
    ]


def test_a_gateway_has_only_so_many_receive_paths():
    chosen = together([[100, 0]] * 6, receive_paths=4)
    assert run(chosen, spreading_factor=np.arange(7, 13)).delivered.sum() == 4 * 60


def test_a_gateway_that_acknowledges_is_deaf_meanwhile():
    chosen, factors = together([[100, 0], [0, 100]]), np.array([7, 12])
    assert run(chosen, spreading_factor=factors, confirmed=np.array([1, 0])).delivered.tolist() == [
        60,
        0,
    ]


def test_confirmed_traffic_recovers_losses_and_pays_for_them():
    chosen = lorawan(
        devices={"positions_m": [[3_700, 0]], "period_s": 3_600},
        propagation={"fading_db": 4},
        duration_s=2e6,
    )
    plain, confirmed = run(chosen).kpis(), run(chosen, confirmed=True).kpis()
    assert 45 < plain["delivery_pct"] < 60
    assert confirmed["delivery_pct"] > 98
    assert confirmed["transmissions_per_packet"] > 2


def test_any_of_several_gateways_may_receive():
    def delivery(gateways):
        chosen = lorawan(
            devices={"positions_m": [[0, 0]], "period_s": 100},
            gateways={"positions_m": gateways},
            propagation={"fading_db": 4},
            duration_s=1e6,
        )
        return run(chosen).kpis()["delivery_pct"] / 100

    one = delivery([[3_700, 0]])
    assert delivery([[3_700, 0], [-3_700, 0]]) == pytest.approx(1 - (1 - one) ** 2, abs=0.02)


def test_us915_has_no_duty_cycle_and_short_receive_windows():
    devices = {
        "positions_m": [[100, 0]],
        "period_s": 5,
        "payload_bytes": 11,
        "arrivals": "synchronized",
    }
    outcome = run(lorawan(devices=devices, lorawan={"region": "us915"}), spreading_factor=10)
    assert outcome.kpis()["delivery_pct"] == 100
    assert outcome.state_s[0, RX] == pytest.approx(60 * 8 * (2**10 + 2**12) / 500e3)


def test_a_downlink_waits_for_the_next_uplink():
    chosen = lorawan(devices={"period_s": 600}, downlink={"period_s": 20_000}, duration_s=2e6)
    kpis = run(chosen).kpis()
    assert kpis["downlink_delivery_pct"] == 100
    assert kpis["downlink_latency_ms"] == pytest.approx(310_000, rel=0.08)


def test_a_gateway_answers_only_as_often_as_its_duty_cycle_allows():
    devices = {"count": 200, "radius_m": 100, "period_s": 600}
    downlink = {"period_s": 300, "payload_bytes": 40}
    chosen = lorawan(devices=devices, downlink=downlink, duration_s=12_000)
    delivered = run(chosen, spreading_factor=12).tally().downlinks_delivered
    on_air_s = time_on_air_s(40 + 13, 12, crc=False)
    assert 0.05 < delivered * on_air_s / 12_000 <= 0.01 + 0.10  # one band for each window
