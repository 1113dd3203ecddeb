"""The detailed model, in the place of INET: store and forward, with a queue for each edge."""

import heapq
from collections import defaultdict, deque
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.backhaul.gensim import Arrival, Edge, Topology, Trace, read_gensim
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.ns3.build import run_driver

_NS3_DRIVER = Path(__file__).with_name("wired.cc")
_NS3_MODULES = ("core", "network", "point-to-point")
# In ns-3 a message travels as one packet, so it is kept below the 64 KiB of an IP packet.
_NS3_MOST_BYTES = 65_000

Route = tuple[int, ...]  # the numbers of the edges that a message crosses


@dataclass(frozen=True)
class Routed:
    """Traffic with a route for every message, which is all that a simulation of it needs."""

    bandwidth_bps: list[float]  # of each edge
    arrivals: list[Arrival]  # in order of time
    routes: list[Route]  # of each arrival


def _routes_from(source: str, edges: list[Edge], leaving: dict[str, list[int]]) -> dict[str, Route]:
    """The route of fewest hops to each node that can be reached, by breadth-first search.

    :param leaving: For each node, the numbers of the edges that start there.
    """
    routes: dict[str, Route] = {source: ()}
    frontier = deque([source])
    while frontier:
        node = frontier.popleft()
        for number in leaving[node]:
            neighbour = edges[number].destination
            if neighbour not in routes:
                routes[neighbour] = (*routes[node], number)
                frontier.append(neighbour)
    return routes


def route(topology: Topology, arrivals: list[Arrival]) -> Routed:
    """Put the arrivals in order of time, and give each the route of fewest hops."""
    edges = topology.edges()
    leaving = defaultdict(list)
    for number, edge in enumerate(edges):
        leaving[edge.source].append(number)
    sources = {arrival.source for arrival in arrivals}
    routes_from = {source: _routes_from(source, edges, leaving) for source in sources}

    arrivals = sorted(arrivals, key=lambda arrival: arrival.time)
    routes = []
    for arrival in arrivals:
        found = routes_from[arrival.source].get(arrival.destination)
        if not found:
            raise InputError(
                f"arrival {arrival.id!r}: "
                f"no route leads from {arrival.source!r} to {arrival.destination!r}"
            )
        routes.append(found)
    return Routed([edge.bandwidth for edge in edges], arrivals, routes)


def read_routed(topology: Path, traffic: Path) -> Routed:
    """Read GeNSim's two files, and route the traffic over the topology."""
    network = read_gensim(topology, Topology)
    arrivals = read_gensim(traffic, Trace).arrivals
    if not arrivals:
        raise InputError(f"{traffic}: there are no arrivals")
    try:
        return route(network, arrivals)
    except InputError as error:
        raise InputError(f"{traffic}: {error} in {topology}") from error


def detailed_delays_ms(routed: Routed) -> Floats:
    """Simulate every hop of every message, and return each message's delay.

    Queues are first in, first out and unbounded, and a wire itself takes no time.

    Here two messages of 1,000 bits come at once to an edge of 1 Mbit/s:

    >>> message = Arrival("m", time=0.0, source="a", destination="b", size=125)
    >>> detailed_delays_ms(Routed([1e6], [message, message], [(0,), (0,)]))
    array([1., 2.])
    """
    count = len(routed.arrivals)
    free_at_s = [0.0] * len(routed.bandwidth_bps)
    delays_s = np.zeros(count)
    # An event is the time at which a message reaches a hop, the message, and the hop. Messages
    # join the heap one at a time, which keeps it small. A last one at infinity drains it.
    events: list[tuple[float, int, int]] = []
    starts_s = [*(arrival.time for arrival in routed.arrivals), np.inf]
    for newest, start_s in enumerate(starts_s):
        heapq.heappush(events, (start_s, newest, 0))
        while events and events[0][0] <= start_s:
            now_s, message, hop = heapq.heappop(events)
            if message == count:
                break
            arrival = routed.arrivals[message]
            edges = routed.routes[message]
            edge = edges[hop]
            sending_s = 8 * arrival.size / routed.bandwidth_bps[edge]
            free_at_s[edge] = max(now_s, free_at_s[edge]) + sending_s
            delays_s[message] = free_at_s[edge] - arrival.time
            if hop + 1 < len(edges):
                heapq.heappush(events, (free_at_s[edge], message, hop + 1))
    return 1e3 * delays_s


def ns3_delays_ms(routed: Routed) -> Floats:
    """Each message's delay on ns-3's point-to-point links, which add a header of two bytes."""
    if any(arrival.size > _NS3_MOST_BYTES for arrival in routed.arrivals):
        raise InputError(f"in ns-3 a message has at most {_NS3_MOST_BYTES:,} bytes")
    numbers = [len(routed.bandwidth_bps), *routed.bandwidth_bps, len(routed.arrivals)]
    for arrival, edges in zip(routed.arrivals, routed.routes, strict=True):
        numbers += [arrival.time, arrival.size, len(edges), *edges]
    request = np.array(numbers, dtype=float).tobytes()
    return np.frombuffer(run_driver(_NS3_DRIVER, _NS3_MODULES, request))


def delay_figures(routed: Routed, engine: str) -> dict[str, float]:
    """Simulate the traffic on the ``fast`` or the ``ns3`` engine, and summarise its delays."""
    engines = {"fast": detailed_delays_ms, "ns3": ns3_delays_ms}
    if engine not in engines:
        raise InputError(unknown("engine", engine, engines))
    delays_ms = engines[engine](routed)
    figures = {"messages": len(delays_ms), "mean_ms": float(delays_ms.mean())}
    for percent in (50, 95, 99):
        figures[f"p{percent}_ms"] = float(np.percentile(delays_ms, percent))
    return figures
