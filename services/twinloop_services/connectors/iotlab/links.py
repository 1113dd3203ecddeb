"""Three ways to a node's serial port. Each hands over lines, and sends to one node only."""

import json
import logging
import re
import socket
import threading
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import BinaryIO, Protocol

from twinloop_services.addresses import Address
from twinloop_services.mqtt.connection import Broker, Connection
from twinloop_sim.errors import InputError

OnLine = Callable[[str, str], None]  # the node, and its text

SERIAL_PORT = 20_000  # the TCP port on which the testbed offers each node's serial port
_LONGEST_LINE = 4_096  # far more than an agent's, and a bound on output that never ends a line
# Shorter times would reconnect sooner, and make more attempts on a node that is down.
_CONNECT_TIMEOUT_S = 5
_RETRY_S = 1.0
# A target that serial_aggregator reads as exactly one node. It sends anything else to them all.
_NODE = re.compile(r"[a-z][a-z0-9]*(-[a-z0-9]+)*-\d+")
_AGGREGATED = re.compile(r"(\d{9,11}(?:\.\d*)?);([\w.-]{1,128});(.*)")
_logger = logging.getLogger("twinloop")


class SerialLink(Protocol):
    """A way to the nodes' serial ports. It hands what they print to an ``OnLine``."""

    def send(self, node: str, line: str) -> None:
        """Write a line to one node, adding the newline."""

    def close(self) -> None:
        """Let go of the nodes."""


# Opens a link, given what to call for each line and what to call if the link ends.
OpenLink = Callable[[OnLine, Callable[[], None]], SerialLink]


def is_node(name: str) -> bool:
    """Whether a name is that of exactly one node.

    >>> is_node("m3-12"), is_node("m3,1-5")
    (True, False)
    """
    return _NODE.fullmatch(name) is not None


def _check(node: str, line: str) -> None:
    """Refuse a line that could reach any node but its own."""
    if not is_node(node) or ";" in line or not line.isprintable():
        raise InputError(f"a line for {node[:40]!r} could reach other nodes, so it was not sent")


def parse_aggregated(line: str) -> tuple[float, str, str] | None:
    """Split a line of ``serial_aggregator`` into its Unix time, node and text, if it has them.

    >>> parse_aggregated("1700000000.5;m3-1;sent; waiting")
    (1700000000.5, 'm3-1', 'sent; waiting')
    """
    found = _AGGREGATED.match(line)
    if not found:
        return None
    time, node, text = found.groups()
    return float(time), node, text.strip()


class TcpLinks:
    """A connection to each node, made again whenever it breaks."""

    def __init__(self, nodes: Mapping[str, Address], on_line: OnLine) -> None:
        self._sockets: dict[str, socket.socket] = {}
        self._closing = threading.Event()
        for node, address in nodes.items():
            follow = partial(self._follow, node, address, on_line)
            threading.Thread(target=follow, daemon=True).start()

    def _follow(self, node: str, address: Address, on_line: OnLine) -> None:
        """Read one node's lines until the link is closed, with one warning for each outage."""
        host_and_port = (address.host, address.port)
        has_warned = False
        while not self._closing.is_set():
            try:
                with socket.create_connection(host_and_port, _CONNECT_TIMEOUT_S) as connection:
                    connection.settimeout(None)
                    connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
                    self._sockets[node] = connection
                    has_warned = False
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
        """Write a line to a node. With no connection it is dropped; the controller resends."""
        _check(node, line)
        if connection := self._sockets.get(node):
            with suppress(OSError):
                connection.sendall(f"{line}\n".encode(), socket.MSG_DONTWAIT)

    def close(self) -> None:
        """End every connection, and make no more."""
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
                    _, node, text = parsed
                    on_line(node, text)
            on_end()

        threading.Thread(target=read, daemon=True).start()

    def send(self, node: str, line: str) -> None:
        """Have the aggregator write a line to one node."""
        _check(node, line)
        with suppress(OSError):
            self._input.write(f"{node};{line}\n".encode())
            self._input.flush()

    def close(self) -> None:
        """Close the aggregator's input."""
        with suppress(OSError):
            self._input.close()


class MqttSerialLink:
    """The testbed's own serial bridge, which writes to the port without adding a newline."""

    def __init__(self, broker: Broker, root: str, on_line: OnLine) -> None:
        def on_message(topic: str, payload: bytes) -> None:
            with suppress(ValueError, TypeError, KeyError, RecursionError):
                node = topic.split("/")[-2]
                text = str(json.loads(payload)["payload"])
                on_line(node, text)

        self._root = root.strip("/")
        self._connection = Connection(broker, [f"{self._root}/+/out"], on_message)

    def send(self, node: str, line: str) -> None:
        """Publish a line, with its newline, on one node's input topic."""
        _check(node, line)
        self._connection.publish(f"{self._root}/{node}/in", f"{line}\n".encode())

    def close(self) -> None:
        """Disconnect from the testbed's broker."""
        self._connection.close()
