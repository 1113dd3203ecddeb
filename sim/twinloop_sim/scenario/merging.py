"""Laying changes over a scenario's document."""

from typing import Any


def merge(document: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Lay changes over a scenario document, section by section.

    A search treats the number of gateways as a parameter, so it may come under ``config``. It then
    replaces the count and the positions in ``[gateways]``.

    >>> merge({"devices": {"count": 5, "period_s": 60}}, {"devices": {"count": 9}})
    {'devices': {'count': 9, 'period_s': 60}}
    >>> merge({}, {"config": {"gateways": 2}})
    {'config': {}, 'gateways': {'count': 2, 'positions_m': None}}
    """
    changes = dict(changes)
    config = changes.get("config")
    if isinstance(config, dict) and "gateways" in config:
        changes["config"] = {name: value for name, value in config.items() if name != "gateways"}
        changes["gateways"] = {"count": config["gateways"], "positions_m": None}
    for key in ("devices", "gateways"):  # what was listed for the old places goes with them
        section, old = changes.get(key), document.get(key)
        if isinstance(section, dict) and isinstance(old, dict) and "positions_m" in section:
            kept = {
                name: each for name, each in old.items() if name not in ("names", "aliases", "own")
            }
            document = document | {key: kept}
    routing = changes.get("routing")
    if isinstance(routing, dict) and routing.keys() & {"parents", "method"}:  # each ends the other
        changes["routing"] = {"parents": None, "method": None} | routing
    return _overlay(document, changes)


def _overlay(present: Any, change: Any) -> Any:
    """Merge nested dictionaries key by key. Any other value is replaced whole."""
    if not (isinstance(present, dict) and isinstance(change, dict)):
        return change
    return present | {key: _overlay(present.get(key), value) for key, value in change.items()}
