"""The entries of a recording, however the file holds and wraps them."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

import msgspec

from twinloop_services.connectors.decoding import decode_leniently
from twinloop_services.connectors.iotlab.links import parse_aggregated
from twinloop_services.connectors.lorawan.exports import is_table_of_uplinks, uplinks_in
from twinloop_sim.errors import InputError
from twinloop_sim.files.tables import parse_table, read_table
from twinloop_sim.files.text import read_lines, read_text

_ANY = msgspec.json.Decoder()
_BETWEEN_DOCUMENTS = re.compile(r"[\s,]*")
_OPENING_LINES = 20


def _documents(path: Path) -> list[Any] | None:
    """The items of a file of JSON documents that take several lines, or None if it is not one."""
    text, decoder, items, place = read_text(path), json.JSONDecoder(), [], 0
    try:
        while (place := _skip(text, place)) < len(text):
            document, place = decoder.raw_decode(text, place)
            if isinstance(document, dict) and isinstance(document.get("result"), list):
                document = document["result"]
            items += document if isinstance(document, list) else [document]
    except (ValueError, RecursionError):
        return None
    return items


def _skip(text: str, place: int) -> int:
    found = _BETWEEN_DOCUMENTS.match(text, place)
    return found.end() if found else place


def _opens_table_of_uplinks(path: Path, lines: list[str]) -> bool:
    if any(line.startswith("{") or " {" in line or parse_aggregated(line) for line in lines[:1]):
        return False
    try:
        return is_table_of_uplinks(parse_table(path, lines))
    except InputError:
        return False


def entries_of(path: Path) -> Iterator[tuple[str, Any]]:
    """Each entry after its place in words: a line's text, an item of JSON, or a table's uplink."""
    lines = read_lines(path)
    opening = list(islice(lines, _OPENING_LINES))
    if not opening:
        return
    _, first = opening[0]
    is_long_document = first.startswith("[") or (first.startswith("{") and not first.endswith("}"))
    items = _documents(path) if is_long_document else None
    if items is None and _opens_table_of_uplinks(path, [text for _, text in opening]):
        items = list(uplinks_in(read_table(path)))
    if items is not None:
        yield from ((f"item {number}", item) for number, item in enumerate(items, start=1))
    else:
        yield from ((f"line {number}", text) for number, text in chain(opening, lines))


def _parse(line: str) -> Any:
    """Parse a line: a JSON object, after its topic if ``mosquitto_sub -v`` wrote it."""
    topic, brace, rest = line.partition("{")
    try:
        body = decode_leniently(_ANY, (brace + rest).encode(errors="replace"))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"not JSON ({error})" if brace else "not a JSON object") from error
    return {"topic": topic.strip(), "payload": body} if "/" in topic else body


def unwrapped(entry: Any) -> tuple[dict[str, Any], dict[str, Any] | None]:
    """An entry's record, and the message in it; None for a console's event that holds none."""
    record = _parse(entry) if isinstance(entry, str) else entry
    if not isinstance(record, dict):
        raise InputError("not a JSON object")
    if "identifiers" in record and "name" in record:  # from the console of The Things Stack
        body = record.get("data") if record["name"] == "as.up.data.forward" else None
        return record, body if isinstance(body, dict) else None
    is_logged = "description" in record and "body" in record  # from ChirpStack's page of events
    body = record.get("payload" if "topic" in record else "body" if is_logged else "result", record)
    if isinstance(body, str):
        body = _parse(body)
    if not isinstance(body, dict):
        raise InputError("the payload is not a JSON object")
    return record, body
