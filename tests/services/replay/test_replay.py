import gzip
import json

import pytest

from tests.support.needs import shared
from tests.support.rig import Rig
from tests.support.servers import twinloop_json
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_sim import InputError, load_scenario

REPORT = {"boot": "a", "seq": 1, "time": 1.8e9, "sent": 3}


def test_the_real_lorawan_logs_give_their_counts_and_advice():
    logs = [shared(f"lorawan/saint-eynard-{place}.ndjson.gz") for place in ("indoor", "outdoor")]
    result = twinloop_json("replay", *logs)
    counts = [
        (d["received"], d["missed"], d["restarts"], d["duplicates"]) for d in result["devices"]
    ]
    assert counts == [(9_417, 4_369, 0, 1), (13_768, 86, 0, 0)]
    fidelity = result["fidelity"]["delivery_pct"]
    assert fidelity["calibrated"] < 0.5 * fidelity["uncalibrated"]
    indoor, outdoor = result["recommendations"]
    assert (indoor["config"]["spreading_factor"] > 7, indoor["config"]["tx_power_dbm"]) == (
        True,
        14,
    )
    assert (outdoor["config"]["spreading_factor"], outdoor["config"]["tx_power_dbm"] <= 14) == (
        7,
        True,
    )
    assert all("link margin" in advice["reason"] for advice in (indoor, outdoor))


def test_our_own_lines_end_in_advice_without_a_scenario(tmp_path):
    rig, lines = Rig(), []
    rig.controller, rig.tamper = None, lambda messages: lines.extend(messages) or []
    rig.run(12)
    path = tmp_path / "log.jsonl"
    path.write_text("".join(f"twin/plant/{d}/{kind} {body.decode()}\n" for d, kind, body in lines))
    result = replay(read_recordings([path]))
    assert {(device.received, device.missed) for device in result.devices} == {(12, 0)}
    assert "meets delivery_pct>90" in result.fleets["plant"].decision
    assert all(advice.changes for advice in result.recommendations)


@pytest.mark.parametrize(
    "content",
    [
        json.dumps(REPORT | {"fleet": "f", "device": "d"}).encode("utf-16"),
        gzip.compress(b"my log\r\n\r\ntwin/f/d/up " + json.dumps(REPORT).encode()),
        json.dumps({"topic": "x/y/f/d/up", "payload": json.dumps(REPORT)}).encode(),
        json.dumps([{"topic": "twin/f/d/up", "payload": REPORT}], indent=2).encode(),
    ],
)
def test_each_way_of_recording_reads_alike(tmp_path, content):
    (tmp_path / "log").write_bytes(content)
    (message,) = read_recordings([tmp_path / "log"]).messages
    assert (message.fleet, message.device, message.received, message.report.sent) == (
        "f",
        "d",
        1.8e9,
        3,
    )


@pytest.mark.parametrize("name", ["chirpstack-v4/up.json", "tts-v3/mqtt-up.json"])
def test_a_single_frame_is_too_little_to_advise_a_change(name):
    result = replay(read_recordings([shared(f"lorawan/{name}")]))
    (advice,) = result.recommendations
    assert (result.devices[0].received, advice.changes) == (1, {})
    assert "the twin is learning" in advice.reason


def test_bad_lines_are_counted_and_a_file_of_nothing_else_is_refused(tmp_path):
    path = tmp_path / "log"
    path.write_text(json.dumps(REPORT | {"device": "d"}) + '\n{"device": "d", "boot": "a", "se')
    recording = read_recordings([path])
    assert (len(recording.messages), recording.rejected) == (1, 1)
    assert "log, line 2: not JSON" in recording.problems[0]
    path.write_text("x,y\n1,2\n")
    with pytest.raises(
        InputError, match=r"holds no uplink or report \(line 1: not a JSON object\)"
    ):
        read_recordings([path])


def test_a_scenario_of_the_other_technology_gives_no_advice():
    recording = read_recordings([shared("lorawan/saint-eynard-indoor.ndjson.gz")])
    result = replay(recording, load_scenario("factory"))
    (verdict,) = result.fleets.values()
    assert "its scenario is 802.15.4, but its devices are lorawan" in verdict.decision
    assert [advice.changes for advice in result.recommendations] == [{}]
