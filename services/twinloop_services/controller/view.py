"""What the controller sees of one fleet at one moment."""

from functools import cached_property

from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.fleet_stage.stage import is_live, usual_window_s
from twinloop_streams.log.catalogue import CALIBRATION, DEVICE_STATE
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.twin import Twin


class FleetView:
    """Everything is read on first use, so that an idle look costs little."""

    def __init__(self, log: Log, definition: FleetDefinition, now: float) -> None:
        self._log, self.definition, self.now = log, definition, now

    @cached_property
    def version(self) -> int:
        calibration = CALIBRATION.get(self._log, self.definition.name)
        return calibration.version if calibration else 0

    @cached_property
    def twin(self) -> Twin:
        return load_twin(self._log, self.definition)

    @cached_property
    def window_s(self) -> float:
        return usual_window_s(self.twin.real_part.members)

    @cached_property
    def silent(self) -> set[str]:
        return {m.name for m in self.twin.members if not is_live(m, self.now, self.window_s)}

    def device(self, name: str) -> DeviceState:
        fleet = self.definition.name
        return DEVICE_STATE.get(self._log, f"{fleet}/{name}") or DeviceState(fleet, name)

    def windows_after(self, number: int) -> list[Window]:
        return load_windows(self._log, self.definition.name, number + 1, self.version)
