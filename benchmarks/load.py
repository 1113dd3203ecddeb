"""Filling a broker quickly, and the peer that ingest is measured against."""

import signal
import socket
import subprocess
import sys
import threading
import time

from tests.support.servers import Mosquitto

BARE_SUBSCRIBER = """
import sys, paho.mqtt.client as mqtt
client, left = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2), [int(sys.argv[2])]
def count(*_):
    left[0] -= 1
    if not left[0]: client.disconnect()
client.on_message, client.on_subscribe = count, lambda *_: print(flush=True)
client.connect("127.0.0.1", int(sys.argv[1]))
client.subscribe("twin/+/+/up", 1)
client.loop_forever()
"""


class Load:
    """Publishes with prepared packets, so that the load takes little of the two cores."""

    def __init__(self, mosquitto: Mosquitto) -> None:
        self._socket = socket.create_connection(("127.0.0.1", mosquitto.port))
        self._socket.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self._answered_bytes = 0
        self._sent = 1
        threading.Thread(target=self._read_answers, daemon=True).start()

    def _read_answers(self) -> None:
        while data := self._socket.recv(2**16):
            self._answered_bytes += len(data)

    def send(self, reports: list[bytes]) -> int:
        """Publish a report for each of the devices d0, d1 and so on. Returns how many."""
        packets = []
        for device, report in enumerate(reports):
            topic = f"twin/plant/d{device}/up".encode()
            rest = len(topic).to_bytes(2) + topic + (device % 60_000 + 1).to_bytes(2) + report
            packets.append(bytes([0x32, len(rest) & 127 | 128, len(rest) >> 7]) + rest)
        for first in range(0, len(packets), 500):
            self._socket.sendall(b"".join(packets[first : first + 500]))
            self._sent += len(packets[first : first + 500])
            while self._answered_bytes < 4 * self._sent:
                time.sleep(0.001)
        return len(packets)


def _bare_rate_once(reports: list[bytes]) -> float:
    with Mosquitto() as mosquitto:
        command = [sys.executable, "-c", BARE_SUBSCRIBER, str(mosquitto.port), str(len(reports))]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as subscriber:
            subscriber.stdout.readline()
            subscriber.send_signal(signal.SIGSTOP)
            Load(mosquitto).send(reports)
            start = time.perf_counter()
            subscriber.send_signal(signal.SIGCONT)
        return len(reports) / (time.perf_counter() - start)


def bare_rate(reports: list[bytes]) -> float:
    """What a paho subscriber that does nothing takes from a backlog in a second, as a median."""
    return sorted(_bare_rate_once(reports) for _ in range(3))[1]
