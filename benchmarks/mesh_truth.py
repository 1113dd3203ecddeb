"""A mesh simulator that shares no code with Twinloop's, over links that were measured.

Each direction of a link passes a lone frame with its measured chance at that moment. A frame is
lost if its receiver sends, or hears another that is nearly as strong. The data have no levels, so
a link's level, and what less power does to it, are assumed from its chance.
"""

import bisect
import csv
import gzip
import heapq
import random
from collections import defaultdict, deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from statistics import NormalDist
from typing import Any

import numpy as np

Links = dict[tuple[int, int], tuple[list[float], list[float]]]  # times, and the chance from each

HOUR_S = 3_600
_SLOT_S, _TURN_S, _CCA_S, _ACK_S, _WAIT_S, _SPACING_S = (
    320e-6,
    192e-6,
    128e-6,
    352e-6,
    864e-6,
    640e-6,
)
_FADING_DB = 4.0
_CLEAN_MARGINS_DB = (8.0, 25.0)  # of a link that loses nothing
_CAPTURE_DB = 3.0
_SENSED_DB = 10.0  # a frame with a smaller margin does not make the channel busy
_QUEUE = 8
_NORMAL = NormalDist()
_COUNTS = ("sent", "delivered", "transmissions", "hop_sent", "hop_acked")


def read_links(path: Path) -> Links:
    """Nodes are numbered from 0, which is the root."""
    links: Links = defaultdict(lambda: ([0.0], [0.0]))
    for row in csv.DictReader(gzip.decompress(path.read_bytes()).decode().splitlines()):
        times, chances = links[int(row["src"]) - 1, int(row["dst"]) - 1]
        times.append(float(row["time_ms"]) / 1e3)
        chances.append(float(row["delivery_pct"]) / 100)
    return dict(links)


class Site:
    """The links, with the tree of least ETX over the hour."""

    def __init__(self, links: Links, period_s: float, payload_bytes: int) -> None:
        self.links, self.period_s, self.payload_bytes = links, period_s, payload_bytes
        luck = random.Random(0)
        pairs = sorted({tuple(sorted(link)) for link in links})
        self._clean_db = {pair: luck.uniform(*_CLEAN_MARGINS_DB) for pair in pairs}
        self.nodes = 1 + max(max(link) for link in links)
        self.parents = self._least_etx()

    def _least_etx(self) -> dict[int, int]:
        means = {
            link: np.average(chances, weights=np.diff([*times, max(times[-1], HOUR_S)]))
            for link, (times, chances) in self.links.items()
        }
        parents: dict[int, int] = {}
        waiting = [(0.0, 0, 0)]
        while waiting:
            cost, node, parent = heapq.heappop(waiting)
            if node not in parents:
                parents[node] = parent
                for child in range(self.nodes):
                    if both := means.get((child, node), 0) * means.get((node, child), 0):
                        heapq.heappush(waiting, (cost + 1 / both, child, node))
        return dict(sorted(parents.items())[1:])

    def margin_db(self, sender: int, receiver: int, now: float) -> float:
        times, chances = self.links.get((sender, receiver), ([0.0], [0.0]))
        chance = chances[bisect.bisect(times, now) - 1]
        if chance >= 1:
            return self._clean_db[tuple(sorted((sender, receiver)))]
        return _FADING_DB * _NORMAL.inv_cdf(chance) if chance else -np.inf

    def run(self, config: dict[str, Any], report_s: float, seed: int) -> dict[str, np.ndarray]:
        """Each counter, with a row for each interval of the hour and a column for each node."""
        return _Run(self, config, report_s, seed).counts


