import os
import subprocess

import pytest

from tests.support.deployment import FLEET, numbered_report
from tests.support.kafka import Kafka
from tests.support.needs import program
from tests.support.servers import Mosquitto, Service, free_port, twinloop, wait_until
from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.mqtt.builtin_broker import BuiltinBroker
from twinloop_sim import InputError


@pytest.fixture
def certificate(tmp_path):
    subject = ["-subj", "/CN=test", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", tmp_path / "key.pem", "-out", tmp_path / "ca.pem"]
    subprocess.run(
        [program("openssl"), "req", "-x509", "-newkey", "rsa:2048", "-nodes", *subject, *files],
        check=True,
        capture_output=True,
    )
    (tmp_path / "both.pem").write_text(
        (tmp_path / "key.pem").read_text() + (tmp_path / "ca.pem").read_text()
    )
    return tmp_path


def test_mqtt_and_kafka_are_reached_over_tls_and_a_wrong_password_is_refused(certificate):
    folder, mqtt_port, kafka_port = certificate, free_port(), free_port()
    subprocess.run(
        [program("mosquitto_passwd"), "-c", "-b", folder / "passwords", "twin", "hush-mqtt"],
        check=True,
    )
    mosquitto = Mosquitto(
        f"allow_anonymous true\npassword_file {folder}/passwords\nlistener {mqtt_port} 127.0.0.1\n"
        f"certfile {folder}/ca.pem\nkeyfile {folder}/key.pem"
    )
    kafka = Kafka(folder)
    (folder / "extra.properties").write_text(
        f"listeners=CLIENT://{kafka.servers},CONTROLLER://127.0.0.1:{kafka.command[-1]},SAFE://127.0.0.1:{kafka_port}\n"
        "listener.security.protocol.map=CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,SAFE:SASL_SSL\n"
        f"ssl.keystore.type=PEM\nssl.keystore.location={folder}/both.pem\nsasl.enabled.mechanisms=PLAIN\n"
        "listener.name.safe.plain.sasl.jaas.config="
        'org.apache.kafka.common.security.plain.PlainLoginModule required user_twin="hush-kafka";\n'
    )
    config = folder / "twinloop.toml"
    config.write_text(
        f'[mqtt]\nurl = "mqtts://127.0.0.1:{mqtt_port}"\nca_file = "ca.pem"\n'
        f'[kafka]\nservers = "127.0.0.1:{kafka_port}"\nca_file = "ca.pem"\npartitions = 1\n'
    )
    (folder / "secret").write_text("hush-kafka\n")
    secrets = {
        "TWINLOOP_MQTT_USERNAME": "twin",
        "TWINLOOP_MQTT_PASSWORD": "hush-mqtt",
        "TWINLOOP_KAFKA_USERNAME": "twin",
    }
    right = secrets | {"TWINLOOP_KAFKA_PASSWORD_FILE": str(folder / "secret")}
    with mosquitto, kafka:
        with Service(config, env=right) as service:
            service.wait_until_ready()
            mosquitto.publish(
                "twin/plant/d/up", *(numbered_report(seq).decode() for seq in (2, 4, 6))
            )
            wait_until(lambda: service.get(FLEET).get("observed"))
            assert "hush" not in service.output

        with Service(
            config, "--role", "bridge", env=right | {"TWINLOOP_MQTT_PASSWORD": "hush-no"}
        ) as service:
            wait_until(lambda: "refused the connection" in service.http.get("/readyz").text)
            assert "hush" not in service.output
        refused = twinloop(
            "dead-letters",
            config,
            env=os.environ | secrets | {"TWINLOOP_KAFKA_PASSWORD": "hush-no"},
        )
        assert (refused.returncode, "Kafka at" in refused.stderr, "hush" in refused.stderr) == (
            2,
            True,
            False,
        )


def test_listening_beyond_loopback_without_a_token_is_refused_before_any_socket_opens(monkeypatch):
    monkeypatch.setattr(Address, "bind", lambda *_: pytest.fail("it began to listen"))
    with pytest.raises(InputError, match="needs TWINLOOP_READ_TOKEN"):
        HttpServer(Address("0.0.0.0"), None, dict)
    with pytest.raises(InputError, match="loopback only"):
        BuiltinBroker(Address("0.0.0.0"))
