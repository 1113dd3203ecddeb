"""The detailed model, in the place of INET: store and forward, with a queue for each edge."""

import heapq
from collections import defaultdict, deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.backhaul.gensim import Arrival, Topology, Trace, read_gensim
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.ns3.build import run_driver

_NS3_DRIVER = Path(__file__).with_name("wired.cc")
_NS3_MODULES = ("core", "network", "point-to-point")
_NS3_MOST_BYTES = 65_000


@dataclass(frozen=True)
class Routed:
    bandwidth_bps: list[float]  # of each edge
    arrivals: list[Arrival]  # in order of time
    routes: list[tuple[int, ...]]  # the edges of each, by the fewest hops


def route(topology: Topology, arrivals: list[Arrival]) -> Routed:
    edges, leaving = topology.edges(), defaultdict(list)
    for number, edge in enumerate(edges):
        leaving[edge.source].append(number)
    paths: dict[str, dict[str, tuple[int, ...]]] = {}
    for source in {arrival.source for arrival in arrivals}:
        found, frontier = paths.setdefault(source, {source: ()}), deque([source])
        while frontier:
            for number in leaving[node := frontier.popleft()]:
                if (onward := edges[number].destination) not in found:
                    found[onward] = (*found[node], number)
                    frontier.append(onward)
    arrivals = sorted(arrivals, key=lambda arrival: arrival.time)
    for each in arrivals:
        if not paths[each.source].get(each.destination):
            raise InputError(
                f"arrival {each.id!r}: no route leads from {each.source!r} to {each.destination!r}"
            )
    return Routed(
        [edge.bandwidth for edge in edges],
        arrivals,
        [paths[a.source][a.destination] for a in arrivals],
    )


def read_routed(topology: Path, traffic: Path) -> Routed:
    network, arrivals = read_gensim(topology, Topology), read_gensim(traffic, Trace).arrivals
    if not arrivals:
        raise InputError(f"{traffic}: there are no arrivals")
    try:
        return route(network, arrivals)
    except InputError as error:
        raise InputError(f"{traffic}: {error} in {topology}") from error


def detailed_delays_ms(routed: Routed) -> Floats:
    """Queues are first in, first out and unbounded, and a wire itself takes no time."""
    free_at_s, delays_s = [0.0] * len(routed.bandwidth_bps), np.zeros(len(routed.arrivals))
    underway: list[tuple[float, int, int]] = []
    for number, start_s in enumerate([*(arrival.time for arrival in routed.arrivals), np.inf]):
        heapq.heappush(underway, (start_s, number, 0))
        while underway and underway[0][0] <= start_s and underway[0][1] < len(delays_s):
            now_s, message, hop = heapq.heappop(underway)
            edge, arrival = routed.routes[message][hop], routed.arrivals[message]
            free_at_s[edge] = (
                max(now_s, free_at_s[edge]) + 8 * arrival.size / routed.bandwidth_bps[edge]
            )
            delays_s[message] = free_at_s[edge] - arrival.time
            if hop + 1 < len(routed.routes[message]):
                heapq.heappush(underway, (free_at_s[edge], message, hop + 1))
    return 1e3 * delays_s


def ns3_delays_ms(routed: Routed) -> Floats:
    """The same on ns-3's point-to-point links, which add a header of two bytes."""
    if any(arrival.size > _NS3_MOST_BYTES for arrival in routed.arrivals):
        raise InputError(f"in ns-3 a message has at most {_NS3_MOST_BYTES:,} bytes")
    numbers = [len(routed.bandwidth_bps), *routed.bandwidth_bps, len(routed.arrivals)]
    for arrival, edges in zip(routed.arrivals, routed.routes, strict=True):
        numbers += [arrival.time, arrival.size, len(edges), *edges]
    return np.frombuffer(
        run_driver(_NS3_DRIVER, _NS3_MODULES, np.array(numbers, dtype=float).tobytes())
    )


def delay_figures(routed: Routed, engine: str) -> dict[str, float]:
    engines = {"fast": detailed_delays_ms, "ns3": ns3_delays_ms}
    if engine not in engines:
        raise InputError(unknown("engine", engine, engines))
    delays_ms = engines[engine](routed)
    figures = {
        f"p{percent}_ms": float(np.percentile(delays_ms, percent)) for percent in (50, 95, 99)
    }
    return {"messages": len(delays_ms), "mean_ms": float(delays_ms.mean()), **figures}
