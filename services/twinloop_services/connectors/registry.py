"""The connectors that a fleet's ``[server]`` section can name."""

from collections.abc import Mapping
from typing import Any

from twinloop_services.connectors.chirpstack.connector import ChirpStack
from twinloop_services.connectors.protocol import Event, ServerConnector, ServerSettings
from twinloop_services.connectors.things_stack.connector import ThingsStack
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import validate

_kinds: dict[str, type[ServerConnector]] = {each.kind: each for each in (ChirpStack, ThingsStack)}


def register(connector: type[ServerConnector]) -> None:
    """Let fleets name one more kind of server, in this process."""
    registered = _kinds.setdefault(connector.kind, connector)
    if registered is not connector:
        raise InputError(f"there is already a connector {connector.kind!r}")


def kinds() -> dict[str, type[ServerConnector]]:
    """Every registered connector, by its kind."""
    return dict(_kinds)


def read_server_settings(section: Any) -> Any:
    """Check a ``[server]`` section against the settings of the kind that it names."""
    if not isinstance(section, Mapping):
        return section
    kind = str(section.get("kind", ""))
    if kind not in _kinds:
        raise InputError(unknown("kind", kind, _kinds))
    return validate(_kinds[kind].settings_type, section, kind)


def connector_for(fleet: str, settings: ServerSettings) -> ServerConnector:
    """The connector of a fleet that is behind a server."""
    return _kinds[settings.kind](fleet, settings)


def connector_of_event(event: Event) -> type[ServerConnector] | None:
    """The connector whose server wrote this event, if any did."""
    for connector in _kinds.values():
        if connector.recognises(event):
            return connector
    return None
