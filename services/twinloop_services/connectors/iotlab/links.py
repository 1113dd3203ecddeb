"""Three ways to a node's serial port. Each hands over lines, and sends to one node only."""

import json
import logging
import re
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import BinaryIO, Protocol

from twinloop_services.addresses import Address
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import InputError

OnLine = Callable[[str, str], None]  # the node, and its text

SERIAL_PORT = 20_000
_LONGEST_LINE = 4_096
_RETRY_S = 1.0
# A target that serial_aggregator reads as exactly one node. It sends anything else to them all.
_NODE = re.compile(r"[a-z][a-z0-9]*(-[a-z0-9]+)*-\d+")
_logger = logging.getLogger("twinloop")


class SerialLink(Protocol):
    def send(self, node: str, line: str) -> None: ...

    def close(self) -> None: ...


def is_node(name: str) -> bool:
    return _NODE.fullmatch(name) is not None


def _check(node: str, line: str) -> None:
    if not is_node(node) or ";" in line or not line.isprintable():
        raise InputError(f"a line for {node[:40]!r} could reach other nodes, so it was not sent")


def parse_aggregated(line: str) -> tuple[float, str, str] | None:
    """``<unix time>;<node>;<text>``, where the text may hold more semicolons."""
    found = re.match(r"(\d{9,11}(?:\.\d*)?);([\w.-]{1,128});(.*)", line)
    return (float(found[1]), found[2], found[3].strip()) if found else None


class TcpLinks:
    """A connection to each node, made again whenever it breaks."""

    def __init__(self, nodes: Mapping[str, Address], on_line: OnLine) -> None:
        self._sockets: dict[str, socket.socket] = {}
        self._closing = threading.Event()
        for node, address in nodes.items():
            threading.Thread(
                target=self._keep_up, args=(node, address, on_line), daemon=True
            ).start()

    def _keep_up(self, node: str, address: Address, on_line: OnLine) -> None:
        has_warned = False
        while not self._closing.is_set():
            try:
                with socket.create_connection((address.host, address.port), 5) as connection:
                    connection.settimeout(None)
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                    self._sockets[node], has_warned = connection, False
                    with connection.makefile("rb") as lines:
                        while line := lines.readline(_LONGEST_LINE):
                            on_line(node, line.decode(errors="replace"))
            except OSError as error:
                if not has_warned:
                    _logger.warning("%s at %s: %s; trying again", node, address, error)
                has_warned = True
            self._sockets.pop(node, None)
            self._closing.wait(_RETRY_S)

    def send(self, node: str, line: str) -> None:
        """A command that finds no connection is dropped, and the controller sends it again."""
        if connection := self._sockets.get(node):
            with suppress(OSError):
                connection.sendall(f"{line}\n".encode(), socket.MSG_DONTWAIT)

    def close(self) -> None:
        self._closing.set()
        for connection in list(self._sockets.values()):
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)


class AggregatorLink:
    """The output and the input of ``serial_aggregator``."""

    def __init__(
        self, output: BinaryIO, input: BinaryIO, on_line: OnLine, on_end: Callable[[], None]
    ) -> None:
        self._input = input

        def read() -> None:
            while line := output.readline(_LONGEST_LINE):
                if parsed := parse_aggregated(line.decode(errors="replace")):
                    on_line(*parsed[1:])
            on_end()

        threading.Thread(target=read, daemon=True).start()

    def send(self, node: str, line: str) -> None:
        _check(node, line)
        with suppress(OSError):
            self._input.write(f"{node};{line}\n".encode())
            self._input.flush()

    def close(self) -> None:
        with suppress(OSError):
            self._input.close()


class MqttSerialLink:
    """The testbed's own serial bridge, which writes to the port without adding a newline."""

    def __init__(self, broker: Broker, root: str, on_line: OnLine) -> None:
        def on_message(topic: str, payload: bytes) -> None:
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                on_line(topic.split("/")[-2], str(json.loads(payload)["payload"]))

        self._root = root.strip("/")
        self._connection = Connection(broker, [f"{self._root}/+/out"], on_message)

    def send(self, node: str, line: str) -> None:
        _check(node, line)
        self._connection.publish(f"{self._root}/{node}/in", f"{line}\n".encode())

    def close(self) -> None:
        self._connection.close()
