"""A real broker with passwords, an authorizer and a cap on messages, as a managed one has."""

import asyncio
import re
from dataclasses import replace

import pytest
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.protocol.admin import CreateAclsRequest

from tests.support.deployment import FLEET, numbered_report
from tests.support.kafka import Kafka
from tests.support.needs import ROOT
from tests.support.servers import Service, free_port, twinloop_json, wait_until
from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.catalogue import TELEMETRY
from twinloop_streams.log.kafka.cluster import KafkaSettings
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.log.protocol import Record

PROPERTIES = """
listeners=CLIENT://{admin},CONTROLLER://{controller},USERS://{users}
listener.security.protocol.map=CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,USERS:SASL_PLAINTEXT
sasl.enabled.mechanisms=PLAIN
listener.name.users.plain.sasl.jaas.config=\\
  org.apache.kafka.common.security.plain.PlainLoginModule required user_twin="right";
authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer
super.users=User:ANONYMOUS
message.max.bytes=8388608
"""
TOPIC, GROUP, TRANSACTION, PREFIXED, READ, WRITE, ALLOW = 2, 3, 5, 4, 3, 4, 3


async def prepare(servers, topics):
    """What the cluster's administrator does: no right to create is given."""
    admin = AIOKafkaAdminClient(bootstrap_servers=servers)
    await admin.start()
    for kind, right in ((TOPIC, READ), (TOPIC, WRITE), (GROUP, READ), (TRANSACTION, WRITE)):
        await admin._send_request(
            CreateAclsRequest(kind, "tw", PREFIXED, "User:twin", "*", right, ALLOW)
        )
    await admin.create_topics(
        [
            NewTopic(t["name"], t["partitions"], t["replicas"], topic_configs=t["configs"])
            for t in topics
        ]
    )
    await admin.close()


def test_existing_topics_are_used_and_each_refusal_gives_its_reason(tmp_path, mosquitto):
    kafka, users = Kafka(tmp_path), f"127.0.0.1:{free_port()}"
    places = {
        "admin": kafka.servers,
        "controller": f"127.0.0.1:{kafka.command[-1]}",
        "users": users,
    }
    (tmp_path / "extra.properties").write_text(PROPERTIES.format(**places))
    config = tmp_path / "c.toml"
    config.write_text(
        f'[kafka]\nservers = "{users}"\nprefix = "tw"\npartitions = 1\nreplicas = 1\n'
        "max_message_bytes = 8388608"
    )
    settings = KafkaSettings(servers=users, prefix="tw", username="twin", password="right")
    with kafka:
        asyncio.run(prepare(kafka.servers, twinloop_json("kafka-topics", config)["topics"]))
        with pytest.raises(UnavailableError, match="Invalid username or password"):
            KafkaLog(replace(settings, password="wrong"))
        with pytest.raises(UnavailableError, match=r"Authorization failed.*kafka-topics"):
            KafkaLog(replace(settings, prefix="other"))
        log = KafkaLog(settings)
        with pytest.raises(UnavailableError, match=r"(?i)too ?large"):
            log.append([Record(TELEMETRY, "key", b"x" * 9 * 2**20)])
        log.close()

        secrets = {"TWINLOOP_KAFKA_USERNAME": "twin", "TWINLOOP_KAFKA_PASSWORD": "right"}
        with Service(config, "--mqtt", mosquitto.url, env=secrets) as twin:
            twin.wait_until_ready()
            mosquitto.publish("twin/plant/a/up", *(numbered_report(n).decode() for n in (2, 4, 6)))
            wait_until(lambda: twin.get(FLEET).get("calibration", {}).get("version"))


def test_the_list_has_every_topic_that_the_source_declares():
    sources = [path for folder in ("streams", "services") for path in (ROOT / folder).rglob("*.py")]
    pattern = re.compile(r'^\w+ = Topic\("([\w-]+)"', re.M)
    declared = {
        f"twinloop.{name}" for path in sources for name in pattern.findall(path.read_text())
    }
    assert {each["name"] for each in twinloop_json("kafka-topics")["topics"]} == declared
