"""The testbed's node list, and the scenario that it makes."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import read_document
from twinloop_streams.twin.fleet_network import natural_order

_UNUSABLE_STATES = ("dead", "suspected", "absent")  # as the testbed's node list names them
# The hardware profile, period_s and payload_bytes for each. RIOT's shell takes no long payload.
_FIRMWARES = {"agent": ("iotlab-m3", 10, 50), "riot": ("iotlab-m3-riot", 1, 20)}


@dataclass(frozen=True)
class Node:
    """A working node of the testbed, such as ``m3-1`` at ``grenoble``."""

    name: str
    site: str
    position_m: list[float]


def _node(item: Any) -> Node | None:
    """Read an entry of the node list, or give None if it is no working node with a position.

    Coordinates are strings, and blank for a node that has none.
    """
    try:
        name, site, *_ = item["network_address"].lower().split(".")
        position_m = [float(item[axis]) for axis in "xyz"]
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    is_working = str(item.get("state")).lower() not in _UNUSABLE_STATES
    has_position = all(map(math.isfinite, position_m))
    has_plain_name = re.fullmatch(r"[\w-]+", name + site) is not None
    if is_working and has_position and has_plain_name:
        return Node(name, site, position_m)
    return None


def read_nodes(path: Path, site: str | None) -> list[Node]:
    """The working nodes of one site, in order of name.

    :param path: the output of ``iotlab-experiment get -n`` or ``iotlab-status --nodes``
    :param site: it may be None if the list has only one
    """
    items = read_document(path).get("items")
    if not isinstance(items, list):
        items = []
    nodes = [node for node in map(_node, items) if node]
    if not nodes:
        raise InputError(f"{path}: holds no working node with a position")
    sites = sorted({node.site for node in nodes})
    if site is None and len(sites) > 1:
        raise InputError(f"{path}: has several sites; give --site, one of {', '.join(sites)}")
    if site is not None and site.lower() not in sites:
        raise InputError(f"{path}: {unknown('site', site, sites)}")
    chosen = [node for node in nodes if site is None or node.site == site.lower()]
    return sorted(chosen, key=lambda node: natural_order(node.name))


def _is_among(name: str, ranges: str) -> bool:
    """Whether a node's number is in a list of ranges, written as the testbed does.

    >>> _is_among("m3-31", "1-20+31"), _is_among("m3-21", "1-20+31")
    (True, False)
    """
    if not re.fullmatch(r"\d+(-\d+)?(\+\d+(-\d+)?)*", ranges):
        raise InputError(f"{ranges!r} is not a list of numbers like 1-20+31")
    _, _, number = name.rpartition("-")
    if not number.isdecimal():
        return False
    bounds = (part.split("-") for part in ranges.split("+"))
    return any(int(ends[0]) <= int(number) <= int(ends[-1]) for ends in bounds)


def _m3_nodes(nodes: list[Node], numbers: str | None) -> list[Node]:
    chosen = [node for node in nodes if node.name.startswith("m3-")]
    if numbers:
        chosen = [node for node in chosen if _is_among(node.name, numbers)]
    if len(chosen) < 2:
        raise InputError("at least two M3 nodes are needed")
    return chosen


def _most_central(nodes: list[Node]) -> Node:
    axes = zip(*(node.position_m for node in nodes), strict=True)
    middle_m = [sum(axis) / len(nodes) for axis in axes]
    return min(nodes, key=lambda node: math.dist(node.position_m, middle_m))


def choose_nodes(
    nodes: list[Node], gateway: str | None, numbers: str | None
) -> tuple[Node, list[Node]]:
    """The sink, and the M3 nodes that send to it.

    :param gateway: the name of the sink. By default it is the node nearest to the devices' middle.
    :param numbers: which M3 nodes to take, such as ``1-20+31``. By default it takes them all.
    """
    chosen = _m3_nodes(nodes, numbers)
    by_name = {node.name: node for node in nodes}
    if gateway is not None and gateway not in by_name:
        raise InputError(f"there is no working node {gateway!r} at this site")
    sink = by_name[gateway] if gateway else _most_central(chosen)
    return sink, [node for node in chosen if node is not sink]


def scenario_text(sink: Node, devices: list[Node], firmware: str) -> str:
    """A scenario of these nodes, as TOML."""
    if firmware not in _FIRMWARES:
        raise InputError(unknown("firmware", firmware, _FIRMWARES))
    hardware, period_s, payload_bytes = _FIRMWARES[firmware]
    rows = "".join(f"    {node.position_m},  # {node.name}\n" for node in devices)
    return f"""\
# M3 nodes of FIT IoT-LAB's {sink.site} site. Set the traffic to that of your firmware.
technology = "802.15.4"

[devices]
period_s = {period_s}
payload_bytes = {payload_bytes}
hardware = "{hardware}"
positions_m = [
{rows}]

[gateways]
positions_m = [{sink.position_m}]  # {sink.name}

[propagation]
environment = "indoor"

[goals]
delivery_pct = ">90"
"""
