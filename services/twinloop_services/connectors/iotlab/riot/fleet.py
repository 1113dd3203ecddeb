"""Stock nodes as a fleet: they send when told to, and their sink prints what arrives."""

import logging
from collections.abc import Sequence
from functools import partial
from ipaddress import IPv6Address
from itertools import count
from statistics import median

from twinloop_services.connectors.iotlab.riot import output
from twinloop_services.connectors.iotlab.riot.node import PORT, Node
from twinloop_services.connectors.iotlab.riot.packets import (
    Packet,
    Tally,
    number_in,
    payload_of,
    schedule,
)
from twinloop_services.connectors.iotlab.riot.shell import LONGEST_LINE
from twinloop_services.connectors.iotlab.testbed import Firmware, Send
from twinloop_sim.engine.network import Network
from twinloop_sim.errors import InputError
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.limits import MAX_LATENCY_SAMPLES
from twinloop_streams.messages.device import Ack, Command, Report

GRACE_S = 2.0  # a packet that takes longer may count as lost
_MOST_BACKLOG = 8  # commands that wait for one shell; further packets are not sent

_logger = logging.getLogger("twinloop")


class RiotFleet(Firmware):
    """Makes the reports, and obeys the commands, that our agent would.

    A packet counts only once the sink has said that its server ran all the while. So a sink that
    is cut off or has restarted is never taken for radio loss.

    :param devices: the nodes' names, in the order of the scenario's devices
    """

    def __init__(
        self,
        send: Send,
        now: float,
        *,
        scenario: Scenario,
        sink: str,
        devices: Sequence[str],
        report_s: float,
        seed: int = 0,
    ) -> None:
        if len(devices) != scenario.devices.number:
            raise InputError(
                f"the scenario has {scenario.devices.number} devices, but there are "
                f"{len(devices)} nodes; choose them with --ids"
            )
        self.outbox = []
        self._nodes = {
            name: Node(name, scenario.parameters, partial(send, name), partial(self._post, name))
            for name in (sink, *devices)
        }
        self._sink, self._devices, self._report_s = self._nodes[sink], devices, report_s
        self._network = Network.from_scenario(scenario)
        self._started, self._schedule = now, schedule(self._network, seed)
        self._due = next(self._schedule)
        self._numbers = count()
        self._open: dict[int, Packet] = {}
        self._last_arrival: Packet | None = None
        self._tallies = {name: Tally(f"{now:.3f}", now) for name in devices}
        self._is_listening = False
        self._next_count = now
        self._names_by_address: dict[IPv6Address, str] = {}  # kept, as a dead relay is still named
        self._warnings: set[str] = set()

    def _post(self, node: str, message: Report | Ack) -> None:
        self.outbox.append((node, message))

    def _warn_once(self, warning: str) -> None:
        if warning not in self._warnings:
            self._warnings.add(warning)
            _logger.warning("%s", warning)

    def take_line(self, node: str, text: str, now: float) -> None:
        if node not in self._nodes:
            return
        text = output.without_prompt(text)
        if output.BOOT.search(text):
            self._take_reboot(self._nodes[node], now)
        elif output.CRASH.search(text):
            self._warn_once(f"{node}: its firmware has crashed; reset the node")
        elif payload := output.echoed_payload(text):
            if (packet := self._packet_with(payload)) and packet.node == node:
                packet.time = now  # the echo takes the same way here as the receipt
        elif node == self._sink.name:
            self._take_arrival(text, now)
        self._nodes[node].shell.take_line(text, now)

    def _packet_with(self, payload: bytes) -> Packet | None:
        number = number_in(payload)
        return None if number is None else self._open.get(number)

    def _take_reboot(self, node: Node, now: float) -> None:
        _logger.info("%s has started", node.name)
        node.doubt()
        if node is self._sink:
            self._lose_sink(now)
        else:
            self._tallies[node.name] = Tally(f"{now:.3f}", now)

    def _take_arrival(self, text: str, now: float) -> None:
        if payload := output.dumped_payload(text):
            self._last_arrival = packet = self._packet_with(payload)
            if packet and packet.arrived is None:
                packet.arrived = now
        elif (found := output.RSSI.match(text)) and self._last_arrival:
            self._last_arrival.rssi_dbm = max(int(found[1]), -200)

    def take_command(self, node: str, command: Command, now: float) -> None:
        if node in self._tallies:
            self._nodes[node].obey(command, now)

    def tick(self, now: float) -> None:
        while self._started + self._due[0] <= now:
            self._send_packet(self._due[1], now)
            self._due = next(self._schedule)
        if now >= self._next_count and not self._sink.shell.backlog:
            self._next_count = now + self._report_s
            on_answer = partial(self._take_server, now - GRACE_S)
            self._sink.shell.ask(f"udp server start {PORT}", "Success:|Error:", on_answer)
        for node in self._nodes.values():
            node.tick(now)

    def _address_for(self, node: Node) -> IPv6Address | None:
        """The sink's global address if both have one, as in a routed network; else its local."""
        if not (node.interface and self._sink.interface):
            return None
        return min(self._sink.interface.addresses, key=lambda a: a.is_link_local == node.is_routed)

    def _send_packet(self, device: int, now: float) -> None:
        node = self._nodes[self._devices[device]]
        address = self._address_for(node)
        if not (self._is_listening and node.is_ready and address):
            return
        if node.shell.backlog >= _MOST_BACKLOG:
            self._warn_once(f"{node.name}: its shell cannot keep up, so it sends fewer packets")
            return
        command, number = node.sending_to(address), next(self._numbers)
        size_bytes, room = int(self._network.payload_bytes[device]), LONGEST_LINE - len(command)
        if size_bytes > room:
            self._warn_once(f"payloads are cut to {room} bytes, which is all that the shell takes")
        payload = payload_of(number, min(size_bytes, room))
        packet = self._open[number] = Packet(node.name, len(payload), now)
        node.shell.ask(command + payload, "Success:|Error:", partial(self._take_sending, packet))

    def _take_sending(self, packet: Packet, answer: str, now: float) -> None:
        packet.was_sent = "Success:" in answer
        if "Error:" in answer:
            self._warn_once(f"{packet.node}: it refused to send a packet")
        if not packet.was_sent:
            self._nodes[packet.node].doubt()

    def _lose_sink(self, now: float) -> None:
        self._is_listening, self._next_count = False, now
        self._open.clear()

    def _take_server(self, until: float, answer: str, now: float) -> None:
        """Read the sink's answer to starting a server that should be running already."""
        if self._is_listening and "already running" in answer:
            self._count(until)
            return
        if self._is_listening or not answer:
            self._warn_once(f"{self._sink.name}: while the sink is away, no packet is counted")
        self._lose_sink(now)
        self._is_listening = "already running" in answer or "Success:" in answer
        self._next_count = now + (self._report_s if self._is_listening else GRACE_S)

    def _count(self, until: float) -> None:
        for number in [number for number, packet in self._open.items() if packet.time < until]:
            packet = self._open.pop(number)
            self._tallies[packet.node].add(packet)
        for name, tally in self._tallies.items():
            node = self._nodes[name]
            if node.is_ready and until > max(node.changed, tally.started):
                self._post(name, self._report(node, tally, until))
            node.ask_for_parent()

    def _parent_of(self, node: Node) -> str | None:
        """The name of a node's parent, or its address if it is none of our nodes."""
        if node.parent is None:
            return None
        for other in self._nodes.values():
            if other.interface:
                self._names_by_address |= dict.fromkeys(other.interface.addresses, other.name)
        return self._names_by_address.get(node.parent, str(node.parent))

    def _report(self, node: Node, tally: Tally, time: float) -> Report:
        tally.seq += 1
        parent = self._parent_of(node)
        has_own_level = parent in (None, self._sink.name)  # the sink measures only the last hop
        report = Report(
            tally.boot,
            tally.seq,
            time=time,
            uptime_s=round(time - tally.started, 3),
            sent=tally.sent,
            delivered=tally.delivered,
            latency_ms=tally.latencies_ms[:MAX_LATENCY_SAMPLES],
            rssi_dbm=median(tally.rssis_dbm) if tally.rssis_dbm and has_own_level else None,
            payload_bytes=tally.size_bytes,
            config=node.config,
            config_version=node.version,
            parent=parent,
        )
        tally.latencies_ms, tally.rssis_dbm = [], []
        return report

    def end_trials(self) -> None:
        for node in self._nodes.values():
            node.end_trial()

    @property
    def unsettled(self) -> list[str]:
        return [name for name, node in self._nodes.items() if node.config and not node.is_settled]
