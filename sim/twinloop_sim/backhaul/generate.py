"""Synthetic topologies and traffic (the thesis's section 5.2)."""

from collections.abc import Iterable, Sequence
from copy import deepcopy
from itertools import combinations, product

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.backhaul.gensim import Arrival, Edge, Host, Switch, Topology, Trace
from twinloop_sim.errors import InputError, LimitError, unknown

# These two keep a generated file within the size that can be read back.
MAX_PAIRS = 200_000
MAX_ARRIVALS = 400_000
PATTERNS = ("constant", "poisson", "train")

Node = Topology | Host | Switch


def _copy_as(template: Topology, prefix: str) -> Topology:
    """Copy a topology, with a prefix on every id so that the copies are distinct."""
    copy = deepcopy(template)

    def rename(node: Node) -> None:
        node.id = f"{prefix}_{node.id}"
        if isinstance(node, Topology):
            for child in node.nodes:
                rename(child)

    rename(copy)
    for edge in copy.edges():
        edge.id = f"{prefix}_{edge.id}"
        edge.source = f"{prefix}_{edge.source}"
        edge.destination = f"{prefix}_{edge.destination}"
    return copy


def _leaves(node: Node) -> list[Host]:
    return list(node.leaves()) if isinstance(node, Topology) else [node]


def _add_edge(source: Host, destination: Host, bandwidth_bps: float) -> None:
    name = f"{source.id}_{destination.id}_{bandwidth_bps:.0f}"
    source.edges.append(Edge(name, source.id, destination.id, bandwidth_bps))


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
    """Make a topology of ``count`` hosts, or of ``count`` copies of another topology.

    :param shape: ``mesh`` joins every two nodes, and ``star`` joins each to a central switch.
    :param name: The topology's id, and the prefix of every id within it.
    :param connectedness: The chance of a two-way link, for each pair of leaves of two joined nodes.
    :param of: The topology to copy in the place of each host.

    >>> generate_topology("star", 3, name="lab", connectedness=1, bandwidth_bps=1e6).outline()
    {'id': 'lab', 'hosts': 3, 'switches': 1, 'edges': 6}
    """
    if shape not in ("mesh", "star"):
        raise InputError(unknown("shape", shape, ("mesh", "star")))
    leaf_count = count * (len(_leaves(of)) if of else 1)
    pair_count = leaf_count**2 // 2 if shape == "mesh" else leaf_count
    if pair_count > MAX_PAIRS:
        raise LimitError(f"that is more than {MAX_PAIRS:,} pairs of nodes")

    node_names = [f"{name}_{number}" for number in range(count)]
    nodes: list[Node] = [_copy_as(of, each) if of else Host(each) for each in node_names]
    joined: Iterable[Sequence[Node]]
    if shape == "mesh":
        joined = combinations(nodes, 2)
    else:
        centre = Switch(f"{name}_centre")
        joined = [(centre, node) for node in nodes]
        nodes = [centre, *nodes]

    random = np.random.default_rng(seed)
    for first, second in joined:
        for one, other in product(_leaves(first), _leaves(second)):
            if random.random() < connectedness:
                _add_edge(one, other, bandwidth_bps)
                _add_edge(other, one, bandwidth_bps)
    return Topology(name, nodes)


def _gaps_s(
    pattern: str,
    count: int,
    interval_s: float,
    train: int,
    car_gap_s: float,
    random: np.random.Generator,
) -> Floats:
    """Draw the time before each message. Poisson traffic is trains with no shorter gap within."""
    if pattern not in PATTERNS:
        raise InputError(unknown("pattern", pattern, PATTERNS))
    if pattern == "constant":
        return np.full(count, interval_s)
    means_s = np.full(count, interval_s if pattern == "poisson" else car_gap_s)
    train_lengths = random.integers(1, train + 1, count)
    first_cars = np.cumsum([0, *train_lengths])
    means_s[first_cars[first_cars < count]] = interval_s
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
    """Make ``count`` messages, each between two different hosts chosen at random.

    :param pattern: ``constant`` for equal gaps, ``poisson`` for exponential ones, or ``train``
        for bursts. A burst is called a train, and its messages are its cars.
    :param interval_s: The mean gap between messages, or between trains.
    :param sizes: The least and the greatest size of a message, in bytes.
    :param train: The most cars in a train.
    :param car_gap_s: The mean gap between the cars of a train.
    """
    hosts = [leaf.id for leaf in topology.leaves() if not isinstance(leaf, Switch)]
    least_bytes, most_bytes = sizes
    if len(hosts) < 2 or not 1 <= least_bytes <= most_bytes:
        raise InputError("traffic needs two hosts, and a least size that is not above the greatest")
    if count > MAX_ARRIVALS:
        raise LimitError(f"the limit is {MAX_ARRIVALS:,} arrivals")

    random = np.random.default_rng(seed)
    times_s = np.cumsum(_gaps_s(pattern, count, interval_s, train, car_gap_s, random)).round(9)
    senders = random.integers(0, len(hosts), count)
    receivers = (senders + random.integers(1, len(hosts), count)) % len(hosts)
    sizes_bytes = random.integers(least_bytes, most_bytes + 1, count)

    arrivals = []
    for time_s, sender, receiver, size in zip(
        times_s.tolist(), senders.tolist(), receivers.tolist(), sizes_bytes.tolist(), strict=True
    ):
        source = hosts[sender]
        destination = hosts[receiver]
        name = f"{time_s}_{source}_{destination}_{size}"
        arrivals.append(Arrival(name, time_s, source, destination, size))
    return Trace(f"{topology.id}-Traffic", arrivals)
