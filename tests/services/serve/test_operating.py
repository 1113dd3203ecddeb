"""A twin that is left running, as its operator meets it."""

import json
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from tests.support.deployment import FLEET, Deployment, numbered_report
from tests.support.kafka import ON_KAFKA
from tests.support.servers import Service, twinloop, twinloop_json, wait_until
from twinloop_services.controller import events
from twinloop_services.controller.records import Decision
from twinloop_services.mqtt.connection import Broker, Connection

ODD_REASON = '"}, <b>x</b>\nWARNING forged'


@contextmanager
def webhook(*statuses):
    """It answers with these statuses in turn, where None hangs, and then with 200."""
    heard, answers, done = [], list(statuses), threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            heard.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            if (status := answers.pop(0) if answers else 200) is None:
                done.wait()
                return
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/hook", heard
        done.set()
        server.shutdown()


class Devices:
    """Ten devices that obey every command at once."""

    def __init__(self, mosquitto):
        self.seq, self.held = (
            0,
            dict.fromkeys((f"d{n}" for n in range(10)), (0, {"frame_retries": 0})),
        )
        self.connection = Connection(Broker.parse(mosquitto.url), ["twin/plant/+/cmd"], self._obey)
        self.close = self.connection.close

    def _obey(self, topic, payload):
        command = json.loads(payload)
        self.held[topic.split("/")[2]] = command["version"], command["config"]

    def report(self, times=1):
        for _ in range(times):
            self.seq += 2
            for name, (version, config) in self.held.items():
                report = json.loads(numbered_report(self.seq)) | {
                    "config": config,
                    "config_version": version,
                }
                self.connection.publish(f"twin/plant/{name}/up", json.dumps(report).encode())
            time.sleep(0.15)

    @property
    def changed(self):
        return sum(config["frame_retries"] == 3 for _, config in self.held.values())


def begin_rollout(api, devices):
    wait_until(
        lambda: devices.report() or api.get(FLEET).get("calibration", {}).get("version", 0) > 2
    )
    change = {"config": {"frame_retries": 3}, "reason": ODD_REASON}
    api.http.post(f"{FLEET}/rollouts", json=change).raise_for_status()
    wait_until(lambda: devices.changed or devices.report())


@pytest.mark.parametrize("runtime", ["embedded", pytest.param("kafka", marks=ON_KAFKA)])
def test_a_pause_outlives_a_restart_and_a_device_can_be_retired(
    runtime, request, mosquitto, tmp_path
):
    kafka = request.getfixturevalue("kafka") if runtime == "kafka" else None
    with (
        Deployment(tmp_path, mosquitto, kafka, roles=["all"], control='mode = "auto"') as twin,
        closing(Devices(mosquitto)) as devices,
    ):
        begin_rollout(twin.api, devices)
        twin.api.http.post(f"{FLEET}/pause", json={"reason": "harvest"}).raise_for_status()
        twin.api.stop()
        twin.api.start().wait_until_ready()
        version = twin.api.get(FLEET)["calibration"]["version"]
        wait_until(
            lambda: devices.report() or twin.api.get(FLEET)["calibration"]["version"] > version + 9
        )
        assert (twin.api.get(FLEET)["paused"]["reason"], devices.changed) == ("harvest", 1)

        twin.api.http.delete(f"{FLEET}/devices/d9").raise_for_status()
        wait_until(lambda: len(twin.api.get(f"{FLEET}/map")["devices"]) == len(twin.devices()) == 9)
        assert twinloop("backup", tmp_path / "b", "--config", twin.config).returncode == 0
    elsewhere = ["--data", tmp_path / "other", "--config", tmp_path / "empty.toml"]
    (tmp_path / "empty.toml").write_text(f'[kafka]\nprefix = "{tmp_path.name}"')
    done = twinloop(
        "restore", tmp_path / "b", *elsewhere, *(["--kafka", kafka.servers] if kafka else [])
    )
    assert done.returncode == 0, done.stderr


