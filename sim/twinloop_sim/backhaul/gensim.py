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

MAX_DEPTH = 50
_CHILDREN = {"topology": "nodes", "host": "edges", "switch": "edges", "traffic": "arrivals"}


class Edge(Struct, tag="edge"):
    id: str
    source: str
    destination: str
    bandwidth: Annotated[float, Meta(ge=1, le=1e15)]  # bit/s


class Host(Struct, tag="host"):
    id: str
    edges: list[Edge] = []


class Switch(Host, tag="switch"):
    pass


class Topology(Struct, tag="topology"):
    id: str
    nodes: "list[Topology | Host | Switch]" = []

    def leaves(self, depth: int = 0) -> Iterator[Host]:
        if depth > MAX_DEPTH:
            raise LimitError(f"topologies are nested more than {MAX_DEPTH} deep")
        for node in self.nodes:
            yield from node.leaves(depth + 1) if isinstance(node, Topology) else [node]

    def edges(self) -> list[Edge]:
        return [edge for leaf in self.leaves() for edge in leaf.edges]

    def outline(self) -> dict[str, Any]:
        kinds = Counter(type(leaf) for leaf in self.leaves())
        return {
            "id": self.id,
            "hosts": kinds[Host],
            "switches": kinds[Switch],
            "edges": len(self.edges()),
        }

    def check(self) -> None:
        names = Counter(leaf.id for leaf in self.leaves())
        if repeated := [name for name, count in names.items() if count > 1]:
            raise InputError(f"two nodes are named {repeated[0]!r}")
        for leaf in self.leaves():
            for edge in leaf.edges:
                if (
                    edge.source != leaf.id
                    or edge.destination not in names
                    or edge.destination == leaf.id
                ):
                    raise InputError(
                        f"edge {edge.id!r} must lead from {leaf.id!r} to another host or switch"
                    )


class Arrival(Struct, tag="arrival", gc=False):
    id: str
    time: Annotated[float, Meta(ge=0, le=1e10)]  # seconds
    source: str
    destination: str
    size: Annotated[int, Meta(ge=1, le=2**40)]  # bytes


class Trace(Struct, tag="traffic"):
    id: str
    arrivals: list[Arrival] = []

    def outline(self) -> dict[str, Any]:
        return {
            "id": self.id,
            "arrivals": len(self.arrivals),
            "bytes": sum(arrival.size for arrival in self.arrivals),
            "last_s": max((arrival.time for arrival in self.arrivals), default=0.0),
        }


Document = TypeVar("Document", Topology, Trace)


def _from_xml(element: ElementTree.Element) -> dict[str, Any]:
    children = (
        {_CHILDREN[element.tag]: [*map(_from_xml, element)]} if element.tag in _CHILDREN else {}
    )
    return {"type": element.tag, **element.attrib, **children}


def _to_xml(item: dict[str, Any]) -> ElementTree.Element:
    scalars = {
        name: str(value)
        for name, value in item.items()
        if name != "type" and not isinstance(value, list)
    }
    element = ElementTree.Element(item["type"], scalars)
    element.extend([_to_xml(child) for child in item.get(_CHILDREN.get(item["type"], ""), [])])
    return element


def read_gensim(path: Path, kind: type[Document]) -> Document:
    text = read_text(path).strip()
    try:
        if not text:
            raise InputError("the file is empty")
        if text.startswith("<"):
            if "<!DOCTYPE" in text:  # its entities could unpack to any size
                raise InputError("a DOCTYPE is not allowed")
            data = _from_xml(ElementTree.fromstring(re.sub(r"^<\?xml.*?\?>", "", text)))
        else:
            data = json.loads(text)
        document = msgspec.convert(data, kind, strict=False)
        if isinstance(document, Topology):
            document.check()
    except RecursionError as error:
        raise LimitError(f"{path}: nested too deeply") from error
    except (ValueError, ElementTree.ParseError) as error:
        raise InputError(f"{path}: {error}") from error
    return document


def _whole(item: Any) -> Any:
    """GeNSim writes a bandwidth without a decimal point."""
    if isinstance(item, dict):
        return {
            name: int(v) if name == "bandwidth" and v % 1 == 0 else _whole(v)
            for name, v in item.items()
        }
    return [*map(_whole, item)] if isinstance(item, list) else item


def write_gensim(path: Path, document: Topology | Trace) -> None:
    """As XML if the name ends in ``.xml``, and else as JSON."""
    data = _whole(msgspec.to_builtins(document))
    if path.suffix.lower() != ".xml":
        return write_text(path, msgspec.json.format(msgspec.json.encode(data)).decode() + "\n")
    ElementTree.indent(root := _to_xml(data))
    return write_text(path, ElementTree.tostring(root, "unicode") + "\n")
