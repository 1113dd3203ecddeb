import numpy as np
import pytest

from benchmarks.calibration import online_currents
from tests.support.needs import shared
from tests.support.servers import twinloop_json
from twinloop_sim import InputError, calibrate_energy, load_scenario
from twinloop_sim.calibrate.energy.traces import PowerTrace


@pytest.mark.parametrize(
    ("name", "joules", "seconds"), [("consumption", 8_566.8, 70_156.6), ("m3_1", 48.78, 579.7)]
)
def test_the_reference_energies_match(name, joules, seconds):
    found = calibrate_energy(shared(f"iotlab/oml/{name}.oml"))
    assert (found.energy_j, found.duration_s) == pytest.approx((joules, seconds), rel=0.005)


@pytest.mark.parametrize(
    ("name", "why"),
    [("radio", "only control_node_measures_radio"), ("consumption_only_one", "it has 1")],
)
def test_a_file_without_a_trace_says_why(name, why):
    with pytest.raises(InputError, match=f"holds no power trace.*{why}"):
        calibrate_energy(shared(f"iotlab/oml/{name}.oml"))


def test_simpsons_rule_is_exact_for_a_parabola_on_uneven_steps_and_a_gap_is_left_out():
    time_s = np.cumsum([0, *[1.0, 1.5] * 10])
    whole = np.array([0.0]), np.array([1e3])
    assert PowerTrace(time_s, time_s**2, None).between(*whole)[0] == pytest.approx(25**3 / 3)
    joules, seconds = PowerTrace(np.append(time_s, time_s + 500), np.ones(42), None).between(*whole)
    assert (joules, seconds) == (50, 50)


def test_currents_are_recovered_from_a_trace_and_state_times(tmp_path):
    random, true_ma = np.random.default_rng(0), np.array([21.0, 9.0, 2.0, 0.05])
    steps = random.multinomial(200, [0.1, 0.2, 0.2, 0.5], 60)
    current_ma = np.repeat(np.tile(true_ma, 60), steps.ravel())
    rows = (
        f"{1.7e9 + n / 200:.3f};3,0;{ma * random.normal(1, 0.01):.4f}".replace(".", ",")
        for n, ma in enumerate(current_ma)
    )
    (tmp_path / "p.csv").write_text("\n".join(["Time (s);Voltage (V);Current (mA)", *rows]))
    np.savetxt(
        tmp_path / "s.csv",
        steps / 200,
        delimiter=",",
        header="tx_s,rx_s,idle_s,sleep_s",
        comments="",
    )
    found = twinloop_json(
        "calibrate",
        "energy",
        tmp_path / "p.csv",
        "--states",
        tmp_path / "s.csv",
        "--report",
        tmp_path / "r.html",
    )
    assert list(found["currents_ma"].values()) == pytest.approx(true_ma, rel=0.02, abs=0.05)
    assert found["held_out_error_pct"]["calibrated"] < 1 < found["held_out_error_pct"]["profile"]
    assert "Plotly.newPlot" in (tmp_path / "r.html").read_text()


def test_simulated_state_times_identify_only_what_dominates():
    found = calibrate_energy(
        shared("iotlab/oml/m3_1.oml"), scenario=load_scenario("factory", ["hardware=iotlab-m3"])
    )
    assert found.currents_ma["sleep"] * found.voltage_v == pytest.approx(found.power_mw, rel=0.02)
    assert found.unidentified == ["tx", "rx", "idle"]


def test_online_estimates_hold_on_the_measured_boards():
    shared("iotlab/m3-state-power-mw.csv")
    mean, _, worst, _, power, following, coverage = online_currents(seed=9, windows=160).values()
    assert (mean < 0.5, worst < 10, power < 2, following <= 50, 85 <= coverage <= 95) == (True,) * 5
