"""The fleet stage's memory: loading state, applying a batch, and what must then be saved."""

import threading
from collections.abc import Callable, Iterable
from weakref import WeakKeyDictionary

from msgspec import structs

from twinloop_streams.fleet_stage.stage import FleetState, catch_up, is_present, usual_window_s
from twinloop_streams.limits import KEPT_WINDOWS
from twinloop_streams.log.catalogue import CALIBRATION, FLEETS, MEMBERS, SUMMARIES, WINDOWS
from twinloop_streams.log.protocol import Log, Record, ring_key
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member, Window
from twinloop_streams.twin.twin import Twin

# From a fleet's name to its saved calibration and members.
Load = Callable[[str], tuple[Calibration | None, Iterable[Member]]]

_sampled_twins: WeakKeyDictionary[Log, dict[str, Twin]] = WeakKeyDictionary()
_PAGE_MEMBERS = 500
_NO_MEANS: dict[str, float] = {}
_NO_SAMPLES: list[float] = []
_loading = threading.Lock()


class Fleets:
    """The state of one worker's fleets. Each is loaded when its first summary arrives."""

    def __init__(self, log: Log, load: Load) -> None:
        self._log = log
        self._load = load
        self._states: dict[str, FleetState] = {}

    def forget(self) -> None:
        """Drop all state, so that it is loaded again. Another worker may have changed it."""
        self._states = {}

    def _state(self, fleet: str, outputs: list[Record]) -> FleetState:
        """A fleet's state, with its latest definition.

        :param outputs: gains a default definition, if nobody has defined the fleet
        """
        is_loaded = fleet in self._states
        if not is_loaded:
            self._log.refresh()
        definition = FLEETS.get(self._log, fleet)
        if definition is None:
            definition = FleetDefinition(fleet)
            outputs.append(FLEETS.record(fleet, definition))
        if not is_loaded:
            calibration, members = self._load(fleet)
            by_name = {member.name: member for member in members}
            self._states[fleet] = FleetState(definition, calibration, by_name)
        state = self._states[fleet]
        state.definition = definition
        return state

    def process(self, batch: Iterable[tuple[str, bytes]]) -> list[Record]:
        """Apply a batch of summaries, and return the records to save.

        Those are the windows that closed, their fleets' calibrations, and the changed members.
        """
        outputs: list[Record] = []
        touched: dict[str, FleetState] = {}
        recalibrated = set()
        for fleet, value in batch:
            if fleet not in touched:
                touched[fleet] = self._state(fleet, outputs)
            for window in touched[fleet].take(SUMMARIES.decode(value)):
                key = ring_key(fleet, window.number, KEPT_WINDOWS)
                outputs.append(WINDOWS.record(key, window))
                recalibrated.add(fleet)
        for fleet, state in touched.items():
            if fleet in recalibrated:
                outputs.append(CALIBRATION.record(fleet, state.calibration))
            for name in state.changed:
                outputs.append(MEMBERS.record(f"{fleet}/{name}", state.members.get(name)))
            state.changed.clear()
        return outputs


def _present(stored: Iterable[Member], calibration: Calibration | None) -> list[Member]:
    members = list(stored)
    for member in members:
        catch_up(member, calibration)
    now = calibration.time if calibration else 0.0
    window_s = usual_window_s(members)
    return [member for member in members if is_present(member, now, window_s)]


def load_twin(log: Log, definition: FleetDefinition) -> Twin:
    """The fleet's twin, as the fleet stage last saved it.

    That of a large fleet has only its sample, and is shared by all callers until the next window.
    """
    fleet = definition.name
    calibration = CALIBRATION.get(log, fleet)
    if not (calibration and calibration.sample):
        return Twin(
            definition, calibration, _present(MEMBERS.values(log, f"{fleet}/"), calibration)
        )
    with _loading:
        twins = _sampled_twins.setdefault(log, {})
        twin = twins.get(fleet)
        if not twin or (twin.calibration.version, twin.definition) != (
            calibration.version,
            definition,
        ):
            keys = [f"{fleet}/{name}" for name in calibration.sample.places_m]
            stored = MEMBERS.get_many(log, keys).values()
            twin = Twin(definition, calibration, _present(stored, calibration))
            twins[fleet] = twin
        return twin


def _without_history(member: Member, calibration: Calibration | None) -> Member:
    catch_up(member, calibration)
    summary = structs.replace(member.summary, latest=_NO_MEANS, latencies_ms=_NO_SAMPLES)
    return structs.replace(member, summary=summary, pending=None, link=None, frames=[])


def load_whole_twin(log: Log, definition: FleetDefinition) -> Twin:
    """Every member of a large fleet, without the links that were learned from their frames."""
    calibration = CALIBRATION.get(log, definition.name)
    prefix = f"{definition.name}/"
    members: list[Member] = []
    after = ""
    while page := log.scan(MEMBERS, prefix, after, _PAGE_MEMBERS):  # so that few are held whole
        members += [_without_history(MEMBERS.decode(value), calibration) for _, value in page]
        after, _ = page[-1]
    return Twin(definition, calibration, _present(members, calibration), is_whole=True)


def load_windows(log: Log, fleet: str, first: int, last: int) -> list[Window]:
    """Those of a fleet's windows, numbered ``first`` to ``last`` inclusive, that are still kept."""
    oldest = max(first, last - KEPT_WINDOWS + 1, 1)
    windows = []
    for number in range(oldest, last + 1):
        window = WINDOWS.get(log, ring_key(fleet, number, KEPT_WINDOWS))
        if window and window.number == number:  # its key may hold another turn of the ring
            windows.append(window)
    return windows
