import json

import numpy as np
import pytest
from sklearn.svm import SVR

from tests.support.needs import ns3, shared
from tests.support.rig import Rig
from tests.support.scenarios import run
from tests.support.servers import twinloop_json
from twinloop_sim import InputError, calibrate_propagation, load_scenario
from twinloop_sim.calibrate.propagation.fit import LEARNERS, gather
from twinloop_sim.calibrate.propagation.wifi import wifi_throughput_mbps
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.radio.learned_loss import parse_model, read_model
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_streams.twin.what_if import what_if


def behind_a_wall(places_m):
    return 40 + 20 * np.log10(np.hypot(*places_m.T)) + 25 * (places_m[:, 0] > 10)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """One sample in five is in a fade of 30 dB, which no normal distribution describes."""
    folder, random = tmp_path_factory.mktemp("survey"), np.random.default_rng(0)
    places_m = np.repeat(random.uniform(-30, 30, (150, 2)), 10, axis=0)
    loss_db = behind_a_wall(places_m) + np.tile([24, 24, *[-6] * 8], 150)
    rows = np.column_stack([places_m, 0 * places_m, -3 - loss_db + 95, np.full(1_500, -95)])
    np.savetxt(
        folder / "site.csv",
        rows,
        delimiter=",",
        header="x_tx,y_tx,x_rx,y_rx,snr_db,noise_dbm",
        comments="",
    )
    (folder / "site.json").write_text(
        json.dumps({"tx_power_dbm": 1, "tx_gain_dbi": -2, "rx_gain_dbi": -2})
    )
    (folder / "new.csv").write_text("x_tx,y_tx,x_rx,y_rx\n22,3,0,0\n-22,3,0,0\n")
    flags = [
        "--test",
        folder / "new.csv",
        "--predictions",
        folder / "out.csv",
        "--save",
        folder / "model.json",
    ]
    return folder, twinloop_json("calibrate", "propagation", folder / "site.csv", *flags)


def test_a_wall_is_learned_and_far_from_the_data_it_is_log_distance(survey):
    folder, result = survey
    predicted_db = np.loadtxt(folder / "out.csv", delimiter=",", skiprows=1)[:, -1]
    assert predicted_db == pytest.approx(behind_a_wall(np.array([[22, 3], [-22, 3]])), abs=2.5)
    assert (
        result["validation_error_db"][result["model"]]
        < result["validation_error_db"]["log-distance"] / 3
    )
    model = parse_model(read_model(folder / "model.json"))
    far_db = model.mean_loss_db(np.array([[1_000.0, 0, 0]]), np.zeros((1, 3)))
    assert far_db == pytest.approx(result["reference_loss_db"] + 30 * result["exponent"])


@pytest.mark.parametrize("engine", [run_fast, run_ns3])
def test_both_engines_use_the_model_and_its_empirical_fading(survey, engine):
    ns3()
    path = survey[0] / "scenario.toml"
    path.write_text(
        'technology = "802.15.4"\nduration_s = 2000\n[devices]\n'
        "positions_m = [[22, 3], [-22, 3]]\nperiod_s = 1\n"
        '[propagation]\nmodel_file = "model.json"\n[config]\nframe_retries = 0'
    )
    outcome = run(load_scenario(path), engine=engine)
    assert outcome.delivered / outcome.sent == pytest.approx([0.8, 1.0], abs=0.03)


def test_the_stored_regressor_predicts_as_the_librarys_own():
    rows = np.random.default_rng(0).normal(size=(80, 13))
    scaled = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    theirs = SVR(C=3, gamma=0.1, epsilon=0.5).fit(scaled, 5 * rows[:, 0]).predict(scaled)
    assert LEARNERS["SVR, smooth"](rows, 5 * rows[:, 0]).predict(rows) == pytest.approx(theirs)


def test_samples_beyond_five_deviations_are_left_out():
    links = gather(np.ones((101, 6)), np.array([*[69.0, 71.0] * 50, 120.0]))
    assert (links.outliers, links.mean_db.tolist()) == (1, [70])


def test_a_damaged_model_is_refused(tmp_path):
    (tmp_path / "m.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"m\.json: not a propagation model"):
        read_model(tmp_path / "m.json")


def test_simbed_is_predicted_better_than_by_friis_or_log_distance():
    errors = calibrate_propagation(shared("propagation/simbed-samples.csv.gz")).errors
    learned, *baselines = (each.median_error_with_fading_db for each in errors.values())
    assert (
        errors["learned"].path_loss_mse_db2 <= 1.6,
        learned < min(baselines),
        len(baselines),
    ) == (True, True, 2)


def test_an_802_11a_link_slows_as_its_signal_falls():
    ns3()
    strong, weak = wifi_throughput_mbps(np.array([-50.0, -88.0]), np.zeros(1))
    assert (27 < strong < 31, 3 < weak < 12) == (True, True)


def test_the_live_loop_learns_a_wall_for_places_where_no_device_is():
    rig = Rig("vineyard", ["radius_m=1500"])
    rig.controller, truth = None, rig.world.network
    truth.loss_db[truth.devices_m[:, 0] > 0] += 22
    rig.run(7)
    east, west = (
        what_if(rig.twin, {}, {"positions_m": [[x, 100]]}).kpis["delivery_pct"]
        for x in (1_300, -1_300)
    )
    assert east < 50 < 90 < west
