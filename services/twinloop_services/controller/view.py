"""What the controller sees of one fleet at one moment."""

from functools import cached_property

from twinloop_services.controller.pauses import Pause, pause_of
from twinloop_services.controller.records import Control, Rollout
from twinloop_sim.files.documents import validate
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.fleet_stage.stage import is_live, usual_window_s
from twinloop_streams.log.catalogue import CALIBRATION, DEVICE_STATE
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin, load_whole_twin, load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.obstacles import obstacle_of
from twinloop_streams.twin.twin import Twin


class FleetView:
    """One fleet at the time ``now``. Each part is read on first use, so an idle look is cheap."""

    def __init__(self, log: Log, definition: FleetDefinition, now: float) -> None:
        self._log = log
        self.definition = definition
        self.now = now

    @cached_property
    def control(self) -> Control:
        """How the fleet is to be controlled."""
        return validate(Control, self.definition.control, f"the control of {self.definition.name}")

    @cached_property
    def version(self) -> int:
        """The calibration's version, which is the number of its last window; 0 without one."""
        calibration = CALIBRATION.get(self._log, self.definition.name)
        return calibration.version if calibration else 0

    @cached_property
    def twin(self) -> Twin:
        """The fleet's calibrated twin."""
        return load_twin(self._log, self.definition)

    @property
    def whole(self) -> "FleetView":
        """The view with every device, where ``twin`` has only a sample. That takes seconds."""
        return self._whole if self.twin.sample else self

    @cached_property
    def _whole(self) -> "FleetView":
        view = FleetView(self._log, self.definition, self.now)
        view.twin = load_whole_twin(self._log, self.definition)
        return view

    @cached_property
    def window_s(self) -> float:
        """The usual length of a window, for the real devices."""
        return usual_window_s(self.twin.real_part.members)

    @cached_property
    def silent(self) -> set[str]:
        """The names of the devices that have stopped reporting."""
        return {
            member.name
            for member in self.twin.members
            if not is_live(member, self.now, self.window_s)
        }

    @cached_property
    def obstacles(self) -> dict[str, str]:
        """For each device that cannot be changed, the code of why."""
        abilities = self.definition.abilities
        found = {m.name: obstacle_of(m.summary.profile, abilities) for m in self.twin.members}
        return {name: code for name, code in found.items() if code}

    @property
    def can_only_be_advised(self) -> bool:
        """Whether no device can be changed. Advice is then for an operator to carry out by hand."""
        return bool(self.obstacles) and len(self.obstacles) == len(self.twin.members)

    @cached_property
    def pause(self) -> Pause | None:
        """The pause that holds for the fleet, if any does."""
        return pause_of(self._log, self.definition.name)

    def holds(self, rollout: Rollout) -> bool:
        """Whether a rollout may not spread now: in a pause, or out of hours if it is our own."""
        is_own = (rollout.is_advice or rollout.is_catch_up) and not rollout.is_approved
        is_spreading = is_own and rollout.status == "running"
        return self.pause is not None or (is_spreading and not self.control.is_open(self.now))

    def device(self, name: str) -> DeviceState:
        """A device's latest state, or an empty one if it is unknown."""
        fleet = self.definition.name
        return DEVICE_STATE.get(self._log, f"{fleet}/{name}") or DeviceState(fleet, name)

    def windows_after(self, number: int) -> list[Window]:
        """The stored windows after the one with this number, up to the latest."""
        return load_windows(self._log, self.definition.name, number + 1, self.version)
