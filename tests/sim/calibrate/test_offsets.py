import json

import numpy as np
import pytest

from benchmarks.calibration import csma_table
from tests.support.needs import shared
from tests.support.rig import HEALTHY, Rig
from twinloop_sim import InputError, calibrate_offsets
from twinloop_sim.calibrate.offsets.bridges import load_bridge
from twinloop_sim.calibrate.offsets.distributions import LEVELS, kl_divergence, wasserstein
from twinloop_sim.calibrate.offsets.selection import choose_states, cost_exponent
from twinloop_streams.twin.what_if import what_if


def test_the_divergence_of_two_normals_is_near_its_formula():
    samples = np.random.default_rng(0).standard_normal((2, 50_000))
    assert kl_divergence(samples[0], samples[1] + 1) == pytest.approx(0.5, abs=0.05)
    assert kl_divergence(*samples) < 0.005


@pytest.mark.parametrize("model", ["quantile", "bnn"])
def test_a_bridge_learns_a_curved_gap_on_unseen_states_better_than_a_plane(model):
    if model == "bnn":
        pytest.importorskip("torch")
    states = np.random.default_rng(0).random((120, 2))
    simulated = 10 + 5 * np.outer(1 + states[:, 1], LEVELS)
    real = simulated + 8 * np.outer(np.sin(4 * states[:, 0]) ** 2, 1 + LEVELS)
    errors = []
    for name in (model, "linear"):
        bridge = load_bridge(name)()
        bridge.fit(states[:80], simulated[:80], real[:80])
        errors.append(wasserstein(bridge.predict(states[80:], simulated[80:]), real[80:]))
    assert errors[0] < errors[1] / 4


@pytest.mark.parametrize("strategy", ["cost-aware", "random", "grid"])
def test_choices_are_new_and_keep_to_the_budget(strategy):
    states, costs = np.linspace(0, 1, 50)[:, None], np.tile([1.0, 9.0], 25)
    chosen = choose_states(states, costs, {0: 0.01, 24: 0.1, 48: 2.0}, 10, strategy=strategy)
    assert not {0, 24, 48} & set(chosen)
    assert (costs[chosen].sum(), len(set(chosen))) == (10, len(chosen))
    if strategy == "cost-aware":
        assert (costs[chosen[0]], states[chosen[0], 0] > 0.5) == (1, True)


def test_costs_count_for_less_once_progress_stalls():
    assert cost_exponent([1.0, 0.7, 0.5]) == 1 > cost_exponent([0.5, 0.5, 0.5])


def test_atlas_is_bridged_with_each_load_left_out():
    distances = calibrate_offsets(shared("latency/atlas-real-vs-sim.csv")).wasserstein
    assert distances["bridged"] <= 40 < 150 < distances["simulator"]


def test_the_csma_table_is_predicted_better_than_by_each_nodes_mean():
    shared("iotlab/csma-configurations.csv")
    errors = csma_table(seeds=1)
    assert errors["model"] < 0.85 * errors["device_mean"]


def test_states_that_were_only_simulated_are_predicted_and_offered(tmp_path):
    rows = [f"sim,{load},{n},1" for load in range(1, 6) for n in range(20)]
    rows += [f"real,{load},{n + 10 * load},1" for load in (1, 2, 3) for n in range(20)]
    (tmp_path / "t.csv").write_text("\n".join(["source,load,latency_ms,cost", *rows]))
    result = calibrate_offsets(tmp_path / "t.csv", budget=1, predictions_out=tmp_path / "out.csv")
    assert result.measure_next == [{"load": 5}]
    assert np.loadtxt(tmp_path / "out.csv", delimiter=",", skiprows=1)[
        4, 1:
    ].mean() == pytest.approx(59.5)
    with pytest.raises(InputError, match="did you mean 'latency_ms'"):
        calibrate_offsets(tmp_path / "t.csv", value="latency")


def test_what_if_answers_have_the_real_shape_of_latency():
    def with_a_slow_tail(messages):
        for device, kind, body in messages:
            report = json.loads(body)
            report["latency_ms"] = [
                ms + 40 * (n % 8 == 0) for n, ms in enumerate(report["latency_ms"])
            ]
            yield device, kind, json.dumps(report).encode()

    rig = Rig(changes=HEALTHY)
    rig.tamper = with_a_slow_tail
    rig.run(14)
    kpis = what_if(rig.twin, {}, {}).kpis
    assert (kpis["latency_p50_ms"], kpis["latency_p95_ms"]) == pytest.approx((4.2, 44), rel=0.2)


def test_a_probe_waits_for_approval_teaches_the_twin_and_is_undone():
    rig = Rig(changes=HEALTHY, mode="auto")
    rig.run(10)
    rig.ask("probe")
    (probe,), before = rig.rollouts, rig.fleet.settings
    assert (probe.status, rig.orders, probe.predicted["delivery_pct"] > 90) == (
        "proposed",
        [],
        True,
    )
    rig.ask("approve", rollout=1)
    assert "undone as planned" in rig.finish_rollout().outcome
    assert all((values == before[name]).all() for name, values in rig.fleet.settings.items())
    assert len({tuple(lesson.situation[:5]) for lesson in rig.twin.calibration.site.lessons}) == 2
