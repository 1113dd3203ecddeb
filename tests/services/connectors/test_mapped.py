"""Devices with their own topics and JSON."""

import json
from contextlib import closing

import pytest

import twinloop
from tests.support.needs import shared
from tests.support.servers import Service, wait_until
from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.connectors.mapped.settings import Mapping
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.files.documents import validate
from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState

FLEET = "/v1/fleets/pumps"
CONFIG = """
[fleets.pumps]
scenario = "site.toml"
mode = "auto"
waves = [1.0]
[fleets.pumps.mapping]
topic = "site/{device}/telemetry"
delivered = "radio.tx_ok"
sent = ["radio.tx_ok", "radio.tx_fail"]
uptime_s = { field = "up_ms", scale = 0.001 }
rssi_dbm = "rssi"
config = { frame_retries = "radio.retries" }
[fleets.pumps.mapping.command]
topic = "site/{device}/set"
config = { frame_retries = "radio.retries" }
constant = { op = "set" }
"""
SCENARIO = """
technology = "802.15.4"
[devices]
positions_file = "site.csv"
period_s = 1
[gateways]
positions_file = "gateways.csv"
[hardware]
base = "nrf52840"
rx_ma = 5.0
"""


def message(step, retries=3):
    radio = {"tx_ok": 27 * step, "tx_fail": 3 * step, "retries": retries}
    return {"up_ms": 30_000 * step, "rssi": -80, "radio": radio}


def test_a_spreadsheet_hardware_and_a_mapping_are_enough_for_a_live_twin(mosquitto, tmp_path):
    def totals():
        devices = twin.get(f"{FLEET}/devices")["devices"]
        return [(each["totals"]["sent"], each["restarts"]) for each in devices]

    def send(steps, retries=3):
        for step in steps:
            for name in ("a", "b"):
                mosquitto.publish(f"site/{name}/telemetry", message(step, retries))

    (tmp_path / "site.csv").write_text("Name,Lat,Lon\nb,45.0001,5\nunheard,45,5.1\na,45,5.0002")
    (tmp_path / "gateways.csv").write_text("name,lat,lon\nroof,45,5")
    (tmp_path / "site.toml").write_text(SCENARIO)
    (tmp_path / "c.toml").write_text(CONFIG)
    commands = []
    with (
        Service(tmp_path / "c.toml", "--mqtt", mosquitto.url) as twin,
        closing(
            Connection(Broker.parse(mosquitto.url), ["site/+/set"], lambda *m: commands.append(m))
        ),
    ):
        twin.wait_until_ready()
        send([*range(1, 7), 5, 6, *range(1, 4)])  # a broker's repeat, and then a restart
        wait_until(lambda: totals() == [(270, 1)] * 2)
        wait_until(lambda: twin.get(FLEET)["calibration"]["version"] >= 6)
        assert twin.get(FLEET)["observed"]["delivery_pct"] == pytest.approx(90)
        places = {each["id"]: each["position_m"] for each in twin.get(f"{FLEET}/map")["devices"]}
        assert places == {"a": [15.8, 0.0], "b": [0.0, 11.1]}

        twin.http.post(
            f"{FLEET}/rollouts", json={"config": {"frame_retries": 5}}
        ).raise_for_status()
        wait_until(lambda: len(commands) == 2)
        assert json.loads(dict(commands)["site/a/set"]) == {"op": "set", "radio": {"retries": 5}}
        send([4], retries=5)
        wait_until(
            lambda: {s["state"] for s in twin.get(f"{FLEET}/rollouts/1")["steps"]} == {"applied"}
        )


def test_a_recording_is_read_through_the_mapping_and_without_one_says_so(tmp_path):
    log = shared("awkward/own/own_json.log")
    mapping = {"topic": "site/{device}/telemetry", "uptime_s": "uptime", "delivered": "tx_ok"}
    mapping["sent"] = ["tx_ok", "tx_fail"]
    (tmp_path / "c.json").write_text(json.dumps({"fleets": {"pumps": {"mapping": mapping}}}))
    result = twinloop.replay(log, config=tmp_path / "c.json")
    assert {(each.fleet, each.delivery_pct) for each in result.devices} == {("pumps", 95)}
    with pytest.raises(twinloop.InputError, match="mapping"):
        twinloop.replay(log)


@pytest.mark.parametrize(
    ("steps", "sent", "restarts"),
    [
        ([1, 2, 2, 3], 90, 0),
        ([1, 2, 4, 3, 5], 150, 0),
        ([7, 8, 9, 1, 2], 330, 1),
        ([1, 2, 1, 2, 3], 90, 0),
    ],
)
def test_repeats_late_reports_and_restarts_are_told_from_the_counters(steps, sent, restarts):
    mapping = {"topic": "{device}", "sent": ["radio.tx_ok", "radio.tx_fail"], "uptime_s": "up_ms"}
    connector, state = Mapped("f", validate(Mapping, mapping, "")), DeviceState("f", "d")
    for step in steps:
        update_device(state, connector.decode("d", json.dumps(message(step)).encode(), 0.0))
    assert (state.totals.sent, state.totals.restarts) == (sent, restarts)


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        ({"topic": "site/up"}, "in the topic"),
        ({"topic": "site/#/{device}"}, "for a level"),
        ({"topic": "{device}", "snt": "x"}, "did you mean 'sent'"),
        ({"topic": "{device}", "command": {"topic": "all", "config": {"min_be": "b"}}}, "needs"),
        (
            {"topic": "{device}", "command": {"topic": "{device}", "config": {"min_be": "b"}}},
            "undone",
        ),
    ],
)
def test_a_mapping_that_cannot_work_is_refused(mapping, words):
    with pytest.raises(twinloop.InputError, match=words):
        validate(Mapping, mapping, "mapping")
