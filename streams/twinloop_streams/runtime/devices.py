"""The device stage's memory: loading state, applying a batch, and what must then be saved."""

from collections import Counter
from collections.abc import Iterable

from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S, update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.log.catalogue import DEAD_LETTERS, DEVICE_STATE, SUMMARIES, TELEMETRY
from twinloop_streams.log.protocol import Record
from twinloop_streams.messages.device import DeadLetter, Telemetry


class Devices:
    def __init__(
        self, window_s: float = DEFAULT_WINDOW_S, max_devices: int = MAX_DEVICES_PER_FLEET
    ) -> None:
        self._window_s, self._max_devices = window_s, max_devices
        self._states: dict[str, DeviceState] = {}
        self._sizes: Counter[str] = Counter()
        self._share = 1.0

    def restore(self, states: Iterable[DeviceState], share: float = 1.0) -> None:
        """A worker that has a ``share`` of the devices enforces that share of the limit."""
        self._states, self._sizes, self._share = {}, Counter(), share
        for state in states:
            self._add(f"{state.fleet}/{state.device}", state)

    def _add(self, key: str, state: DeviceState) -> DeviceState:
        self._sizes[state.fleet] += key not in self._states
        self._states[key] = state
        return state

    def _refusal(self, telemetry: Telemetry) -> str | None:
        if telemetry.fleet not in self._sizes and len(self._sizes) >= MAX_FLEETS:
            return f"there are already {MAX_FLEETS} fleets, which is the limit"
        if self._sizes[telemetry.fleet] >= self._share * self._max_devices:
            return f"the fleet already has {self._max_devices:,} devices, which is the limit"
        return None

    def process(self, batch: Iterable[tuple[str, bytes]]) -> list[Record]:
        outputs, changed = [], {}
        for key, value in batch:
            telemetry = TELEMETRY.decode(value)
            state = self._states.get(key)
            if state is None:
                if reason := self._refusal(telemetry):
                    letter = DeadLetter(
                        TELEMETRY.name, telemetry.received, reason, value, len(value)
                    )
                    outputs.append(DEAD_LETTERS.record("", letter))
                    continue
                state = self._add(key, DeviceState(telemetry.fleet, telemetry.device))
            for summary in update_device(state, telemetry, self._window_s):
                outputs.append(SUMMARIES.record(state.fleet, summary))
            changed[key] = state
        return outputs + [DEVICE_STATE.record(key, state) for key, state in changed.items()]
