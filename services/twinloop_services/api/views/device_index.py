"""One light row for each device of a fleet, from which the device list is searched and sorted."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median
from weakref import WeakKeyDictionary

import msgspec
from msgspec import Struct

from twinloop_services.api.views.devices import scenario_in_brief
from twinloop_services.controller.candidates import goals_of
from twinloop_sim.kpis import Goal
from twinloop_streams.device_stage.history import mean_window_s
from twinloop_streams.device_stage.state import Profile
from twinloop_streams.fleet_stage.stage import LEAST_SILENCE_S, SILENT_AFTER_WINDOWS
from twinloop_streams.learners.forecast import Forecast
from twinloop_streams.learners.signal import Signal
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.notices import relay_notices
from twinloop_streams.twin.obstacles import obstacle_of

_SCAN_ROWS = 5_000  # stored states that are in memory at once
# An index is used for this many times as long as it took to build. That bounds the share of a core
# that an open page takes, and leaves a small fleet's list as good as live.
_LIFE_PER_BUILD = 20
_LOW_BATTERY_PCT = 15.0  # a judgement: early enough to plan a visit


class _Stored(Struct, gc=False):
    """The fields of a ``DeviceState`` that a row needs. Decoding skips the others."""

    device: str
    name: str | None = None
    last_seen: float = 0.0
    profile: Profile = msgspec.field(default_factory=Profile)
    flags: list[str] = []
    rssi: Signal = msgspec.field(default_factory=Signal)
    delivery_pct: Forecast = msgspec.field(default_factory=Forecast)
    battery_pct: float | None = None
    history: bytes = b""


class Row(Struct, gc=False):
    """A device in the list."""

    id: str
    name: str | None
    delivery_pct: float | None
    rssi_dbm: float | None
    battery_pct: float | None
    last_seen: float
    window_s: float  # how long its windows take, or 0 if that is not known yet
    flags: tuple[str, ...]


@dataclass(frozen=True)
class DeviceIndex:
    """A fleet's rows at one moment."""

    rows: list[Row]
    flags: Counter[str]  # how many devices have each
    built: float  # by the monotonic clock, as is ``expires``
    expires: float
    orders: dict[tuple[str, bool], list[Row]] = field(default_factory=dict)  # as they are asked for


_decode = msgspec.json.Decoder(_Stored).decode
_indexes: WeakKeyDictionary[Log, dict[str, DeviceIndex]] = WeakKeyDictionary()
_building = threading.Lock()


def _stored_states(log: Log, fleet: str) -> Iterator[_Stored]:
    after = ""
    while page := log.scan(DEVICE_STATE, f"{fleet}/", after, _SCAN_ROWS):
        yield from (_decode(value) for _, value in page)
        after, _ = page[-1]


def _row_of(state: _Stored, definition: FleetDefinition, goal: Goal) -> Row:
    delivery_pct = state.delivery_pct.predict()
    flags = state.flags
    if delivery_pct is not None and not goal.is_met(delivery_pct):
        flags.insert(0, "below_goal")
    if state.battery_pct is not None and state.battery_pct < _LOW_BATTERY_PCT:
        flags.append("low_battery")
    if state.profile.is_counter_stuck:
        flags.append("counter_stuck")
    if obstacle_of(state.profile, definition.abilities) not in (None, "no_command"):
        flags.append("not_steerable")
    return Row(
        id=state.device,
        name=state.name,
        delivery_pct=delivery_pct,
        rssi_dbm=state.rssi.predict(),
        battery_pct=state.battery_pct,
        last_seen=state.last_seen,
        window_s=mean_window_s(state.history),
        flags=tuple(flags),
    )


def _flag_silent(rows: list[Row]) -> None:
    """Flag the devices that have missed several windows, counted up to the fleet's last report."""
    usual_s = median([row.window_s for row in rows if row.window_s] or [0.0])
    if not usual_s:
        return
    newest = max(row.last_seen for row in rows)
    for row in rows:
        patience_s = max(SILENT_AFTER_WINDOWS * max(row.window_s, usual_s), LEAST_SILENCE_S)
        if newest - row.last_seen > patience_s:
            row.flags = ("silent", *row.flags)


def _flag_relays(rows: list[Row], log: Log, definition: FleetDefinition) -> None:
    codes = {notice.device: notice.code for notice in relay_notices(load_twin(log, definition))}
    for row in rows:
        if row.id in codes:
            row.flags = (codes[row.id], *row.flags)


def _build(log: Log, definition: FleetDefinition) -> DeviceIndex:
    started = time.monotonic()
    scenario = scenario_in_brief(log, definition)
    goal = next(goal for goal in goals_of(scenario) if goal.kpi == "delivery_pct")
    rows = []
    may_relay = scenario.routing is not None
    for state in _stored_states(log, definition.name):
        rows.append(_row_of(state, definition, goal))
        may_relay = may_relay or state.profile.parent is not None
    _flag_silent(rows)
    if may_relay:
        _flag_relays(rows, log, definition)
    flags = Counter(flag for row in rows for flag in row.flags)
    built = time.monotonic()
    return DeviceIndex(rows, flags, built, built + _LIFE_PER_BUILD * (built - started))


def index_of(log: Log, definition: FleetDefinition) -> DeviceIndex:
    """A fleet's index, which is built anew once it has expired."""
    index = _indexes.get(log, {}).get(definition.name)
    if index and time.monotonic() < index.expires:
        return index
    with _building:
        indexes = _indexes.setdefault(log, {})
        if indexes.get(definition.name) is index:  # or else another request has just built it
            indexes[definition.name] = _build(log, definition)
        return indexes[definition.name]
