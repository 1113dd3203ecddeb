"""The scenario's traffic, and the count of what arrives."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count

import numpy as np

from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic

_PERIODS_AT_ONCE = 1_000  # periodic devices get new phases after this many


def schedule(network: Network, seed: int) -> Iterator[tuple[float, int]]:
    """The time and the device of every packet, without end, as the simulator would draw them."""
    span_s = _PERIODS_AT_ONCE * network.scenario.devices.period_s
    for span in count():
        flow = draw_traffic(replace(network, duration_s=span_s), seed + span).uplink
        for packet in np.argsort(flow.created_us):
            yield span * span_s + float(flow.created_us[packet]) / 1e6, int(flow.device[packet])


def payload_of(number: int, size_bytes: int) -> str:
    """A payload that begins with its number, and is never too short for that.

    >>> payload_of(255, 6), payload_of(255, 1)
    ('ff.xxx', 'ff.')
    """
    return f"{number:x}.".ljust(size_bytes, "x")


def number_in(payload: bytes) -> int | None:
    """The number of one of our packets."""
    digits, dot, _ = payload.partition(b".")
    is_ours = dot and digits and not digits.strip(b"0123456789abcdef")
    return int(digits, 16) if is_ours else None


@dataclass
class Packet:
    """A packet whose fate is still open."""

    node: str
    size_bytes: int
    time: float
    was_sent: bool = False  # the node said so
    arrived: float | None = None
    rssi_dbm: int | None = None


@dataclass
class Tally:
    """One boot of a node. The lists are emptied by each report."""

    boot: str
    started: float
    seq: int = 0
    sent: int = 0
    delivered: int = 0
    size_bytes: int | None = None
    latencies_ms: list[float] = field(default_factory=list)
    rssis_dbm: list[int] = field(default_factory=list)

    def add(self, packet: Packet) -> None:
        """Count a packet whose time is up. One that the node refused to send was never on air."""
        if packet.time < self.started or not (packet.was_sent or packet.arrived is not None):
            return
        self.sent += 1
        self.size_bytes = packet.size_bytes
        if packet.arrived is not None:
            self.delivered += 1
            self.latencies_ms.append(round(max(1e3 * (packet.arrived - packet.time), 0.0), 2))
        if packet.rssi_dbm is not None:
            self.rssis_dbm.append(packet.rssi_dbm)
