"""Docker cannot run here, so each service is started on loopback as the Compose file says."""

import json
import re
import shutil
import subprocess
import sys
from contextlib import ExitStack, closing

import httpx
import pytest
import yaml

from tests.support.deployment import numbered_report
from tests.support.kafka import Kafka
from tests.support.monitoring import Prometheus, victoria_metrics
from tests.support.needs import ROOT, program
from tests.support.servers import TWINLOOP, Process, free_port, wait_until
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import UnavailableError

DEPLOY = ROOT / "deploy"
TEXT = (DEPLOY / "compose.yaml").read_text()
SERVICES = yaml.safe_load(re.sub(r"\$\{(\w+):\?[^}]*\}", r"secret-\1", TEXT))["services"]
ROLES = [name for name, service in SERVICES.items() if service["image"].startswith("twinloop:")]


def moved(text, places):
    return re.sub("|".join(map(re.escape, places)), lambda found: str(places[found[0]]), text)


@pytest.fixture
def broker(tmp_path):
    """The shipped broker, with two devices added as the docs say."""
    port, folder = free_port(), tmp_path / "mosquitto"
    shutil.copytree(DEPLOY / "mosquitto", folder / "config")
    (folder / "data").mkdir()
    places = {
        "/mosquitto/": f"{folder}/",
        "listener 1883": f"user root\nlistener {port} 127.0.0.1",
        "exec mosquitto": f"exec {program('mosquitto')}",
    }
    for file in (folder / "config").iterdir():
        file.write_text(moved(file.read_text(), places))
    (folder / "data/passwords").touch()
    for device in ("factory/a", "factory/b", "other/a"):
        subprocess.run(
            [program("mosquitto_passwd"), "-b", folder / "data/passwords", device, "pw"], check=True
        )
    service = SERVICES["mosquitto"]
    with Process(
        [moved(word, places) for word in service["command"]], port, service["environment"]
    ):
        yield lambda user, password: Broker("127.0.0.1", port, None, user, password)


def test_the_file_fits_the_schema_and_is_pinned_checked_and_without_default_secrets():
    subprocess.run(
        [
            sys.executable,
            "-m",
            "check_jsonschema",
            "--builtin-schema",
            "compose-spec",
            DEPLOY / "compose.yaml",
        ],
        check=True,
    )
    for service in SERVICES.values():
        assert re.fullmatch(r".+:v?\d+\.\d+\.\d+", service["image"])
        assert service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        secrets = [
            value
            for name, value in service.get("environment", {}).items()
            if re.search("PASSWORD|TOKEN", name)
        ]
        assert all(value.startswith("secret-") for value in secrets)
    assert sum("build" in service for service in SERVICES.values()) == 1
    assert re.search(r"^USER (?!root)", (DEPLOY / "Dockerfile").read_text(), re.M)


def test_a_device_needs_its_password_and_is_confined_to_its_own_topics(broker):
    for user, password in (("factory/a", "wrong"), (None, None)):
        with pytest.raises(UnavailableError, match="refused the connection"):
            Connection(broker(user, password))
    up, heard = [], []
    with (
        closing(
            Connection(
                broker("bridge", "secret-BRIDGE_PASSWORD"),
                ["twin/#"],
                lambda topic, _: up.append(topic),
            )
        ),
        closing(
            Connection(
                broker("factory/b", "pw"), ["twin/#"], lambda *message: heard.append(message)
            )
        ),
        closing(Connection(broker("factory/a", "pw"))) as device,
        closing(Connection(broker("dispatcher", "secret-DISPATCHER_PASSWORD"))) as dispatcher,
    ):
        tried = ["factory/b/up", "other/a/up", "factory/b/cmd", "factory/a/cmd", "factory/a/up"]
        device.confirm([device.publish(f"twin/{topic}", b"device") for topic in tried])
        dispatcher.confirm(
            [dispatcher.publish(f"twin/factory/{name}/cmd", b"ours") for name in "ab"]
        )
        wait_until(lambda: up and heard)
    assert (up, heard) == (["twin/factory/a/up"], [("twin/factory/b/cmd", b"ours")])


