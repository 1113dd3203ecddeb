"""The C agent built for this host, and stand-ins for the testbed's ways of reaching it."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import closing, suppress

from tests.support.needs import ROOT, program
from twinloop_services.mqtt.connection import Connection

AGENT = ROOT / "deploy/agent"
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wconversion", "-Wshadow", "-Werror"]


def build(folder, name, *flags):
    sources = ROOT / f"tests/agent/{name}.c", AGENT / "twinloop_agent.c"
    subprocess.run(
        [program("gcc"), "-std=c99", "-O1", *flags, "-I", AGENT, *sources, "-o", folder / name],
        check=True,
    )
    return folder / name


class Node:
    """An agent whose serial port is a TCP port that takes one client at a time."""

    def __init__(self, host, speed, boot):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
        self._process = subprocess.Popen([host, str(speed), str(boot)], **pipes)
        self._listener, self._client = socket.create_server(("127.0.0.1", 0)), None
        self.port, self.heard = self._listener.getsockname()[1], b""
        for work in (self._serve, self._relay):
            threading.Thread(target=work, daemon=True).start()

    def _serve(self):
        with suppress(OSError):
            while True:
                self._client, _ = self._listener.accept()
                with suppress(OSError), self._client:
                    while data := self._client.recv(4_096):
                        self.heard += data
                        self._process.stdin.write(data)

    def _relay(self):
        while data := self._process.stdout.read(4_096):
            with suppress(OSError, AttributeError):
                self._client.sendall(data)

    def hang_up(self):
        self._client.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.close()
        self._process.kill()
        self._process.wait()


def connect(ports, on_line):
    def read(name, connection):
        for line in connection.makefile():
            on_line(name, line.rstrip("\n"))

    connections = {
        name: socket.create_connection(("127.0.0.1", port)) for name, port in ports.items()
    }
    for item in connections.items():
        threading.Thread(target=read, args=item, daemon=True).start()
    return connections


def serial_bridge(broker, root, ports):
    def write(topic, payload):
        connections[topic.split("/")[-2]].sendall(payload)

    def publish(name, text):
        mqtt.publish(
            f"{root}/{name}/out",
            json.dumps({"timestamp": 0, "node_id": name, "payload": text}).encode(),
        )

    mqtt = Connection(broker, [f"{root}/+/in"], write)
    connections = connect(ports, publish)
    return closing(mqtt)


if __name__ == "__main__":  # as serial_aggregator, which sends what it cannot parse to every node
    import time

    connections = connect(
        json.loads(sys.argv[1]),
        lambda name, text: (
            sys.stdout.write(f"{time.time():.6f};{name};{text}\r\n") and sys.stdout.flush()
        ),
    )
    for line in sys.stdin:
        target, *rest = line.split(";")
        is_addressed = len(rest) == 1 and target in connections
        for connection in [connections[target]] if is_addressed else connections.values():
            connection.sendall((rest[0] if is_addressed else line).encode())