class _Run:
    """Each node is a generator, which yields the time at which it next acts."""

    def __init__(self, site: Site, config: dict[str, Any], report_s: float, seed: int) -> None:
        self.site, self.config, self.report_s = site, config, report_s
        self.luck = random.Random(seed)
        self.counts = {name: np.zeros((int(HOUR_S / report_s), site.nodes)) for name in _COUNTS}
        self.air: deque[tuple[float, float, int]] = deque(maxlen=24)  # start, end and sender
        self.queues: list[deque[tuple[int, float]]] = [deque() for _ in range(site.nodes)]
        self.arrived: set[tuple[int, float]] = set()
        self.agenda: list[tuple[float, int, Iterator[float]]] = []
        self.order, self.now = count(), 0.0
        for node in site.parents:
            self._start(self._source(node), 0.0)
        while self.agenda:
            self.now, _, process = heapq.heappop(self.agenda)
            if (then := next(process, None)) is not None:
                self._start(process, then)

    def _start(self, process: Iterator[float], time: float) -> None:
        heapq.heappush(self.agenda, (time, next(self.order), process))

    def _count(self, name: str, node: int, time: float) -> None:
        self.counts[name][int(min(time, HOUR_S - 1) / self.report_s), node] += 1

    def _source(self, node: int) -> Iterator[float]:
        for period in range(int(HOUR_S / self.site.period_s)):
            yield (period + self.luck.random()) * self.site.period_s
            self._count("sent", node, self.now)
            self._offer(node, (node, self.now), self.now)

    def _offer(self, node: int, packet: tuple[int, float], ready: float) -> None:
        if node == 0 and packet not in self.arrived:
            self.arrived.add(packet)
            self._count("delivered", *packet)
        elif node and len(self.queues[node]) < _QUEUE:
            self.queues[node].append(packet)
            if len(self.queues[node]) == 1:
                self._start(self._send_all(node), ready)

    def _margin_db(self, sender: int, receiver: int) -> float:
        change_db = self.config["tx_power_dbm"] if sender else 0.0
        return self.site.margin_db(sender, receiver, self.now) + change_db

    def _others(self, start: float, sender: int) -> list[int]:
        return [
            by for began, end, by in self.air if end > start and began < self.now and by != sender
        ]

    def _arrives(self, sender: int, receiver: int, start: float) -> bool:
        margin_db = self._margin_db(sender, receiver)
        for other in self._others(start, sender):
            if other == receiver or self._margin_db(other, receiver) > margin_db - _CAPTURE_DB:
                return False
        measured_clean = self.site.margin_db(sender, receiver, self.now) >= _CLEAN_MARGINS_DB[0]
        if measured_clean and margin_db >= _CLEAN_MARGINS_DB[0]:
            return True
        return self.luck.gauss(margin_db, _FADING_DB) > 0

    def _is_busy(self, node: int) -> bool:
        others = self._others(self.now - _CCA_S, -1)
        return any(by == node or self._margin_db(by, node) > _SENSED_DB for by in others)

    def _send_all(self, node: int) -> Iterator[float]:
        while self.queues[node]:
            self._count("hop_sent", node, self.now)
            yield from self._send(node, self.site.parents[node])
            self.queues[node].popleft()

    def _send(self, node: int, parent: int) -> Iterator[float]:
        config = self.config
        for _ in range(config["frame_retries"] + 1):
            for backoff in range(config["csma_backoffs"] + 1):
                slots = self.luck.randrange(2 ** min(config["min_be"] + backoff, config["max_be"]))
                yield self.now + slots * _SLOT_S + _CCA_S
                if not self._is_busy(node):
                    break
            else:
                return
            start = self.now + _TURN_S
            end = start + (self.site.payload_bytes + 17) * 32e-6
            self.air.append((start, end, node))
            self._count("transmissions", node, start)
            yield end
            if self._arrives(node, parent, start):
                self.air.append((end + _TURN_S, end + _TURN_S + _ACK_S, parent))
                self._offer(parent, self.queues[node][0], end + 2 * _TURN_S + _ACK_S)
                yield end + _TURN_S + _ACK_S
                if self._arrives(parent, node, end + _TURN_S):
                    self._count("hop_acked", node, end)
                    yield self.now + _SPACING_S
                    return
            yield end + _WAIT_S
