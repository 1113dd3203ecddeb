"""Sends numbered reports and starts rollouts, while things are killed at random moments."""

import json
import random
import threading
import time
from collections import defaultdict
from contextlib import closing, suppress
from dataclasses import dataclass

import httpx
from paho.mqtt.client import MQTT_ERR_QUEUE_SIZE

from tests.support.deployment import FLEET, numbered_report
from tests.support.servers import wait_until
from twinloop_services.mqtt.connection import Broker, Connection


@dataclass(frozen=True)
class Tally:
    sent: int
    counted: int
    wrong_devices: int
    faults: list[str]
    command_versions: int
    reused_versions: int


def _operate(deployment, stopping):
    """Keeps starting and aborting rollouts, each with another value."""
    turn, http = 0, deployment.api.http
    while not stopping.wait(0.5):
        turn += 1
        with suppress(httpx.TransportError):
            http.post(f"{FLEET}/rollouts", json={"config": {"frame_retries": 1 + turn % 7}})
            for rollout in deployment.api.get(f"{FLEET}/rollouts?limit=1").get("rollouts", []):
                http.post(f"{FLEET}/rollouts/{rollout['id']}/abort")


def _inflict(name, victim):
    if name == "mosquitto":  # cleanly, because it saves its queues only when asked
        victim.stop()
    else:
        victim.kill()
    victim.start()


def fault_run(deployment, mosquitto, kafka, *, reports, devices, rounds, seed=0):
    """Each victim is hit ``rounds`` times, in random order, while the reports flow."""
    chance, meanings = random.Random(seed), defaultdict(set)
    victims = deployment.roles | {"mosquitto": mosquitto} | ({"kafka": kafka} if kafka else {})
    faults = chance.sample([*victims] * rounds, rounds * len(victims))
    each, stopping = reports // devices, threading.Event()
    client = Broker.parse(mosquitto.url).client()

    # paho drops a message when its 65,535 ids are all in use, so the sender must wait for room.
    room = threading.Semaphore(1_000)
    client.on_publish = lambda *_: room.release()
    client.max_inflight_messages_set(0)

    def obey(topic, payload):
        command = json.loads(payload)
        meanings[topic, command["version"]].add(
            str((command["config"], "revert_after_s" in command))
        )
        ack = {"version": command["version"], "status": "applied", "config": command["config"]}
        client.publish(topic.removesuffix("cmd") + "ack", json.dumps(ack), qos=1)

    Broker.parse(mosquitto.url).connect(client)
    client.loop_start()
    operator = threading.Thread(target=_operate, args=(deployment, stopping))
    operator.start()
    try:
        with closing(Connection(Broker.parse(mosquitto.url), ["twin/+/+/cmd"], obey)):
            seq = 0
            for done, name in enumerate(faults, start=1):
                fault = threading.Timer(chance.uniform(0, 2), _inflict, (name, victims[name]))
                fault.start()
                burst = range(seq + 1, (seq := each * done // len(faults)) + 1)
                for number in burst:  # paho sends again whatever the broker has not acknowledged
                    for device in range(devices):
                        assert room.acquire(timeout=120), "the broker acknowledges nothing"
                        topic, report = f"twin/plant/d{device}/up", numbered_report(number, device)
                        assert client.publish(topic, report, qos=1).rc != MQTT_ERR_QUEUE_SIZE
                    time.sleep(3 / len(burst))
                fault.join()
            wait_until(lambda: meanings, 120, "a command")
            stopping.set()
            with suppress(AssertionError):
                deployment.wait_for_reports(each * devices, 120 + reports / 2_000)
    finally:
        stopping.set()
        operator.join()
        client.loop_stop()
    totals = [device["totals"] for device in deployment.devices()]
    expected = {"reports": each, "sent": 10 * each, "delivered": 9 * each}
    return Tally(
        each * devices,
        sum(total["reports"] for total in totals),
        devices - totals.count(expected),
        faults,
        len({version for _, version in meanings}),
        sum(len(found) > 1 for found in meanings.values()),
    )
