"""Users' own spreadsheets, hardware, tables and traces."""

import numpy as np
import pytest

import twinloop
from tests.support.needs import shared
from twinloop import InputError, TwinloopWarning
from twinloop_sim.calibrate.energy import trace_files
from twinloop_sim.engine.network import Network


def own(name):
    return shared(f"awkward/own/{name}.csv")


def site(file, *assignments, **sections):
    devices = {"positions_file": file, "period_s": 600}
    return twinloop.load_scenario(
        {"technology": "lorawan", "devices": devices, **sections}, assignments
    )


def saved(tmp_path, text):
    (tmp_path / "file.csv").write_text(text)
    return tmp_path / "file.csv"


@pytest.mark.parametrize(
    "text",
    [
        "Name,Latitude,Longitude\na,45.01,5.01\nb,44.99,5",
        "Site plan\n\nDevice;Lng;Lat\na;5,010;45,010\nb;5,000;44,990\n",
        "name\tlat\tlon\na\t45°0'36\"N\t5°0'36\"E\nb\t44.99 N\t5 E",
    ],
)
def test_degrees_become_metres_east_and_north_of_the_gateway(tmp_path, text):
    gateways = {"positions_file": {"name": ["roof"], "lat": [45.0], "lon": [5.0]}}
    devices = site(saved(tmp_path, text), gateways=gateways).devices
    assert devices.names == ("a", "b")
    assert np.round(devices.positions_m).tolist() == [[788, 1111, 0], [0, -1111, 0]]


def test_without_a_gateway_in_degrees_the_origin_is_named():
    with pytest.warns(TwinloopWarning, match="middle of the devices"):
        assert np.abs(site(own("site_lat_long")).devices.positions_m).max() < 6_000


def test_a_row_gives_its_device_traffic_and_settings_unless_they_are_set_for_all():
    scenario = site(own("site_two_kinds"))
    assert Network.from_scenario(scenario).period_s[:2].tolist() == [600, 10]
    assert twinloop.simulate(scenario).kpis["latency_ms"] > 1_000
    faster = site(own("site_two_kinds"), "spreading_factor=7", "period_s=600")
    assert twinloop.simulate(faster).kpis["latency_ms"] < 100


def test_an_unused_column_and_a_totals_row_are_named(tmp_path):
    text = "name,x,y,owner,hardware\na,1,2,Works,sx1262\nb,3,4,Works,\nTotal,4,6,,"
    with pytest.warns(TwinloopWarning) as caught:
        scenario = site(saved(tmp_path, text))
    assert "'Total' sums up" in str(caught[0].message) and "not used: owner" in str(
        caught[1].message
    )
    assert Network.from_scenario(scenario).currents_ma[:, 2].tolist() == [4.6, 11.2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,x,y\na,1,2\nA,3,4", "2 rows are named"),
        ("name,lat,lon\na,45,5\nb,,5", "line 3, column lat"),
        ("name,lat,lon\na,45,5\nb,145,5", "swapped"),
        ("name,x,y,sf\na,1,2,13", "device a: spreading_factor"),
        ("name,x,y,period_s\na,1,2,-1\nb,1,3,9", "period_s must be"),
    ],
)
def test_a_slip_in_a_spreadsheet_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        site(saved(tmp_path, text), origin_deg=[45, 5])


def test_a_site_far_from_its_gateway_says_so():
    assert "gateway at the origin" in twinloop.simulate(site(own("site_utm"))).resolution.caution


def test_a_goal_written_as_a_share_is_queried():
    with pytest.warns(TwinloopWarning, match="did you mean 90"):
        twinloop.load_scenario("factory", ["goals.delivery_pct='>0.9'"])


def test_hardware_is_laid_over_its_base():
    changes = {"base": "nrf52840", "tx_ma": 9.6, "sensitivity_dbm": -95, "tx_powers_dbm": [0, 8]}
    devices = {"count": 2, "radius_m": 9, "period_s": 1}
    scenario = twinloop.load_scenario(
        {"technology": "802.15.4", "devices": devices, "hardware": changes}
    )
    hardware = scenario.changed({"duration_s": 5}).hardware
    assert (hardware.tx_ma(8), hardware.rx_ma) == (pytest.approx(29.6), 4.6)
    assert (hardware.noise_dbm, scenario.search_values()["tx_power_dbm"]) == (-95.4, (0, 8))


def test_runs_of_one_configuration_are_averaged():
    with pytest.warns(TwinloopWarning, match="run only tells runs apart"):
        found = twinloop.optimize(own("table_with_run_column"), goals="delivery_pct>90")
    assert found.config == {"min_be": 3, "retries": 3}
    assert "min_be" in str(found) and found.to_frame()["retries"][0] == 3


def test_positions_in_degrees_are_not_fitted_as_metres():
    with pytest.raises(InputError, match="degrees"):
        twinloop.calibrate_propagation(own("propagation_in_degrees"))


def test_units_are_read_from_headings():
    times_ms, currents_ua = np.loadtxt(own("power_in_ms_and_ua"), delimiter=",", skiprows=1).T[:2]
    result = twinloop.calibrate_energy(own("power_in_ms_and_ua"), voltage_v=3.0)
    assert result.duration_s == pytest.approx(np.ptp(times_ms) / 1e3)
    assert result.power_mw == pytest.approx(3e-3 * currents_ua.mean(), rel=0.4)
    with pytest.raises(InputError, match="--voltage"):
        twinloop.calibrate_energy(own("power_in_ms_and_ua"))


@pytest.mark.parametrize("separator", [",", ";"])
def test_a_long_trace_loses_no_energy_by_being_read_in_pieces(tmp_path, monkeypatch, separator):
    rows = [f"{n / 1e3:.4f}{separator}{n % 7}.25" for n in range(400_000)]
    rows[300_000] = f"300.0000{separator}"
    text = "\n".join([f"time_s{separator}power_mw", *rows])
    path = saved(tmp_path, text.replace(".", "," if separator == ";" else "."))
    whole = twinloop.calibrate_energy(path)
    monkeypatch.setattr(trace_files, "_KEPT_SAMPLES", 20_000)
    thinned = twinloop.calibrate_energy(path)
    assert len(trace_files.read_power_trace(path).time_s) < 100_000
    assert (thinned.samples, whole.samples) == (399_999, 399_999)
    assert thinned.energy_j == pytest.approx(whole.energy_j, rel=1e-4)
    assert whole.energy_j == pytest.approx(1.3, rel=0.01)
