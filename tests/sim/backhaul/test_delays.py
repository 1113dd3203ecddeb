import numpy as np
import pytest

from benchmarks.delay import congested
from tests.support.needs import ns3, shared
from tests.support.scenarios import scenario
from tests.support.servers import twinloop_json
from twinloop_sim import calibrate_delay, simulate
from twinloop_sim.backhaul.detailed import Routed, detailed_delays_ms, ns3_delays_ms, read_routed
from twinloop_sim.backhaul.gensim import Arrival
from twinloop_sim.backhaul.models import DelayModel

# At 8,000 bit/s a byte takes a millisecond. The second waits 60 ms for the first, the third 10.
TIMES_S, SIZES = np.array([0.0, 0.04, 0.14, 1.0]), np.array([100.0, 50, 20, 10])


@pytest.mark.parametrize(
    ("model", "delays_ms"),
    [
        (DelayModel("constant-delay", 5), [5, 5, 5, 5]),
        (DelayModel("constant-bandwidth", rate_bps=8_000), [100, 50, 20, 10]),
        (DelayModel("latency-rate", 5, 8_000), [105, 115, 35, 15]),
    ],
)
def test_the_formulas_match_cases_worked_by_hand(model, delays_ms):
    assert model.delays_ms(TIMES_S, SIZES) == pytest.approx(delays_ms)


def test_each_path_has_its_own_queue():
    model, path = DelayModel("latency-rate", 0, 8_000), np.array([1, 0, 1, 0])
    assert model.on_paths_ms(path, TIMES_S, SIZES) == pytest.approx([100, 50, 20, 10])


def test_a_later_message_can_reach_a_shared_edge_first():
    arrivals = [Arrival("slow", 0.0, "", "", 100), Arrival("quick", 0.05, "", "", 80)]
    # The quick one holds the last edge from 58 to 138 ms, and the slow one gets there at 100.
    routed = Routed([8e3, 8e4, 8e3], arrivals, [(0, 2), (1, 2)])
    assert detailed_delays_ms(routed) == pytest.approx([238, 88])


def test_the_detailed_model_agrees_with_ns3_under_congestion(tmp_path):
    ns3()
    routed = read_routed(*congested(tmp_path, 20_000))
    ours, theirs = detailed_delays_ms(routed), ns3_delays_ms(routed)
    unqueued_ms = [
        sum(8e3 * arrival.size / routed.bandwidth_bps[edge] for edge in edges)
        for arrival, edges in zip(routed.arrivals, routed.routes, strict=True)
    ]
    assert theirs.mean() > 2 * np.mean(unqueued_ms)
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.02)


def test_the_two_step_method_comes_near_the_detailed_mean(tmp_path):
    topology, traffic = congested(tmp_path, 20_000)
    result = twinloop_json("calibrate", "delay", traffic, "--topology", topology, "--sample", 0.2)
    assert result["mean_error_pct"]["latency-rate"] < 15


def test_a_known_queue_is_recovered_despite_outliers_unless_the_filter_is_off(tmp_path):
    random = np.random.default_rng(0)
    times_s, sizes = (
        1.7e9 + np.cumsum(random.exponential(0.03, 2_000)),
        random.integers(50, 2_000, 2_000),
    )
    delays_ms = DelayModel("latency-rate", 12, 1e6).delays_ms(times_s, sizes) + random.normal(
        0, 0.3, 2_000
    )
    delays_ms[::97] += 900
    rows = np.column_stack([times_s, sizes, delays_ms])
    header = "send_time,payload_bytes,latency_ms"
    np.savetxt(tmp_path / "t.csv", rows, "%.6f", ",", header=header, comments="")
    model = calibrate_delay(tmp_path / "t.csv").models["latency-rate"]
    assert [model.delay_ms, model.rate_bps] == pytest.approx([12, 1e6], rel=0.02)
    unfiltered = calibrate_delay(tmp_path / "t.csv", filter_outliers=False)
    assert (unfiltered.outliers, unfiltered.models["latency-rate"].delay_ms > 15) == (0, True)


def test_on_real_mqtt_delays_latency_rate_is_the_best_of_the_three(tmp_path):
    trace = shared("latency/uspace-mqtt.csv.gz")
    errors = twinloop_json("calibrate", "delay", trace, "--report", tmp_path / "r.html")[
        "held_out_error_ms"
    ]
    assert min(errors, key=errors.get) == "latency-rate"


def test_a_backhaul_adds_its_delay_and_leaves_the_radio_kpis_alone():
    plain, quick, slow = (
        simulate(scenario(devices={"arrivals": "poisson"}, duration_s=600, **more)).kpis
        for more in (
            {},
            {"backhaul": {"model": "constant-delay", "delay_ms": 30}},
            {"backhaul": {"delay_ms": 30, "rate_bps": 8_000, "overhead_bytes": 30}},
        )
    )
    assert plain.items() < quick.items()
    assert quick["end_to_end_ms"] == pytest.approx(plain["latency_ms"] + 30)
    assert slow["backhaul_ms"] == pytest.approx(30 + 50 + 25, rel=0.03)  # M/D/1 at half load
