"""Real servers and real Twinloop processes, on loopback."""

import collections
import itertools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import httpx

from tests.support.needs import program

TWINLOOP = [sys.executable, "-m", "twinloop_services"]


# Below the range from which Linux numbers outgoing connections, which starts at 32768.
_PORTS = itertools.cycle(range(20_000, 30_000))
_MOST_CLAIMS = 100
_claims = collections.deque()


def free_port():
    """A TCP port that nothing listens on, and that no other test will be given soon.

    A server may take seconds to bind its port. Until then, holding the UDP port of the same
    number keeps the other test processes away from it.
    """
    while True:
        port = next(_PORTS)
        claim = socket.socket(type=socket.SOCK_DGRAM)
        try:
            claim.bind(("127.0.0.1", port))
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            claim.close()
            continue
        _claims.append(claim)
        if len(_claims) > _MOST_CLAIMS:
            _claims.popleft().close()
        return port


def wait_until(condition, seconds=60, what=None):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what or condition}"
        time.sleep(0.05)
    return result


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def twinloop(*arguments, timeout=300, **options):
    command = [*TWINLOOP, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)


def twinloop_json(*arguments, **options):
    done = twinloop(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


class Process:
    """Can be stopped, killed and started again. Its output goes to ``output``."""

    def __init__(self, command, port=None, env=None):
        self.command, self.port, self.env = list(map(str, command)), port, env or {}
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = None

    @property
    def output(self):
        return os.pread(self._output.fileno(), 2**24, 0).decode(errors="replace")

    def start(self, *, wait=True):
        self.process = subprocess.Popen(
            self.command, stdout=self._output, stderr=subprocess.STDOUT, env=os.environ | self.env
        )
        if self.port and wait:
            wait_until(lambda: is_listening(self.port) or self.process.poll() is not None, 120)
            assert self.process.poll() is None, self.output
        return self

    def stop(self):
        self.process.terminate()
        try:
            return self.process.wait(40)
        finally:
            self.kill()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, kind, *_):
        self.kill()
        if kind:
            print(self.command, self.output[-4000:])
        self._output.close()


DURABLE = "allow_anonymous true\nmax_queued_messages 1000000\npersistence true"


class Mosquitto(Process):
    def __init__(self, settings=DURABLE):
        self._folder = tempfile.TemporaryDirectory()
        self.folder, port = Path(self._folder.name), free_port()
        self.url = f"mqtt://127.0.0.1:{port}"
        text = (
            f"user root\npersistence_location {self.folder}/\nmax_inflight_messages 1000\n"
            f"set_tcp_nodelay true\nlistener {port} 127.0.0.1\n{settings}\n"
        )
        (self.folder / "mosquitto.conf").write_text(text)
        super().__init__([program("mosquitto"), "-c", self.folder / "mosquitto.conf"], port)

    def publish(self, topic, *messages):
        """With the stock command-line client, one message a line."""
        lines = "\n".join(m if isinstance(m, str) else json.dumps(m) for m in messages)
        command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port), "-q", "1"]
        subprocess.run([*command, "-t", topic, "-l"], input=lines, text=True, check=True)

    def __exit__(self, *details):
        super().__exit__(*details)
        self._folder.cleanup()


class Service(Process):
    def __init__(self, *arguments, env=None):
        port = free_port()
        self.http = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=60, trust_env=False)
        super().__init__([*TWINLOOP, "serve", *arguments, "--http", f"127.0.0.1:{port}"], port, env)

    def get(self, path):
        """The answer, or an empty one while there is none."""
        try:
            response = self.http.get(path)
        except httpx.TransportError:
            return {}
        return response.json() if response.is_success else {}

    def wait_until_ready(self):
        wait_until(lambda: self.get("/readyz"), 120, "readiness")
        return self