def test_a_restored_backup_changes_no_device(mosquitto, tmp_path):
    with (
        Deployment(tmp_path, mosquitto, control='mode = "auto"') as twin,
        closing(Devices(mosquitto)) as devices,
    ):
        api, folder = twin.api, ["--data", tmp_path / "twinloop-data"]
        begin_rollout(api, devices)
        assert twinloop("backup", tmp_path / "b", *folder).returncode == 0
        assert "in use" in twinloop("restore", tmp_path / "b", *folder).stderr
        api.http.post(f"{FLEET}/rollouts/1/abort").raise_for_status()
        wait_until(lambda: not devices.changed)
        api.stop()
        assert "cannot be copied" in twinloop("restore", twin.config, *folder).stderr
        assert "before-restore" in twinloop("restore", tmp_path / "b", *folder).stdout
        api.start().wait_until_ready()
        held = dict(devices.held)
        wait_until(
            lambda: devices.report() or api.get(f"{FLEET}/rollouts/1")["status"] == "aborted"
        )
        assert (api.get(f"{FLEET}/rollouts/1")["outcome_code"], devices.held) == (
            "moved_past",
            held,
        )


def test_the_command_line_the_audit_trail_and_the_events_name_who_did_what(
    mosquitto, tmp_path, monkeypatch
):
    with webhook(500) as (url, heard), closing(Devices(mosquitto)) as devices:
        (tmp_path / "c.toml").write_text(
            f'[notify]\nwebhook = "{url}"\n[fleets.plant]\nscenario = "factory"'
        )
        tokens = {
            "TWINLOOP_OPERATE_TOKENS": "night-shift:one, ci:two",
            "TWINLOOP_READ_TOKENS": "wall:three",
        }
        with Service(tmp_path / "c.toml", "--mqtt", mosquitto.url, env=tokens) as twin:
            twin.wait_until_ready()
            twin.http.headers["Authorization"] = "Bearer three"
            assert twin.http.delete(f"{FLEET}/devices/what-if").status_code == 403
            twin.http.headers["Authorization"] = "Bearer two"
            wait_until(lambda: devices.report() or twin.get(FLEET)["calibration"]["version"] > 2)
            twin.http.post(
                f"{FLEET}/rollouts", json={"config": {"frame_retries": 3}, "reason": ODD_REASON}
            )

            monkeypatch.setenv("TWINLOOP_URL", str(twin.http.base_url))
            assert "valid token" in twinloop("status").stderr
            monkeypatch.setenv("TWINLOOP_OPERATE_TOKEN", "one")
            assert "proposed" in twinloop("rollouts", "plant").stdout
            assert "90% interval" in twinloop("what-if", "plant", "min_be=3", "count=20").stdout
            assert (
                twinloop_json("approve", "plant", 1, "--reason", "looks right")["status"]
                == "running"
            )
            twinloop_json("pause", "--reason", "storm")
            assert "paused by night-shift: storm" in twinloop("status").stdout
            twinloop_json("abort", "plant", 1)

            trail = [(e["who"], e["action"]) for e in twin.get(f"{FLEET}/audit")["audit"]][::-1]
            by_people = [each for each in trail if each[0] != "controller"]
            assert by_people == [
                ("configuration", "settings"),
                ("ci", "create"),
                *(("night-shift", action) for action in ("approve", "pause", "abort")),
            ]
            assert ("controller", "command") in trail
            wait_until(lambda: len(heard) >= 4)
            names = ["advice_waiting", "advice_waiting", "rollout_begun", "rollout_aborted"]
            assert ([each["event"] for each in heard[:4]], heard[0]["reason"]) == (
                names,
                ODD_REASON,
            )
            assert "rollout_aborted" in twin.output and "\nWARNING forged" not in twin.output


def test_a_webhook_that_hangs_holds_up_nothing_and_its_queue_is_bounded(caplog):
    with (
        webhook(None) as (url, heard),
        closing(events.Notifier(events.NotifySection(webhook=url))) as notifier,
    ):
        decision = Decision(1, 0.0, "check", "roll_back", "it did harm", 1)
        notifier.tell("plant", decision)
        wait_until(lambda: heard)
        for _ in range(1_005):
            notifier.tell("plant", decision)
        assert (len(heard), caplog.text.count("too many are waiting")) == (1, 5)
        assert "rollout_rolled_back" in caplog.text and url not in caplog.text
