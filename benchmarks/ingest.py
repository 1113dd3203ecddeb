"""How fast is telemetry taken in, how soon does it show, and how much room does it take?"""

import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from queue import Queue

import numpy as np
import psutil

from benchmarks.processes import on_processes
from tests.support.deployment import FLEET, Deployment, numbered_report
from tests.support.kafka import Kafka
from tests.support.servers import Mosquitto, Service, wait_until
from twinloop_services.cli.process import collect_less_often
from twinloop_services.transport.bridge import to_record
from twinloop_streams.runtime.devices import Devices
from twinloop_streams.runtime.workers import DeviceWorker

DEVICES, BACKLOG = 10_000, 100_000
_SAMPLED = 450  # one report in this many
_RETENTION = f"retention_bytes = {2**26}"  # the least, so that the run reaches it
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
        self._socket, self.seq = socket.create_connection(("127.0.0.1", mosquitto.port)), 0
        self._socket.sendall(b"\x10\x0c\x00\x04MQTT\x04\x02\x00\x00\x00\x00")
        self._answered = 0
        threading.Thread(target=self._read_answers, daemon=True).start()
        self._sent = 1

    def _read_answers(self) -> None:
        while data := self._socket.recv(2**16):
            self._answered += len(data)

    def packets(self, reports: int) -> list[bytes]:
        made = []
        for _ in range(reports // DEVICES):
            self.seq += 1
            bodies = [numbered_report(self.seq, device) for device in range(7)]
            for device in range(DEVICES):
                topic = f"twin/plant/d{device}/up".encode()
                rest = (
                    len(topic).to_bytes(2) + topic + (device + 1).to_bytes(2) + bodies[device % 7]
                )
                made.append(bytes([0x32, len(rest) & 127 | 128, len(rest) >> 7]) + rest)
        return made

    def send(self, packets: list[bytes], *, wait: bool = True) -> None:
        for first in range(0, len(packets), 500):
            self._socket.sendall(b"".join(packets[first : first + 500]))
            self._sent += len(packets[first : first + 500])
            while wait and self._answered < 4 * self._sent:
                time.sleep(0.001)


def bare_rate() -> float:
    with Mosquitto() as mosquitto:
        command = [sys.executable, "-c", BARE_SUBSCRIBER, str(mosquitto.port), str(BACKLOG)]
        with subprocess.Popen(command, stdout=subprocess.PIPE) as subscriber:
            subscriber.stdout.readline()
            subscriber.send_signal(signal.SIGSTOP)
            load = Load(mosquitto)
            load.send(load.packets(BACKLOG))
            start = time.perf_counter()
            subscriber.send_signal(signal.SIGCONT)
        return BACKLOG / (time.perf_counter() - start)


def await_report(api: Service, device: int, seq: int) -> None:
    path = f"{FLEET}/devices/d{device}"
    wait_until(lambda: api.get(path).get("totals", {}).get("reports", 0) >= seq, 300)


def drain_rate(twin: Deployment, load: Load) -> float:
    bridge = (twin.roles.get("bridge") or twin.api).process
    bridge.send_signal(signal.SIGSTOP)
    load.send(load.packets(BACKLOG))
    start = time.perf_counter()
    bridge.send_signal(signal.SIGCONT)
    for device in range(DEVICES - 12, DEVICES):  # between them they cover every partition
        await_report(twin.api, device, load.seq)
    return BACKLOG / (time.perf_counter() - start)


def delays_s(twin: Deployment, load: Load, rate: float) -> list[float]:
    """From when a report is published to when the API shows it. A stall delays no sampling."""
    seq, packets, samples = load.seq, load.packets(BACKLOG), Queue[tuple[int, float]]()

    def publish() -> None:
        start = time.perf_counter()
        for end in range(50, BACKLOG + 1, 50):
            time.sleep(max(start + end / rate - time.perf_counter(), 0))
            load.send(packets[end - 50 : end], wait=False)
            if end % _SAMPLED == 0:
                samples.put((end - 1, time.perf_counter()))

    publisher, delays = threading.Thread(target=publish), []
    publisher.start()
    for _ in range(BACKLOG // _SAMPLED):
        place, sent_at = samples.get()
        await_report(twin.api, place % DEVICES, seq + 1 + place // DEVICES)
        delays.append(time.perf_counter() - sent_at)
    publisher.join()
    return delays


def footprint(twin: Deployment, folder: Path) -> str:
    memory = [
        psutil.Process(role.process.pid).memory_info().rss >> 20 for role in twin.roles.values()
    ]
    disk = sum(file.stat().st_blocks * 512 for file in folder.rglob("*") if file.is_file())
    return f"{sum(memory):,} MiB of memory {memory}, {disk / 2**20:,.0f} MiB of disk"


def runtime(name: str, folder: Path, kafka: Kafka | None, runs: int) -> None:
    bare = np.median([bare_rate() for _ in range(3)])
    with (
        Mosquitto() as mosquitto,
        Deployment(folder, mosquitto, kafka, settings="window_s = 300", topics=_RETENTION) as twin,
    ):
        load = Load(mosquitto)

        def drain(backlogs: int) -> list[float]:
            rates = [drain_rate(twin, load) for _ in range(backlogs)]
            print(f"{name}, after {load.seq * DEVICES:,}: {footprint(twin, folder)}", flush=True)
            return rates

        rates = drain(1) + drain(runs - 1)
        rate = np.median(rates)
        print(
            f"{name}: median {rate:,.0f} reports/s, {rate / bare:.2f} of bare paho's {bare:,.0f}; "
            f"the first backlog {rates[0]:,.0f}, the slowest {min(rates):,.0f}"
        )
        delays = delays_s(twin, load, rate / 2)
        middle, tail = np.percentile(delays, [50, 99])
        print(
            f"{name}, at half load: in the API after {middle:.2f} s; "
            f"99th percentile {tail:.2f} s ({len(delays)} samples)",
            flush=True,
        )
        for backlogs in runs - 1, runs, runs:
            drain(backlogs)


def device_stage_alone(devices: int, reports_each: int, window_s: float) -> str:
    """From the log's bytes to the bytes of state and summaries, in the batches of a backlog."""
    collect_less_often()
    stage, seconds, reports = Devices(window_s), 0.0, devices * reports_each
    bodies = [numbered_report(seq) for seq in range(1, reports_each + 1)]
    for first in range(0, reports, DeviceWorker.batch):
        records = [
            to_record(f"twin/plant/d{n % devices}/up", bodies[n // devices], time.time())
            for n in range(first, min(first + DeviceWorker.batch, reports))
        ]
        start = time.perf_counter()
        stage.process([(record.key, record.value or b"") for record in records])
        seconds += time.perf_counter() - start
    return (
        f"device stage alone, {devices:,} devices, windows of {window_s} s: "
        f"{reports / seconds:,.0f} reports/s, {psutil.Process().memory_info().rss / 2**20:,.0f} MiB"
    )


def main(runs: int = 10) -> None:
    for case in (DEVICES, 30, 300), (100_000, 4, 10):
        print(*on_processes(device_stage_alone, [case]), flush=True)
    with tempfile.TemporaryDirectory() as folder:
        runtime("embedded", Path(folder), None, runs)
    with tempfile.TemporaryDirectory() as folder, Kafka(Path(folder) / "kafka") as kafka:
        runtime("Kafka", Path(folder), kafka, runs)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
