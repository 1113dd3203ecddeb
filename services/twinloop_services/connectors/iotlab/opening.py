"""From the command line's choice of a way to the nodes, to that link."""

import shlex
import subprocess
from collections.abc import Callable, Sequence
from typing import BinaryIO, cast

from twinloop_services.addresses import Address
from twinloop_services.connectors.iotlab.gateway import OpenLink
from twinloop_services.connectors.iotlab.links import (
    SERIAL_PORT,
    AggregatorLink,
    MqttSerialLink,
    OnLine,
    TcpLinks,
    is_node,
)
from twinloop_services.connectors.topics import Topics
from twinloop_services.mqtt.connection import broker_at
from twinloop_sim.errors import InputError


class _AggregatorProcess(AggregatorLink):
    def __init__(self, command: str, on_line: OnLine, on_end: Callable[[], None]) -> None:
        try:
            self._process = subprocess.Popen(
                shlex.split(command), stdin=subprocess.PIPE, stdout=subprocess.PIPE
            )
        except (OSError, ValueError, IndexError) as error:
            raise InputError(f"cannot run {command!r}: {error}") from error
        super().__init__(
            cast(BinaryIO, self._process.stdout),
            cast(BinaryIO, self._process.stdin),
            on_line,
            on_end,
        )

    def close(self) -> None:
        super().close()
        self._process.terminate()


def _addresses(nodes: Sequence[str]) -> dict[str, Address]:
    addresses = {}
    for text in nodes:
        host, _, address = text.partition("=")
        if not is_node(name := host.partition(".")[0]):
            raise InputError(f"{name!r} is not a node's name, such as m3-1")
        addresses[name] = Address.parse(address) if address else Address(host, SERIAL_PORT)
    return addresses


def link_opener(
    nodes: Sequence[str], aggregator: str | None, bridge: str | None, root: str
) -> OpenLink:
    if sum(map(bool, (nodes, aggregator, bridge))) != 1:
        raise InputError("give one way to the nodes: --node, --aggregator or --bridge")
    if aggregator:
        return lambda on_line, on_end: _AggregatorProcess(aggregator, on_line, on_end)
    if bridge:
        if not root:
            raise InputError("--bridge needs --root, the topic that the nodes' topics are under")
        broker, checked = broker_at(bridge, secrets="IOTLAB"), Topics(root.strip("/")).prefix
        return lambda on_line, _: MqttSerialLink(broker, checked, on_line)
    addresses = _addresses(nodes)
    return lambda on_line, _: TcpLinks(addresses, on_line)
