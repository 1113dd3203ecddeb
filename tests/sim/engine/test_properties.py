from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.scenarios import run, scenario
from twinloop_sim import simulate
from twinloop_sim.engine.kernel import CHANNEL_BUSY, DELIVERED, LOST, QUEUE_FULL, TX
from twinloop_sim.engine.network import Jammer, Network
from twinloop_sim.errors import LimitError
from twinloop_sim.simulation.runs import on_this_machine
from twinloop_sim.simulation.simulation import Simulation


@st.composite
def scenarios(draw):
    is_lorawan = draw(st.booleans())
    period_s = draw(st.floats(1, 1_000) if is_lorawan else st.floats(0.002, 2))
    devices = {
        "count": draw(st.integers(1, 40)),
        "radius_m": draw(st.floats(1, 8_000 if is_lorawan else 200)),
        "period_s": period_s,
        "arrivals": draw(st.sampled_from(["periodic", "poisson", "synchronized"])),
        "payload_bytes": draw(st.integers(1, 51 if is_lorawan else 400)),
        "hardware": None
        if is_lorawan
        else draw(st.sampled_from(["iotlab-m3", "ns3", "iotlab-m3-contiki"])),
    }
    chosen = scenario(
        "lorawan" if is_lorawan else "802.15.4",
        devices=devices,
        duration_s=period_s * draw(st.floats(0.5, 30)),
        gateways={"count": draw(st.integers(1, 4))},
        propagation={
            "shadowing_db": draw(st.sampled_from([0, 6])),
            "fading_db": draw(st.sampled_from([0, 4])),
        },
        downlink=draw(st.none() | st.just({"period_s": 2 * period_s})),
    )
    config = {name: draw(st.sampled_from(p.values)) for name, p in chosen.parameters.items()}
    if not is_lorawan:
        config["min_be"] = min(config["min_be"], config["max_be"])
    return chosen.changed({"config": config})


@given(scenarios(), st.integers(0, 1_000), st.booleans())
def test_every_packet_meets_one_fate_and_time_adds_up(chosen, seed, is_jammed):
    jammer = Jammer(position_m=(3, 3, 0), power_dbm=0, burst_s=0.02, share=0.1)
    network = replace(Network.from_scenario(chosen, seed), jammer=jammer if is_jammed else None)
    outcome = run(chosen, seed, network)
    fates = np.bincount(outcome.uplink["fate"], minlength=5)
    assert fates[[DELIVERED, QUEUE_FULL, CHANNEL_BUSY, LOST]].sum() == outcome.sent.sum()
    assert fates[DELIVERED] == outcome.delivered.sum()
    assert (outcome.delivered <= outcome.transmissions).all()
    assert (outcome.latencies_ms > 0).all()
    assert (outcome.state_s >= 0).all()
    assert outcome.state_s.sum(axis=1) == pytest.approx(chosen.run_s, abs=2e-6)
    if chosen.downlink is None:
        assert not outcome.state_s[outcome.transmissions == 0, TX].any()


@given(scenarios(), st.integers(0, 1_000))
def test_a_seed_gives_the_same_result_on_any_number_of_threads(chosen, seed):
    configs = [{"tx_power_dbm": 2}, {}, {"gateways": 2}]
    one, *more = (
        Simulation(
            chosen, seed=seed, replications=3, runner=partial(on_this_machine, threads=n)
        ).estimates(configs)
        for n in (1, 2, 5)
    )
    assert more == [one, one]


def test_compared_configurations_meet_the_same_packets():
    chosen = scenario(devices={"count": 40, "arrivals": "poisson", "period_s": 0.2})
    gains, unpaired = [], []
    for seed in range(12):
        low, high = Simulation(chosen, seed=seed, replications=1).evaluate(
            [{"frame_retries": 3}, {"frame_retries": 4}]
        )
        gains.append(high["power_mw"] - low["power_mw"])
        unpaired.append(low["power_mw"])
    assert np.std(gains) < np.std(unpaired)


def test_intervals_cover_the_long_run_mean_nine_times_in_ten():
    chosen = scenario(
        devices={"count": 30, "radius_m": 30, "arrivals": "poisson"},
        config={"frame_retries": 0},
        duration_s=20,
    )
    truth = simulate(chosen, replications=1_000).kpis["delivery_pct"]
    intervals = [
        Simulation(chosen, seed=seed).estimates([{}])[0].intervals["delivery_pct"]
        for seed in range(1, 201)
    ]
    assert 0.84 <= np.mean([low <= truth <= high for low, high in intervals]) <= 0.96


def test_a_peak_is_evaluated_at_both_ends_and_the_worse_counts():
    estimate = simulate(scenario(peak={"count": 80, "period_s": 0.2}))
    smallest, largest = estimate.ends["smallest"], estimate.ends["largest"]
    assert estimate.kpis["delivery_pct"] == largest["delivery_pct"] < smallest["delivery_pct"]
    assert estimate.kpis["power_mw"] == largest["power_mw"] > smallest["power_mw"]


def test_a_runaway_job_is_refused_before_any_work():
    with pytest.raises(LimitError, match="frames, and the limit is 2,000,000,000"):
        simulate(scenario(devices={"count": 100}, duration_s=100_000), replications=1_000)
