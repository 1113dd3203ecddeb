"""Reads devices' own messages through a mapping, and writes commands in their own shape."""

import copy
import json
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from twinloop_services.connectors.decoding import EVENTS, decode_json
from twinloop_services.connectors.mapped.settings import DEVICE, Mapping, Source
from twinloop_services.connectors.native.messages import check_counts
from twinloop_services.connectors.protocol import Connector, Outgoing, Publish
from twinloop_sim.errors import InputError
from twinloop_sim.files.times import parse_time
from twinloop_streams.messages.device import Abilities, Report, Telemetry
from twinloop_streams.messages.names import check_name

_COUNTS = ("seq", "sent", "delivered", "transmissions", "hop_sent", "hop_acked")


def _at(message: Any, path: str) -> Any:
    """The value at a path, or None. A key that has dots of its own is found too.

    >>> _at({"radios": [{"ok": 7}]}, "radios.0.ok"), _at({"a.b": 1}, "a.b"), _at({}, "a.b")
    (7, 1, None)
    """
    if isinstance(message, dict) and path in message:
        return message[path]
    step, _, rest = path.replace("[", ".").replace("]", "").partition(".")
    if isinstance(message, list):
        inner = message[int(step)] if step.isdecimal() and int(step) < len(message) else None
    else:
        inner = message.get(step) if isinstance(message, dict) else None
    return _at(inner, rest) if rest else inner


def _read(message: Any, name: str, source: Source) -> Any:
    """None if any part is missing. A lone list is of samples, and each is scaled."""
    values = [_at(message, path) for path in source.field]
    if None in values:
        return None
    try:
        if name == "time" and isinstance(values[0], str) and ":" in values[0]:
            return parse_time(values[0])
        if name == "latency_ms" and isinstance(values[0], list):
            return [float(each) * source.scale + source.offset for each in values[0]]
        value = sum(map(float, values)) * source.scale + source.offset
        return round(value) if name in _COUNTS or value.is_integer() else value
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: {' + '.join(source.field)} is {values!r:.60}") from error


def _put(message: dict[str, Any], path: str, value: Any) -> None:
    *steps, last = path.split(".")
    for step in steps:
        message = message.setdefault(step, {})
    message[last] = value


class Mapped(Connector):
    """Its devices know no versions and no trials, so the controller watches their values."""

    def __init__(self, fleet: str, mapping: Mapping) -> None:
        self.fleet = fleet
        self._mapping = mapping
        self._sources = {name: each for name, each in mapping if isinstance(each, Source)}
        pattern = re.escape(mapping.topic).replace(r"\+", "[^/]*")
        self._topic = re.compile(pattern.replace(re.escape(DEVICE), "(?P<device>[^/]+)"))
        self.abilities = Abilities(needs="command")
        if mapping.command:
            settable: Any = dict.fromkeys(mapping.command.config)
            self.abilities = Abilities(
                settable=settable, goes_back_by_itself=False, confirms_by="values"
            )

    @property
    def filters(self) -> list[str]:
        levels = self._mapping.topic.split("/")
        return ["/".join("+" if DEVICE in level else level for level in levels)]

    def matches(self, topic: str) -> bool:
        """Whether its devices publish on this topic."""
        return self._topic.fullmatch(topic) is not None

    def _fields(self, message: dict[str, Any]) -> dict[str, Any]:
        def read_all(sources: dict[str, Source]) -> dict[str, Any]:
            values = {name: _read(message, name, source) for name, source in sources.items()}
            return {name: value for name, value in values.items() if value is not None}

        fields = read_all(self._sources)
        for name in ("state_s", "config"):
            if table := read_all(getattr(self._mapping, name)):
                fields[name] = table
        for name in ("parent", "address"):
            if (path := getattr(self._mapping, name)) and (node := _at(message, path)) is not None:
                fields[name] = node
        if not fields:
            raise InputError(
                f"the message has none of the mapping's paths, only {', '.join(message)[:200]}"
            )
        return fields

    def decode(self, topic: str, payload: bytes, received: float) -> Telemetry | None:
        if (found := self._topic.fullmatch(topic)) is None:
            return None  # a filter cannot ask for part of a level
        mapping, message = self._mapping, decode_json(EVENTS, payload)
        device = _at(message, mapping.device) if mapping.device else found["device"]
        if not isinstance(device, str | int):
            raise InputError(f"the message has no device's name at {mapping.device}")
        boot = _at(message, mapping.boot) if mapping.boot else None
        fields = self._fields(message) | {"boot": "" if boot is None else str(boot)[:64]}
        is_unnumbered = boot is None or "seq" not in fields
        try:
            report = msgspec.convert({"seq": 0} | fields, Report, strict=False)
        except msgspec.ValidationError as error:
            raise InputError(str(error)) from error
        name = check_name("device", str(device))
        return Telemetry(
            self.fleet, name, received, check_counts(report), is_unnumbered=is_unnumbered
        )

    def send(self, commands: Sequence[Outgoing], publish: Publish) -> None:
        shape = self._mapping.command
        if shape is None:
            raise InputError(f"the mapping of fleet {self.fleet} has no command")
        publications = []
        for each in commands:
            message = copy.deepcopy(shape.constant)
            for name, value in each.command.config.items():
                source = shape.config[name]
                theirs = round((value - source.offset) / source.scale, 9)
                _put(message, source.field[0], value if isinstance(value, bool) else _whole(theirs))
            topic = shape.topic.replace(DEVICE, check_name("device", each.device))
            publications.append((topic, json.dumps(message).encode()))
        publish(publications)


def _whole(number: float) -> float:
    return int(number) if number.is_integer() else number
