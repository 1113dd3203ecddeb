"""The testbed's node list, and the scenario that it makes."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import read_document
from twinloop_streams.twin.fleet_network import natural_order

_UNUSABLE = ("dead", "suspected", "absent")


@dataclass(frozen=True)
class Node:
    name: str
    site: str
    position_m: list[float]


def _node(item: Any) -> Node | None:
    """Coordinates are strings, and blank for a node that has none."""
    try:
        name, site, *_ = item["network_address"].lower().split(".")
        position_m = [float(item[axis]) for axis in "xyz"]
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    is_usable = str(item.get("state")).lower() not in _UNUSABLE and all(
        map(math.isfinite, position_m)
    )
    return (
        Node(name, site, position_m) if is_usable and re.fullmatch(r"[\w-]+", name + site) else None
    )


def read_nodes(path: Path, site: str | None) -> list[Node]:
    """From ``iotlab-experiment get -n`` or ``iotlab-status --nodes``."""
    items = read_document(path).get("items")
    nodes = [node for item in items if (node := _node(item))] if isinstance(items, list) else []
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
    """``ranges`` is as the testbed writes them: ``1-20+31``."""
    if not re.fullmatch(r"\d+(-\d+)?(\+\d+(-\d+)?)*", ranges):
        raise InputError(f"{ranges!r} is not a list of numbers like 1-20+31")
    number = name.rpartition("-")[2]
    bounds = (part.split("-") for part in ranges.split("+"))
    return number.isdecimal() and any(
        int(ends[0]) <= int(number) <= int(ends[-1]) for ends in bounds
    )


def scenario_text(nodes: list[Node], gateway: str | None, numbers: str | None) -> str:
    """The M3 nodes. Unless one is named, the gateway is the one nearest to their middle."""
    chosen = [
        n for n in nodes if n.name.startswith("m3-") and (not numbers or _is_among(n.name, numbers))
    ]
    if len(chosen) < 2:
        raise InputError("at least two M3 nodes are needed")
    middle_m = [
        sum(axis) / len(chosen) for axis in zip(*(node.position_m for node in chosen), strict=True)
    ]
    by_name = {node.name: node for node in nodes}
    if gateway is not None and gateway not in by_name:
        raise InputError(f"there is no working node {gateway!r} at this site")
    sink = (
        by_name[gateway]
        if gateway
        else min(chosen, key=lambda node: math.dist(node.position_m, middle_m))
    )
    rows = "".join(
        f"    {node.position_m},  # {node.name}\n" for node in chosen if node is not sink
    )
    return f"""\
# M3 nodes of FIT IoT-LAB's {sink.site} site. Set the traffic to that of your firmware.
technology = "802.15.4"

[devices]
period_s = 10
payload_bytes = 50
hardware = "iotlab-m3"
positions_m = [
{rows}]

[gateways]
positions_m = [{sink.position_m}]  # {sink.name}

[propagation]
environment = "indoor"

[goals]
delivery_pct = ">90"
"""
