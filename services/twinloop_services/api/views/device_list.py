"""The device list: searched, sorted and paged."""

import re
import time
from collections.abc import Callable
from operator import attrgetter
from typing import Any, Literal

import msgspec
from pydantic import BaseModel, Field

from twinloop_services.api.views.device_index import DeviceIndex, Row, index_of
from twinloop_services.api.views.shape import View
from twinloop_streams.limits import MAX_NAME_CHARACTERS
from twinloop_streams.log.protocol import Log
from twinloop_streams.twin.calibration import FleetDefinition

MAX_PAGE = 1_000  # devices; trades the number of requests against the size of each answer
_NUMBER = re.compile(r"\d+")


class Selection(BaseModel):
    """Which devices to list, and in what order."""

    search: str = Field("", max_length=MAX_NAME_CHARACTERS, description="part of an id or a name")
    flag: str = Field("", max_length=64, description="only the devices with this flag")
    sort: Literal["worst", "name", "rssi_dbm", "battery_pct", "last_seen"] = "worst"
    reverse: bool = False
    offset: int = Field(0, ge=0)
    limit: int = Field(25, ge=1, le=MAX_PAGE)


def _health(row: Row) -> float | None:
    """A device's delivery. A silent device ranks below any, and a silent relay lower still."""
    if "silent" not in row.flags:
        return row.delivery_pct
    return -2.0 if "relay_failing" in row.flags else -1.0


def _padded_name(row: Row) -> str:
    """A key that puts node-2 before node-10. One string sorts far quicker than a list of parts."""
    return _NUMBER.sub(lambda number: number[0].zfill(20), (row.name or row.id).casefold())


_KEYS: dict[str, Callable[[Row], Any]] = {"worst": _health, "name": _padded_name}


def _in_order(index: DeviceIndex, sort: str, reverse: bool) -> list[Row]:
    """The rows from the lowest value up, or down. Those without a value come last either way."""
    if (sort, reverse) not in index.orders:
        key = _KEYS.get(sort) or attrgetter(sort)
        unknown = [] if sort == "name" else [row for row in index.rows if key(row) is None]
        known = [row for row in index.rows if key(row) is not None] if unknown else index.rows
        index.orders[sort, reverse] = sorted(known, key=key, reverse=reverse) + unknown
    return index.orders[sort, reverse]


def device_list_view(log: Log, definition: FleetDefinition, selection: Selection) -> View:
    """One page of the devices that match, with how many match and how many have each flag."""
    index = index_of(log, definition)
    rows = _in_order(index, selection.sort, selection.reverse)
    if selection.flag:
        rows = [row for row in rows if selection.flag in row.flags]
    if text := selection.search.strip().casefold():
        rows = [
            row for row in rows if text in row.id.casefold() or text in (row.name or "").casefold()
        ]
    return {
        "devices": msgspec.to_builtins(rows[selection.offset : selection.offset + selection.limit]),
        "matching": len(rows),
        "total": len(index.rows),
        "flags": dict(index.flags.most_common()),
        "age_s": round(time.monotonic() - index.built, 1),
    }
