"""Passing a recording through both stages in memory, and storing only where they end."""

from collections import Counter

from twinloop_services.replay.recordings import Recording
from twinloop_sim.errors import LimitError
from twinloop_sim.search.base import Progress
from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.fleet_stage.frames import fit_outside_sample
from twinloop_streams.fleet_stage.stage import FleetState
from twinloop_streams.limits import KEPT_WINDOWS, MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.log.catalogue import CALIBRATION, DEVICE_STATE, FLEETS, MEMBERS, WINDOWS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.twin.twin import Twin

_PROGRESS_EVERY = 500  # messages
# At the end, this many more links of a large fleet are fitted, the worst first, so that the devices
# that an operator will ask about have their causes of loss.
_LAST_FITS = 2_000


def _store(log: Log, name: str, fleet: FleetState) -> None:
    calibration = fleet.calibration
    if calibration and calibration.sample:
        members = list(fleet.members.values())
        fit_outside_sample(Twin(fleet.definition, calibration, members), members, _LAST_FITS)
    log.append([CALIBRATION.record(name, calibration)])
    log.append([MEMBERS.record(f"{name}/{key}", each) for key, each in fleet.members.items()])


def learn_from(recording: Recording, log: Log, progress: Progress | None) -> None:
    """Leave the log as a live twin's would be after these messages. Its fleets must be defined."""
    fleets = {definition.name: FleetState(definition) for definition in FLEETS.values(log)}
    if len(fleets) > MAX_FLEETS:
        raise LimitError(f"the recording has {len(fleets):,} fleets, and the limit is {MAX_FLEETS}")
    states: dict[tuple[str, str], DeviceState] = {}
    sizes: Counter[str] = Counter()
    total = len(recording.messages)
    for count, message in enumerate(recording.messages, start=1):
        key = message.fleet, message.device
        if (state := states.get(key)) is None:
            state = states[key] = DeviceState(*key)
            sizes[message.fleet] += 1
            if sizes[message.fleet] > MAX_DEVICES_PER_FLEET:
                raise LimitError(f"a fleet may have at most {MAX_DEVICES_PER_FLEET:,} devices")
        for summary in update_device(state, message):
            for window in fleets[message.fleet].take(summary):
                window_key = ring_key(message.fleet, window.number, KEPT_WINDOWS)
                log.append([WINDOWS.record(window_key, window)])
        if progress and count % _PROGRESS_EVERY == 0:
            progress(count, total)
    log.append([DEVICE_STATE.record("/".join(key), state) for key, state in states.items()])
    for name, fleet in fleets.items():
        _store(log, name, fleet)
