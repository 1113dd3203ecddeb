"""GeNSim's nested topologies and its traffic, in its JSON and its XML."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, TypeVar
from xml.etree import ElementTree

import msgspec
from msgspec import Meta, Struct

from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.files.text import read_text, write_text

# Far deeper than a real network nests, and well within Python's limit on recursion.
MAX_DEPTH = 50
# For each XML element that has children, the field that holds them.
_CHILDREN = {"topology": "nodes", "host": "edges", "switch": "edges", "traffic": "arrivals"}


class Edge(Struct, tag="edge"):
    """A one-way link between two hosts or switches, which it names by their ids."""

    id: str
    source: str
    destination: str
    bandwidth: Annotated[float, Meta(ge=1, le=1e15)]  # bit/s


class Host(Struct, tag="host"):
    """A node that sends and receives messages, with the edges that leave it."""

    id: str
    edges: list[Edge] = []


class Switch(Host, tag="switch"):
    """A node that forwards messages. Generated traffic neither starts nor ends at one."""


class Topology(Struct, tag="topology"):
    """A network of hosts, switches and smaller topologies."""

    id: str
    nodes: "list[Topology | Host | Switch]" = []

    def leaves(self, depth: int = 0) -> Iterator[Host]:
        """Yield every host and switch, however deeply it is nested.

        :param depth: How deep this topology itself lies.
        """
        if depth > MAX_DEPTH:
            raise LimitError(f"topologies are nested more than {MAX_DEPTH} deep")
        for node in self.nodes:
            if isinstance(node, Topology):
                yield from node.leaves(depth + 1)
            else:
                yield node

    def edges(self) -> list[Edge]:
        """The edges of every host and switch."""
        return [edge for leaf in self.leaves() for edge in leaf.edges]

    def outline(self) -> dict[str, Any]:
        """The id, and how many hosts, switches and edges there are."""
        kinds = Counter(type(leaf) for leaf in self.leaves())
        return {
            "id": self.id,
            "hosts": kinds[Host],
            "switches": kinds[Switch],
            "edges": len(self.edges()),
        }

    def check(self) -> None:
        """Raise ``InputError`` if two nodes share an id, or an edge has a wrong end."""
        names = Counter(leaf.id for leaf in self.leaves())
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(f"two nodes are named {repeated[0]!r}")
        for leaf in self.leaves():
            for edge in leaf.edges:
                leads_to_another = edge.destination in names and edge.destination != leaf.id
                if edge.source != leaf.id or not leads_to_another:
                    raise InputError(
                        f"edge {edge.id!r} must lead from {leaf.id!r} to another host or switch"
                    )


class Arrival(Struct, tag="arrival", gc=False):
    """A message that enters the network at its source."""

    id: str
    time: Annotated[float, Meta(ge=0, le=1e10)]  # seconds
    source: str
    destination: str
    size: Annotated[int, Meta(ge=1, le=2**40)]  # bytes


class Trace(Struct, tag="traffic"):
    """The messages that a topology is to carry."""

    id: str
    arrivals: list[Arrival] = []

    def outline(self) -> dict[str, Any]:
        """The id, the number and total size of the arrivals, and the time of the last."""
        return {
            "id": self.id,
            "arrivals": len(self.arrivals),
            "bytes": sum(arrival.size for arrival in self.arrivals),
            "last_s": max((arrival.time for arrival in self.arrivals), default=0.0),
        }


Document = TypeVar("Document", Topology, Trace)


def _from_xml(element: ElementTree.Element) -> dict[str, Any]:
    """Turn an element into the dictionary that its JSON form would give."""
    item: dict[str, Any] = {"type": element.tag, **element.attrib}
    if element.tag in _CHILDREN:
        item[_CHILDREN[element.tag]] = list(map(_from_xml, element))
    return item


def _to_xml(item: dict[str, Any]) -> ElementTree.Element:
    tag = item["type"]
    attributes = {
        name: str(value)
        for name, value in item.items()
        if name != "type" and not isinstance(value, list)
    }
    element = ElementTree.Element(tag, attributes)
    if tag in _CHILDREN:
        element.extend([_to_xml(child) for child in item[_CHILDREN[tag]]])
    return element


def _parse(text: str) -> Any:
    """Parse XML or JSON into plain dictionaries and lists."""
    if not text:
        raise InputError("the file is empty")
    if not text.startswith("<"):
        return json.loads(text)
    if "<!DOCTYPE" in text:  # its entities could unpack to any size
        raise InputError("a DOCTYPE is not allowed")
    without_declaration = re.sub(r"^<\?xml.*?\?>", "", text)
    return _from_xml(ElementTree.fromstring(without_declaration))


def read_gensim(path: Path, kind: type[Document]) -> Document:
    """Read and check a ``Topology`` or a ``Trace``. The content tells XML from JSON."""
    text = read_text(path).strip()
    try:
        document = msgspec.convert(_parse(text), kind, strict=False)
        if isinstance(document, Topology):
            document.check()
    except RecursionError as error:
        raise LimitError(f"{path}: nested too deeply") from error
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{path}: {error}") from error
    return document


def _with_integer_bandwidths(item: Any) -> Any:
    """Make every whole bandwidth an integer, because GeNSim writes it without a decimal point."""
    if isinstance(item, list):
        return list(map(_with_integer_bandwidths, item))
    if not isinstance(item, dict):
        return item
    converted = {name: _with_integer_bandwidths(value) for name, value in item.items()}
    if "bandwidth" in item and item["bandwidth"] % 1 == 0:
        converted["bandwidth"] = int(item["bandwidth"])
    return converted


def write_gensim(path: Path, document: Topology | Trace) -> None:
    """Write a topology or a trace: as XML if the name ends in ``.xml``, and else as JSON."""
    data = _with_integer_bandwidths(msgspec.to_builtins(document))
    if path.suffix.lower() == ".xml":
        root = _to_xml(data)
        ElementTree.indent(root)
        text = ElementTree.tostring(root, "unicode")
    else:
        text = msgspec.json.format(msgspec.json.encode(data)).decode()
    write_text(path, text + "\n")