def test_a_device_may_publish_retained_and_leave_a_retained_will(broker):
    flags = ["-h", "127.0.0.1", "-p", str(broker(None, None).port), "-u", "factory/a", "-P", "pw"]
    will = ["--will-topic", "twin/factory/a/status", "--will-payload", "gone", "--will-retain"]
    message = ["-t", "twin/factory/a/up", "-m", "{}", "-q", "1", "--retain"]
    subprocess.run([program("mosquitto_pub"), *flags, *will, *message], check=True, timeout=20)


def test_every_service_starts_with_its_command_and_environment(broker, tmp_path):
    kafka, influxdb, ports = (
        Kafka(tmp_path / "kafka"),
        victoria_metrics(tmp_path / "influx"),
        {role: free_port() for role in ROLES},
    )
    places = {
        "kafka:9092": kafka.servers,
        "127.0.0.1:9093": f"127.0.0.1:{free_port()}",
        "/var/lib/kafka/data": tmp_path / "kafka/logs",
    }
    places |= {
        "mosquitto:1883": f"127.0.0.1:{broker(None, None).port}",
        "http://influxdb:8086": influxdb.url,
    }
    (tmp_path / "kafka").mkdir()
    settings = SERVICES["kafka"]["environment"].items()
    lines = (
        f"{name.removeprefix('KAFKA_').lower().replace('_', '.')}={moved(value, places)}\n"
        for name, value in settings
    )
    (tmp_path / "kafka/extra.properties").write_text("".join(lines))

    def role(name):
        config = tmp_path / f"{name}.toml"
        config.write_text(
            moved(
                (DEPLOY / "twinloop.toml").read_text(),
                places | {"0.0.0.0:8000": f"127.0.0.1:{ports[name]}"},
            )
        )
        command = [
            moved(word, {"/etc/twinloop/twinloop.toml": config})
            for word in SERVICES[name]["command"]
        ]
        return Process([*TWINLOOP, *command], env=SERVICES[name]["environment"])

    def is_healthy(name):
        check = SERVICES[name]["healthcheck"]["test"][-1].replace("8000", str(ports[name]))
        return subprocess.run([sys.executable, "-c", check], capture_output=True).returncode == 0

    scrape = yaml.safe_load((DEPLOY / "prometheus/prometheus.yaml").read_text())
    (job,) = scrape["scrape_configs"]
    names = job.pop("dns_sd_configs")[0]["names"]
    job |= {
        "scrape_interval": "2s",
        "static_configs": [{"targets": [f"127.0.0.1:{ports[name]}" for name in names]}],
    }
    (tmp_path / "token").write_text("secret-READ_TOKEN")
    (tmp_path / "prometheus.yaml").write_text(
        moved(json.dumps(scrape), {"/run/secrets/read_token": tmp_path / "token"})
    )
    shutil.copy(DEPLOY / "prometheus/alerts.yaml", tmp_path)
    flags = [
        moved(flag, {"=/etc/prometheus": f"={tmp_path}", "=/prometheus": f"={tmp_path}/tsdb"})
        for flag in SERVICES["prometheus"]["command"]
    ]

    with ExitStack() as stack:
        *_, prometheus = map(stack.enter_context, (kafka, influxdb, Prometheus(*flags)))
        running = [stack.enter_context(role(name)) for name in ROLES]
        for name in ROLES:
            wait_until(lambda: is_healthy(name), 180, name)  # noqa: B023
        device = stack.enter_context(closing(Connection(broker("factory/a", "pw"))))
        device.confirm([device.publish("twin/factory/a/up", numbered_report(2))])
        wait_until(lambda: prometheus.query('twinloop_devices{fleet="factory"} == 1'))
        wait_until(lambda: prometheus.query(f"sum(up) == {len(ROLES)}"))
        wait_until(
            lambda: "device_delivery_pct" in influxdb.http.get("/api/v1/label/__name__/values").text
        )
        assert (
            httpx.get(f"http://127.0.0.1:{ports['api']}/v1/fleets", trust_env=False).status_code
            == 401
        )
        assert not any("secret-" in process.output for process in running)
