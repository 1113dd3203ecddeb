"""The fleet stage's memory: loading state, applying a batch, and what must then be saved."""

from collections.abc import Callable, Iterable

from twinloop_streams.fleet_stage.stage import FleetState, is_present, usual_window_s
from twinloop_streams.limits import KEPT_WINDOWS
from twinloop_streams.log.catalogue import CALIBRATION, FLEETS, MEMBERS, SUMMARIES, WINDOWS
from twinloop_streams.log.protocol import Log, Record, ring_key
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member, Window
from twinloop_streams.twin.twin import Twin

Load = Callable[[str], tuple[Calibration | None, Iterable[Member]]]


class Fleets:
    def __init__(self, log: Log, load: Load) -> None:
        self._log, self._load = log, load
        self._states: dict[str, FleetState] = {}

    def forget(self) -> None:
        self._states = {}

    def _state(self, fleet: str, outputs: list[Record]) -> FleetState:
        if fleet not in self._states:
            self._log.refresh()
        definition = FLEETS.get(self._log, fleet)
        if definition is None:
            definition = FleetDefinition(fleet)
            outputs.append(FLEETS.record(fleet, definition))
        if fleet not in self._states:
            calibration, members = self._load(fleet)
            self._states[fleet] = FleetState(definition, calibration, {m.name: m for m in members})
        self._states[fleet].definition = definition
        return self._states[fleet]

    def process(self, batch: Iterable[tuple[str, bytes]]) -> list[Record]:
        outputs: list[Record] = []
        touched: dict[str, FleetState] = {}
        learned = set()
        for fleet, value in batch:
            if fleet not in touched:
                touched[fleet] = self._state(fleet, outputs)
            for window in touched[fleet].take(SUMMARIES.decode(value)):
                outputs.append(WINDOWS.record(ring_key(fleet, window.number, KEPT_WINDOWS), window))
                learned.add(fleet)
        for fleet, state in touched.items():
            if fleet in learned:
                outputs.append(CALIBRATION.record(fleet, state.calibration))
            outputs += [MEMBERS.record(f"{fleet}/{n}", state.members[n]) for n in state.changed]
            state.changed.clear()
        return outputs


def load_twin(log: Log, definition: FleetDefinition) -> Twin:
    """The fleet's twin, as the fleet stage last saved it."""
    calibration = CALIBRATION.get(log, definition.name)
    members = list(MEMBERS.values(log, f"{definition.name}/"))
    now, usual_s = calibration.time if calibration else 0.0, usual_window_s(members)
    return Twin(definition, calibration, [m for m in members if is_present(m, now, usual_s)])


def load_windows(log: Log, fleet: str, first: int, last: int) -> list[Window]:
    """Those of the numbered windows that are still kept."""
    numbers = range(max(first, last - KEPT_WINDOWS + 1, 1), last + 1)
    found = ((n, WINDOWS.get(log, ring_key(fleet, n, KEPT_WINDOWS))) for n in numbers)
    return [window for number, window in found if window and window.number == number]
