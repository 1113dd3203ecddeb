"""Synthetic topologies and traffic (the thesis's section 5.2)."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import combinations, product

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.backhaul.gensim import Arrival, Edge, Host, Switch, Topology, Trace
from twinloop_sim.errors import InputError, LimitError, unknown

MAX_PAIRS, MAX_ARRIVALS = 200_000, 400_000  # so that the files stay readable
PATTERNS = ("constant", "poisson", "train")

Node = Topology | Host | Switch


def _copy_as(template: Topology, prefix: str) -> Topology:
    copy = deepcopy(template)

    def rename(node: Node) -> None:
        node.id = f"{prefix}_{node.id}"
        for child in node.nodes if isinstance(node, Topology) else ():
            rename(child)

    rename(copy)
    for edge in copy.edges():
        edge.id, edge.source, edge.destination = (
            f"{prefix}_{name}" for name in (edge.id, edge.source, edge.destination)
        )
    return copy


def _leaves(node: Node) -> list[Host]:
    return list(node.leaves()) if isinstance(node, Topology) else [node]


def generate_topology(
    shape: str,
    count: int,
    *,
    name: str,
    connectedness: float,
    bandwidth_bps: float,
    of: Topology | None = None,
    seed: int = 0,
) -> Topology:
    """``count`` hosts, or copies of the topology ``of``, in a mesh or around a switch.

    Connectedness is the chance of a two-way link, for each pair of leaves of two joined nodes.
    """
    if shape not in ("mesh", "star"):
        raise InputError(unknown("shape", shape, ("mesh", "star")))
    leaves = count * (len(_leaves(of)) if of else 1)
    if (leaves**2 // 2 if shape == "mesh" else leaves) > MAX_PAIRS:
        raise LimitError(f"that is more than {MAX_PAIRS:,} pairs of nodes")
    nodes: list[Node] = [
        _copy_as(of, f"{name}_{n}") if of else Host(f"{name}_{n}") for n in range(count)
    ]
    pairs: Iterable[Sequence[Node]] = combinations(nodes, 2)
    if shape == "star":
        centre = Switch(f"{name}_centre")
        pairs, nodes = [(centre, node) for node in nodes], [centre, *nodes]
    random = np.random.default_rng(seed)
    for first, second in pairs:
        for ends in product(_leaves(first), _leaves(second)):
            for a, b in (ends, ends[::-1]) if random.random() < connectedness else ():
                a.edges.append(
                    Edge(f"{a.id}_{b.id}_{bandwidth_bps:.0f}", a.id, b.id, bandwidth_bps)
                )
    return Topology(name, nodes)


def _gaps_s(
    pattern: str,
    count: int,
    interval_s: float,
    train: int,
    car_gap_s: float,
    random: np.random.Generator,
) -> Floats:
    if pattern not in PATTERNS:
        raise InputError(unknown("pattern", pattern, PATTERNS))
    if pattern == "constant":
        return np.full(count, interval_s)
    means_s = np.full(count, interval_s if pattern == "poisson" else car_gap_s)
    starts = np.cumsum([0, *random.integers(1, train + 1, count)])
    means_s[starts[starts < count]] = interval_s
    return random.exponential(means_s)


def generate_traffic(
    topology: Topology,
    pattern: str,
    count: int,
    *,
    interval_s: float,
    sizes: tuple[int, int],
    train: int = 10,
    car_gap_s: float = 0.001,
    seed: int = 0,
) -> Trace:
    """Between random hosts. A train has up to ``train`` cars."""
    hosts = [leaf.id for leaf in topology.leaves() if not isinstance(leaf, Switch)]
    if len(hosts) < 2 or not 1 <= sizes[0] <= sizes[1]:
        raise InputError("traffic needs two hosts, and a least size that is not above the greatest")
    if count > MAX_ARRIVALS:
        raise LimitError(f"the limit is {MAX_ARRIVALS:,} arrivals")
    random = np.random.default_rng(seed)
    times_s = (
        np.cumsum(_gaps_s(pattern, count, interval_s, train, car_gap_s, random)).round(9).tolist()
    )
    source = random.integers(0, len(hosts), count)
    destination = (source + random.integers(1, len(hosts), count)) % len(hosts)
    rows = zip(
        times_s,
        source.tolist(),
        destination.tolist(),
        random.integers(sizes[0], sizes[1] + 1, count).tolist(),
        strict=True,
    )
    arrivals = [
        Arrival(f"{t}_{hosts[a]}_{hosts[b]}_{size}", t, hosts[a], hosts[b], size)
        for t, a, b, size in rows
    ]
    return Trace(f"{topology.id}-Traffic", arrivals)
