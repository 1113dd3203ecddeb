"""From the command line's choice of a way to the nodes, to that link."""

import shlex
import subprocess
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, cast

from twinloop_services.addresses import Address
from twinloop_services.connectors.iotlab.links import (
    SERIAL_PORT,
    AggregatorLink,
    MqttSerialLink,
    OnLine,
    OpenLink,
    TcpLinks,
    is_node,
)
from twinloop_services.connectors.topics import Topics
from twinloop_services.mqtt.connection import Tls, broker_at
from twinloop_sim.errors import InputError


class _AggregatorProcess(AggregatorLink):
    """A link through a ``serial_aggregator`` that it starts, and ends when it is closed."""

    def __init__(self, command: str, on_line: OnLine, on_end: Callable[[], None]) -> None:
        try:
            self._process = subprocess.Popen(
                shlex.split(command), stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"cannot run {command!r}: {error}") from error
        stdout = cast(BinaryIO, self._process.stdout)
        stdin = cast(BinaryIO, self._process.stdin)
        super().__init__(stdout, stdin, on_line, on_end)

    def close(self) -> None:
        super().close()
        self._process.terminate()


def _addresses(nodes: Sequence[str]) -> dict[str, Address]:
    """The address of each node's serial port, by the node's name."""
    addresses = {}
    for text in nodes:
        host, _, address = text.partition("=")
        name, _, _ = host.partition(".")
        if not is_node(name):
            raise InputError(f"{name!r} is not a node's name, such as m3-1")
        addresses[name] = Address.parse(address) if address else Address(host, SERIAL_PORT)
    return addresses


def link_opener(
    nodes: Sequence[str],
    aggregator: str | None,
    bridge: str | None,
    root: str,
    ca_file: Path | None = None,
) -> OpenLink:
    """Check that exactly one way to the nodes is given, and return a function that opens it.

    :param nodes: to reach over TCP, each as its host name or as ``NAME=HOST:PORT``
    :param aggregator: a command that runs ``serial_aggregator``
    :param bridge: the URL of the broker of the testbed's serial bridge
    :param root: the topic that the nodes' topics are under, on that broker
    :param ca_file: the authorities to trust for that broker
    """
    ways = [way for way in (nodes, aggregator, bridge) if way]
    if len(ways) != 1:
        raise InputError("give one way to the nodes: --node, --aggregator or --bridge")
    if ca_file and not (bridge or "").lower().startswith("mqtts:"):
        raise InputError("--ca-file goes with --bridge mqtts://HOST")
    if aggregator:
        return lambda on_line, on_end: _AggregatorProcess(aggregator, on_line, on_end)
    if bridge:
        if not root:
            raise InputError("--bridge needs --root, the topic that the nodes' topics are under")
        broker = broker_at(bridge, Tls(ca_file=str(ca_file) if ca_file else None), secrets="IOTLAB")
        checked_root = Topics(root.strip("/")).prefix
        return lambda on_line, _: MqttSerialLink(broker, checked_root, on_line)
    addresses = _addresses(nodes)
    return lambda on_line, _: TcpLinks(addresses, on_line)
