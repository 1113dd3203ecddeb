"""Slips that would give a confident, wrong answer if they went unnoticed."""

import pytest

from twinloop_sim import (
    InputError,
    calibrate_energy,
    calibrate_offsets,
    calibrate_propagation,
    load_scenario,
    simulate,
    start_search,
)

LINKS = "".join(f"0,0,{n},1,{{0}}{50 + n}\n" for n in range(1, 40))


@pytest.mark.parametrize(
    ("calibrate", "text", "message"),
    [
        (calibrate_propagation, "x_tx,y_tx,x_rx,y_rx,rssi_dbm\n" + LINKS.format(""), "gain power"),
        (calibrate_propagation, "x_tx,y_tx,x_rx,y_rx,loss_db\n" + LINKS.format("-"), "gain power"),
        (calibrate_energy, "time_s,voltage_v,current_ma\n0,3,-10\n1,3,-10\n", "negative"),
        (calibrate_offsets, "source,load,latency_ms\nsim,1,2\nreal,1,-2\n", "negative samples"),
    ],
    ids=["rssi", "loss", "current", "latency"],
)
def test_a_wrong_sign_is_refused(calibrate, text, message, tmp_path):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        calibrate(tmp_path / "m.csv")


def test_positions_are_found_from_the_current_folder_and_must_not_be_degrees(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site").mkdir()
    (tmp_path / "site/s.toml").write_text('technology = "lorawan"\n[devices]\nperiod_s = 60\n')
    (tmp_path / "metres.csv").write_text("x,y\n0,5\n10,5\n20,5\n")
    (tmp_path / "degrees.csv").write_text("x,y\n5.72,45.18\n5.73,45.19\n5.71,45.2\n")
    assert load_scenario("site/s.toml", "positions_file=metres.csv").devices.number == 3
    with pytest.raises(InputError, match="not degrees"):
        load_scenario("site/s.toml", "positions_file=degrees.csv")


def test_an_answer_from_a_handful_of_packets_says_so():
    def caution(*changes):
        return simulate(load_scenario("factory", changes)).resolution.caution

    assert (caution(), "raise duration_s" in caution("period_s=3600")) == (None, True)


def test_a_kpi_may_be_named_by_a_lone_string_but_not_misspelt():
    def best(told):
        search = start_search({"a": [1, 2, 3]}, minimize="delay", method="exhaustive")
        return search.run(lambda configs: [{told: 10 - c["a"]} for c in configs]).config

    assert best("delay") == {"a": 3}
    with pytest.raises(InputError, match="'delay'; did you mean 'dealy'"):
        best("dealy")
