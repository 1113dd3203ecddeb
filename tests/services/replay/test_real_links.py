"""Real devices, and recordings after real bug reports."""

import gzip
import json

import pytest

from benchmarks.real_links import read_truths, run_trial, score
from tests.support.deployment import FLEET
from tests.support.needs import shared
from tests.support.servers import Mosquitto, Service, twinloop, twinloop_json, wait_until
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay


def awkward(name, *what_ifs):
    return replay(read_recordings([shared(f"awkward/lorawan/{name}")]), what_ifs=what_ifs)


def test_what_ifs_hold_on_the_trials_and_no_advice_costs_a_device_its_goal():
    shared("lorawan/trials")
    scored = []
    for name, truths in read_truths().items():
        result, pairs = run_trial(name, [truth for truth in truths if truth.is_scored])
        scored += pairs
        (advice,) = result.recommendations
        if result.devices[0].delivery_pct > 90 and advice.changes:
            after = [t for t in truths if t.config.items() <= advice.config.items()]
            assert after and after[0].delivery_pct >= 90, name
    figures = score(scored)
    assert len(scored) == 16
    assert figures.mean_error <= 6.0
    assert abs(figures.bias) <= 3.0
    assert figures.covered >= 13
    assert figures.mean_width <= 20.0


def test_a_gateway_without_levels_does_not_make_a_weak_link_look_strong():
    (advice,) = awkward("zero-signal-gateway.ndjson.gz").recommendations
    assert (advice.changes, advice.config["spreading_factor"]) == ({}, 12)
    assert "link margin 4." in advice.reason


def test_a_relayed_device_is_judged_by_its_own_link():
    (advice,) = awkward("relay.ndjson.gz").recommendations
    assert (advice.changes, advice.config["spreading_factor"]) == ({}, 12)


def test_the_best_gateway_is_chosen_by_rssi_where_snr_saturates():
    recording = read_recordings([shared("awkward/lorawan/best-gateway-by-snr.ndjson")])
    assert [message.report.rssi_dbm for message in recording.messages] == [-70, -70]


def test_a_gateway_that_was_off_is_named_and_the_link_is_not_blamed():
    result = awkward("gateway-off-earlier.ndjson.gz")
    (outage,) = result.fleets["replay"].outages
    assert (outage.end - outage.start) / 86_400 == pytest.approx(2, abs=0.01)
    assert result.devices[0].causes.outage == pytest.approx(45, abs=1.5)
    assert "outage" in {warning.code for warning in result.warnings}
    assert result.recommendations[0].changes == {}
    assert "outside outages, delivery 99." in result.recommendations[0].reason


def test_retransmissions_are_not_credited_for_confirmed_frames_that_were_counted_lost():
    result = awkward("confirmed-half-missing.ndjson.gz", {})
    assert result.what_ifs[0].kpis["delivery_pct"] == pytest.approx(50.6, abs=1.5)
    reason = result.recommendations[0].reason
    assert float(reason.partition("delivery ")[2].partition("%")[0]) == pytest.approx(47, abs=2.5)
    assert "unexplained_loss" in {warning.code for warning in result.warnings}


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("spreading_factor", "is not KEY=VALUE"),
        ("spreading_factor=13", "from 7 to 12"),
        ("spreding_factor=8", "did you mean 'spreading_factor'"),
        ("tx_power_dbm=2,tx_power_dbm=4", "twice"),
    ],
)
def test_a_bad_what_if_is_refused_with_its_cause(text, problem):
    done = twinloop("replay", shared("lorawan/chirpstack-v4/up.json"), "--what-if", text)
    assert (done.returncode, problem in done.stderr) == (2, True), done.stderr


def test_a_trial_over_mqtt_ends_in_the_same_what_ifs_and_advice_as_its_replay(mosquitto, tmp_path):
    path = shared("lorawan/trials/lyon2-2ch-sf7-14dbm.ndjson.gz")
    asked = ["--what-if", "spreading_factor=8,tx_power_dbm=10", "--what-if", "spreading_factor=12"]
    expected = twinloop_json("replay", path, *asked)
    recorded = [json.loads(line) for line in gzip.decompress(path.read_bytes()).splitlines()]
    (device,) = expected["devices"]
    with Mosquitto() as server:
        (tmp_path / "c.toml").write_text(
            f'[fleets.plant.server]\nkind = "chirpstack"\nurl = "{server.url}"\napplication = "app"'
        )
        with Service(tmp_path / "c.toml", "--mqtt", mosquitto.url) as twin:
            twin.wait_until_ready()
            server.publish(f"application/app/device/{device['id']}/event/up", *recorded)
            windows = expected["fidelity"]["delivery_pct"]["windows"]
            wait_until(lambda: twin.get(FLEET)["calibration"]["version"] == windows)
            for answer in expected["what_ifs"]:
                live = twin.http.post(f"{FLEET}/what-if", json={"config": answer["config"]}).json()
                assert (live["kpis"], live["intervals"]) == (answer["kpis"], answer["intervals"])
            *warnings, only_live = twin.get(FLEET)["warnings"]
            assert (warnings, only_live["code"]) == (expected["warnings"], "not_steerable")
            assert twin.get(f"{FLEET}/devices/{device['id']}")["causes"] == device["causes"]

            def decided():
                job = twin.http.post(f"{FLEET}/optimize").json()
                path = f"{FLEET}/jobs/{job['id']}"
                wait_until(lambda: twin.get(path)["status"] == "done")
                return twin.get(f"{FLEET}/rollouts/{twin.get(path)['rollout']}")

            decided()  # this one may have joined a search that began before the last window
            (step,) = decided()["steps"]
            assert step["config"] == expected["recommendations"][0]["changes"] != {}
