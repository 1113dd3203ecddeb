import json
from contextlib import closing
from random import Random

import msgspec

from tests.support.scenarios import scenario
from tests.support.servers import wait_until
from twinloop_services.connectors.native.connector import Native
from twinloop_services.connectors.topics import Topics
from twinloop_services.emulator.clients import FleetClients
from twinloop_services.emulator.fleet import EmulatedFleet
from twinloop_services.emulator.world import World
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_services.transport.bridge import Bridge
from twinloop_streams.clock import wall_clock
from twinloop_streams.log.catalogue import DEAD_LETTERS, TELEMETRY
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.messages.device import Command

MALFORMED = {
    b"": "empty",
    b"\xff\xfe\x00\x01": "malformed",
    b'{"boot": "a", "seq": 1, "energy_j": NaN}': "energy_j",
    b'{"boot": "a", "seq": 1, "energy_j": "nan"}': "energy_j",
    b'{"boot": "a", "seq": 1, "sent": -5}': ">= 0 - at `$.sent`",
    b'{"boot": "a", "seq": "first"}': "Expected `int`",
    b'{"boot": "a", "seq": 1, "sent": 1, "delivered": 2}': "more than sent",
    b'{"seq": 1}': "missing required field `boot`",
    b'{"boot": "a", "seq": 1, "x": ' + b"[" * 30_000: "nested too deeply",
}


def stored(log, topic):
    return [topic.decode(value) for _, value in log.reader(topic, "test").poll(10**6)]


def test_malformed_payloads_become_dead_letters_and_stall_nothing(mosquitto, caplog):  # fault 4
    log, broker = SqliteLog(), Broker.parse(mosquitto.url)
    cases = [*list(MALFORMED.items()) * 11, (b" " * 10_000_000, "past the limit")]
    with (
        closing(Bridge(log, broker, Native(Topics("a/b")), wall_clock, "bridge")) as bridge,
        closing(Connection(broker)) as device,
    ):
        wait_until(lambda: bridge.step(0.1) or bridge.is_ready)
        for payload, _ in cases:
            device.publish("a/b/f/d/up", payload)
        device.publish("a/b/f/d/up", b'{"boot": "a", "seq": 7}')
        while bridge.received < 101:
            bridge.step(0.1)
    letters = stored(log, DEAD_LETTERS)
    assert len(letters) == 100
    for letter, (payload, reason) in zip(letters, cases, strict=True):
        assert reason in letter.reason
        assert (letter.size_bytes, letter.payload) == (len(payload), payload[:65_536])
    assert [telemetry.report.seq for telemetry in stored(log, TELEMETRY)] == [7]
    assert caplog.text.count("twinloop dead-letters") == 1


def test_a_retained_old_command_does_not_undo_a_newer_one_on_reconnecting(mosquitto):  # fault 17
    broker, acks = Broker.parse(mosquitto.url), []
    fleet = EmulatedFleet(World(scenario(devices={"count": 1}), 0), wall_clock, 0)
    with closing(
        Connection(broker, ["twin/f/+/ack"], lambda _, body: acks.append(json.loads(body)))
    ) as operator:
        old = msgspec.json.encode(Command(3, {"min_be": 1}))
        operator._client.publish("twin/f/node-1/cmd", old, qos=1, retain=True).wait_for_publish()
        with closing(FleetClients(fleet, "f", broker, Topics())):
            wait_until(lambda: acks)
            operator.publish("twin/f/node-1/cmd", msgspec.json.encode(Command(4, {"min_be": 4})))
            wait_until(lambda: len(acks) == 2)
        with closing(FleetClients(fleet, "f", broker, Topics())) as again:
            wait_until(lambda: again.commands_received == 1)
    assert [ack["version"] for ack in acks] == [3, 4]
    assert (fleet.devices["node-1"].version, fleet.devices["node-1"].config["min_be"]) == (4, 4)


def test_messages_of_any_size_and_qos_are_read_whole_and_in_order(mosquitto):
    broker, random = Broker.parse(mosquitto.url), Random(0)
    sizes = [0, 1, 110, 118, 119, 120, 300, 16_370, 16_375, 16_380, 70_000, 600_000]
    sent = [("t/é", random.randbytes(random.choice(sizes))) for _ in range(300)]
    client, subscribed, received = broker.durable_client("reader"), [], []
    client.on_subscribe = lambda *_: subscribed.append(True)
    broker.connect(client)
    client.subscribe("t/#", 1)
    wait_until(lambda: client.receive(0.05) and subscribed)
    with closing(Connection(broker)) as sender:
        for topic, payload in sent:
            sender._client.publish(topic, payload, qos=random.choice([0, 1, 1])).wait_for_publish()
        while len(received) < len(sent):
            is_connected, messages = client.receive(1.0)
            assert is_connected
            received += messages
    assert [message[:2] for message in received] == sent
