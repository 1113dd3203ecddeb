import base64
import json
import time
from contextlib import closing
from datetime import UTC, datetime

import pytest

from tests.support.deployment import FLEET
from tests.support.needs import shared
from tests.support.servers import Mosquitto, Service, wait_until
from twinloop_services.connectors.registry import connector_of_event
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_services.transport.bridge import to_record
from twinloop_services.transport.dead_letters import retry_dead_letters
from twinloop_sim import InputError
from twinloop_streams.log.catalogue import TELEMETRY
from twinloop_streams.log.sqlite import SqliteLog

EUI = "0101010101010101"
TOPICS = {
    "chirpstack": (
        f"application/app/device/{EUI}/event/up",
        f"application/app/device/{EUI}/command/down",
    ),
    "things-stack": (f"v3/app/devices/{EUI}/up", f"v3/app/devices/{EUI}/down/push"),
}


def uplink(kind, counter, payload=b"data", port=1):
    data, now = (
        base64.b64encode(payload).decode(),
        datetime.fromtimestamp(time.time() + 600 * counter, UTC).isoformat(),
    )
    if kind == "chirpstack":
        heard = {
            "rxInfo": [{"rssi": -110, "snr": 2}],
            "txInfo": {"frequency": 868_100_000},
            "dr": 5,
        }
        return {
            "deviceInfo": {"devEui": EUI},
            "time": now,
            "fCnt": counter,
            "fPort": port,
            "data": data,
        } | heard
    heard = {
        "rx_metadata": [{"rssi": -110, "snr": 2}],
        "settings": {"data_rate": {"lora": {"spreading_factor": 7}}},
    }
    message = {"f_cnt": counter, "f_port": port, "frm_payload": data} | heard
    return {"end_device_ids": {"device_id": EUI}, "received_at": now, "uplink_message": message}


def test_every_documented_example_decodes_or_is_knowingly_ignored():
    found = {}
    for path in sorted(shared("lorawan").glob("*/*.json")):
        event = json.loads(path.read_text())
        connector = connector_of_event(event)
        if telemetry := connector and connector.decode_event(event, "f", 0.0):
            found[f"{path.parent.name}/{path.stem}"] = (
                "uplink" if telemetry.report else "sign of life"
            )
    uplinks = dict.fromkeys(["chirpstack-v4/up", "tts-v3/mqtt-up"], "uplink")
    signs = [
        "chirpstack-v4/ack",
        "chirpstack-v4/join",
        "tts-v3/downlink-event",
        "tts-v3/join",
        "tts-v3/mqtt-join",
        "tts-v3/mqtt-down-ack",
    ]
    assert found == uplinks | dict.fromkeys(signs, "sign of life")


@pytest.mark.parametrize("kind", TOPICS)
def test_uplinks_come_in_and_a_command_goes_out_and_waits_for_the_next_uplink(
    kind, mosquitto, tmp_path
):
    def rollout():
        return twin.get(f"{FLEET}/rollouts/1")

    # Boot 7, on 14 dBm and SF7, with 1 J spent at 60,000 s of uptime and 1.6 J at 72,000 s.
    reports = {
        1: bytes.fromhex("110701c0cf2400210e0708e807"),
        21: bytes.fromhex("11070280f92b00210e0708c00c"),
    }
    (up, down), downlinks = TOPICS[kind], []
    with Mosquitto() as server:
        settings = f'kind = "{kind}"\nurl = "{server.url}"\napplication = "app"'
        (tmp_path / "c.toml").write_text(
            f'[fleets.plant]\nscenario = "vineyard"\nmode = "auto"\n'
            f"[fleets.plant.server]\n{settings}"
        )
        with (
            Service(tmp_path / "c.toml", "--mqtt", mosquitto.url) as twin,
            closing(
                Connection(
                    Broker.parse(server.url),
                    [down],
                    lambda _, body: downlinks.append(json.loads(body)),
                )
            ),
        ):
            twin.wait_until_ready()
            frames = [
                uplink(kind, n, reports[n], 199) if n in reports else uplink(kind, n)
                for n in range(1, 46)
                if n != 30
            ]
            server.publish(up, *frames)
            wait_until(lambda: twin.get(FLEET)["calibration"]["version"] == 2)
            (device,) = twin.get(f"{FLEET}/devices")["devices"]
            assert device["totals"] == {"reports": 44, "sent": 45, "delivered": 44}
            assert (device["power_mw"], device["reported"]["config"]["tx_power_dbm"]) == (
                pytest.approx(0.05),
                14,
            )

            twin.http.post(
                f"{FLEET}/rollouts", json={"config": {"tx_power_dbm": 12}}
            ).raise_for_status()
            (sent,) = wait_until(lambda: downlinks)
            if kind == "chirpstack":
                data = sent.pop("data")
                assert datetime.fromisoformat(sent.pop("expiresAt")).timestamp() > time.time()
                assert sent == {"devEui": EUI, "confirmed": False, "fPort": 199}
            else:
                data = sent["downlinks"][0].pop("frm_payload")
                assert sent == {"downlinks": [{"f_port": 199, "priority": "NORMAL"}]}
            command = base64.b64decode(data)
            assert (command[:3].hex(), command[-2:].hex()) == ("140107", "010c")
            assert [step["state"] for step in rollout()["steps"]] == ["sent"]

            server.publish(up, uplink(kind, 46), uplink(kind, 47, bytes.fromhex("1201210c07"), 199))
            wait_until(lambda: rollout()["steps"][0]["state"] == "applied")
            assert len(downlinks) == 1


def test_a_servers_dead_letter_is_retried_as_a_servers_event():
    def too_strict(*_):
        raise InputError("not yet understood")

    log, event = SqliteLog(), shared("lorawan/chirpstack-v4/up.json").read_bytes()
    log.append([to_record("application/a/device/d/event/up", event, 0.0, too_strict, "field")])
    assert retry_dead_letters(log) == (1, 0)
    assert log.reader(TELEMETRY, "test").poll(9)[0][0].startswith("field/")
