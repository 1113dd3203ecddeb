"""The device stage's memory: loading state, applying a batch, and what must then be saved."""

from collections import Counter
from collections.abc import Iterable

from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S, farewell, update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.log.catalogue import DEAD_LETTERS, DEVICE_STATE, SUMMARIES, TELEMETRY
from twinloop_streams.log.protocol import Record
from twinloop_streams.messages.device import DeadLetter, Telemetry


def _dead_letter(value: bytes, received: float, reason: str) -> Record:
    """Set refused telemetry aside whole, so that it can be tried again."""
    letter = DeadLetter(TELEMETRY.name, received, reason, value, len(value))
    return DEAD_LETTERS.record("", letter)


class Devices:
    """The state of one worker's devices.

    :param window_s: the length of the windows in which a device's reports are summarised
    :param max_devices: of each fleet, over all workers
    """

    def __init__(
        self, window_s: float = DEFAULT_WINDOW_S, max_devices: int = MAX_DEVICES_PER_FLEET
    ) -> None:
        self._window_s = window_s
        self._max_devices = max_devices
        self._states: dict[str, DeviceState] = {}
        self._fleet_sizes: Counter[str] = Counter()
        self._share = 1.0

    def restore(self, states: Iterable[DeviceState], share: float = 1.0) -> None:
        """Replace everything in memory with saved states.

        :param share: this worker's part of the devices. It enforces that part of ``max_devices``.
        """
        self._states = {}
        self._fleet_sizes = Counter()
        self._share = share
        for state in states:
            self._add(f"{state.fleet}/{state.device}", state)

    def _add(self, key: str, state: DeviceState) -> DeviceState:
        if key not in self._states:
            self._fleet_sizes[state.fleet] += 1
        self._states[key] = state
        return state

    def _refusal(self, telemetry: Telemetry) -> str | None:
        """Why there is no room for a new device, or None if there is."""
        if telemetry.fleet not in self._fleet_sizes and len(self._fleet_sizes) >= MAX_FLEETS:
            return f"there are already {MAX_FLEETS} fleets, which is the limit"
        if self._fleet_sizes[telemetry.fleet] >= self._share * self._max_devices:
            return f"the fleet already has {self._max_devices:,} devices, which is the limit"
        return None

    def process(self, batch: Iterable[tuple[str, bytes]]) -> list[Record]:
        """Apply a batch of telemetry, and return the records to commit with it.

        Those are the summaries, a dead letter for each message of a device that there is no room
        for, and last the state of each device that was heard.
        """
        outputs: list[Record] = []
        changed: dict[str, DeviceState | None] = {}
        for key, value in batch:
            telemetry = TELEMETRY.decode(value)
            state = self._states.get(key)
            if telemetry.is_retired:
                if state:
                    outputs.append(SUMMARIES.record(state.fleet, farewell(state)))
                    self._fleet_sizes[state.fleet] -= 1
                    del self._states[key]
                    changed[key] = None
                continue
            if state is None:
                if reason := self._refusal(telemetry):
                    outputs.append(_dead_letter(value, telemetry.received, reason))
                    continue
                state = self._add(key, DeviceState(telemetry.fleet, telemetry.device))
            for summary in update_device(state, telemetry, self._window_s):
                outputs.append(SUMMARIES.record(state.fleet, summary))
            changed[key] = state
        return outputs + [DEVICE_STATE.record(key, state) for key, state in changed.items()]
