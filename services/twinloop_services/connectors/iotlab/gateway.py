"""Between a testbed's nodes and the twin's MQTT topics."""

import logging
from contextlib import closing

import msgspec

from twinloop_services.connectors.iotlab.testbed import Testbed
from twinloop_services.connectors.native.messages import decode_command
from twinloop_services.connectors.topics import Topics, split_topic
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import InputError
from twinloop_streams.messages.device import Ack

_logger = logging.getLogger("twinloop")


def run_gateway(testbed: Testbed, fleet: str, topics: Topics, broker: Broker) -> None:
    """Carry messages both ways, until it is interrupted or the link to the nodes ends."""

    def take_command(topic: str, payload: bytes) -> None:
        try:
            _, node, _ = split_topic(topic)
            testbed.queue_command(node, decode_command(payload))
        except InputError as error:
            _logger.warning("%r: %s", topic, error)

    with closing(Connection(broker, [topics.of_fleet(fleet, "cmd")], take_command)) as twin:
        while True:
            for node, message in testbed.step():
                kind = "ack" if isinstance(message, Ack) else "up"
                twin.publish(topics.of(fleet, node, kind), msgspec.json.encode(message))
