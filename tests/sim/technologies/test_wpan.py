from dataclasses import replace

import numpy as np
import pytest

from tests.support.scenarios import run, scenario
from twinloop_sim import optimize
from twinloop_sim.engine.kernel import CHANNEL_BUSY, IDLE, QUEUE_FULL, RX, SLEEP, TX
from twinloop_sim.engine.network import Interference, Jammer, Network

ONE = {"positions_m": [[5, 0]], "period_s": 0.1}
FRAME_MS = (20 + 17) * 0.032


def test_a_lone_node_backs_off_three_and_a_half_units_on_average():  # fault 14
    outcome = run(scenario(devices=ONE, duration_s=10_000))
    backoff_ms = outcome.latencies_ms - 0.128 - 0.192 - FRAME_MS
    assert backoff_ms.mean() == pytest.approx(3.5 * 0.32, rel=0.01)
    assert set(np.round(backoff_ms / 0.32, 3)) == set(range(8))


@pytest.mark.parametrize("backoffs", [0, 2, 5])
def test_a_busy_channel_fails_after_the_allowed_assessments_and_the_radio_rests(
    backoffs,
):  # fault 14
    chosen = scenario(devices=ONE | {"arrivals": "synchronized"}, duration_s=10)
    network = replace(Network.from_scenario(chosen), interference=Interference(busy=1.0))
    outcome = run(chosen, network=network, csma_backoffs=backoffs)
    (state_s,) = outcome.state_s
    assert (outcome.uplink["fate"] == CHANNEL_BUSY).all()
    assert state_s[RX] == pytest.approx(100 * (backoffs + 1) * 128e-6)
    assert state_s[TX] == 0
    assert state_s[SLEEP] == pytest.approx(10 - state_s[RX] - state_s[IDLE])
    assert outcome.kpis()["latency_ms"] is None


def test_an_unreachable_node_uses_every_retry():
    outcome = run(scenario(devices={"positions_m": [[5_000, 0]]}), frame_retries=4)
    assert outcome.kpis()["transmissions_per_packet"] == 5
    assert outcome.kpis()["delivery_pct"] == 0


def test_hidden_nodes_lose_more_than_nodes_that_hear_each_other():
    def delivery(positions):
        devices = {
            "positions_m": positions,
            "period_s": 0.02,
            "arrivals": "poisson",
            "payload_bytes": 100,
        }
        return run(scenario(devices=devices, duration_s=200), frame_retries=0).kpis()[
            "delivery_pct"
        ]

    assert delivery([[30, 1], [30, -1]]) > delivery([[30, 0], [-30, 0]]) + 20


def test_a_full_queue_drops_packets():
    outcome = run(scenario(devices=ONE | {"period_s": 0.001, "queue_packets": 3}, duration_s=5))
    dropped = (outcome.uplink["fate"] == QUEUE_FULL).mean()
    exchange_ms = 1.12 + 0.128 + 0.192 + FRAME_MS + 0.192 + 0.352 + 0.64
    assert 1 - dropped == pytest.approx(1 / exchange_ms, rel=0.03)
    assert outcome.latencies_ms.max() < 3 * (exchange_ms + 1.12)


def test_each_gateway_is_a_cell_on_its_own_channel():
    def kpis(gateways):
        devices = {"count": 60, "period_s": 0.2, "payload_bytes": 100}
        return run(scenario(devices=devices, gateways={"count": gateways})).kpis()

    assert kpis(1)["delivery_pct"] < 70
    assert kpis(6)["delivery_pct"] > 98
    assert kpis(6)["cost"] == 600


def test_each_device_follows_its_own_settings():
    outcome = run(
        scenario(devices={"positions_m": [[90, 0], [90, 1]]}), tx_power_dbm=np.array([3, -17])
    )
    assert outcome.delivered.tolist() == [60, 0]


def test_energy_is_current_times_time_times_voltage():
    outcome = run(scenario(devices={"hardware": "at86rf231"}), tx_power_dbm=3)
    by_hand = outcome.state_s @ [14.0, 12.3, 0.4, 0.02] * 3.3 / 1e3
    assert outcome.energy_j == pytest.approx(by_hand)
    assert outcome.kpis()["battery_days"] == pytest.approx(
        2.4 * 3.3 * 3600 / (by_hand.mean() / 60) / 86_400
    )


def test_bursts_destroy_the_frames_that_they_touch():
    chosen = scenario(devices=ONE, duration_s=2_000)
    jammer = Jammer(position_m=(-1, 0, 0), power_dbm=-20, burst_s=0.01, share=0.2)
    network = Network.from_scenario(
        scenario(devices=ONE | {"positions_m": [[20, 0]]}, duration_s=2_000)
    )
    outcome = run(chosen, network=replace(network, jammer=jammer), frame_retries=0)
    clear = 0.8 * np.exp(-FRAME_MS / 40)  # off at the start, and staying off
    assert outcome.kpis()["delivery_pct"] == pytest.approx(100 * clear, abs=1.2)


def test_a_long_payload_is_delivered_only_with_its_last_fragment():
    kpis = run(scenario(devices=ONE | {"payload_bytes": 300}), min_be=0).kpis()
    frames_ms = (133 + 126 + 106) * 0.032
    assert kpis["transmissions_per_packet"] == 3
    assert kpis["latency_ms"] == pytest.approx(frames_ms + 3 * 0.32 + 2 * (0.544 + 0.64))


def test_downlinks_share_the_channel_and_keep_the_receivers_on():
    quiet = run(scenario(devices={"hardware": "at86rf231"})).kpis()
    busy = run(
        scenario(devices={"hardware": "at86rf231"}, downlink={"period_s": 0.1, "payload_bytes": 80})
    ).kpis()
    assert busy["downlink_delivery_pct"] > 98
    assert busy["latency_ms"] > 1.3 * quiet["latency_ms"]
    assert busy["power_mw"] == pytest.approx(12.3 * 3.3, rel=0.02)


def test_hidden_synchronised_senders_collide_in_lockstep_and_the_search_avoids_it():  # fault 15
    devices = {"positions_m": [[30, 0], [-30, 0]], "period_s": 1, "arrivals": "synchronized"}
    chosen = scenario(devices=devices, goals={"delivery_pct": ">90"}, search={"tx_power_dbm": [0]})
    stuck = run(chosen, min_be=0, frame_retries=7).kpis()
    assert (stuck["delivery_pct"] < 5, stuck["transmissions_per_packet"] > 7.5) == (True, True)
    best = optimize(chosen, surrogate="sklearn", budget=30)
    assert (best.config["min_be"] >= 2, best.meets_goals) == (True, True)
