"""Passing a recording through both stages in memory, and storing only where they end."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import islice

import msgspec

from twinloop_services.replay.processes import Process, in_order, usable_cores
from twinloop_services.replay.recordings import Recording
from twinloop_sim.errors import LimitError
from twinloop_sim.search.base import Progress
from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState, Summary
from twinloop_streams.fleet_stage.frames import fit_outside_sample
from twinloop_streams.fleet_stage.stage import FleetState
from twinloop_streams.limits import KEPT_WINDOWS, MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.log.catalogue import CALIBRATION, DEVICE_STATE, FLEETS, MEMBERS, WINDOWS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.twin import Twin

_PROGRESS_EVERY = 500  # messages
# At the end, this many more links of a large fleet are fitted, the worst first, so that the devices
# that an operator will ask about have their causes of loss.
_LAST_FITS = 2_000
_STORED_AT_ONCE = 2_000  # members, so that few are held twice over
LONG_RECORDING = 500_000  # messages, from which a second process saves more than its start costs
_BATCH_SUMMARIES = 250
_BATCHES_AHEAD = 100  # enough work for the first process while the second closes a window
_BATCHES = msgspec.msgpack.Decoder(list[Summary])


class _FleetStage:
    """Every fleet's state, with the windows that it would still keep."""

    def __init__(self, definitions: list[FleetDefinition]) -> None:
        self.fleets = {definition.name: FleetState(definition) for definition in definitions}
        self.windows: dict[str, Window] = {}

    def take(self, summaries: Iterable[Summary]) -> None:
        """Learn from summaries, in their order."""
        for summary in summaries:
            for window in self.fleets[summary.fleet].take(summary):
                self.windows[ring_key(summary.fleet, window.number, KEPT_WINDOWS)] = window

    def store(self, log: Log) -> None:
        """Fit the last links, and write what a live fleet stage would have."""
        log.append([WINDOWS.record(key, window) for key, window in self.windows.items()])
        for name, fleet in self.fleets.items():
            calibration, members = fleet.calibration, list(fleet.members.values())
            if calibration and calibration.sample:
                twin = Twin(fleet.definition, calibration, members)
                fit_outside_sample(twin, members, _LAST_FITS)
            log.append([CALIBRATION.record(name, calibration)])
            for first in range(0, len(members), _STORED_AT_ONCE):
                some = members[first : first + _STORED_AT_ONCE]
                log.append([MEMBERS.record(f"{name}/{each.name}", each) for each in some])


_stage_of_this_process = _FleetStage([])  # only the second process of a long replay uses it


def _begin(definitions: list[FleetDefinition]) -> None:
    global _stage_of_this_process
    _stage_of_this_process = _FleetStage(definitions)


def _take(batch: bytes) -> None:
    _stage_of_this_process.take(_BATCHES.decode(batch))


def _end(_: None) -> _FleetStage:
    return _stage_of_this_process


def _learned_beside(
    definitions: list[FleetDefinition], summaries: Iterator[Summary]
) -> _FleetStage:
    """Run the fleet stage in a second process, while this one makes its summaries."""
    batches = iter(lambda: list(islice(summaries, _BATCH_SUMMARIES)), [])
    tasks = ((None, msgspec.msgpack.encode(batch)) for batch in batches)
    with closing(Process()) as process:
        process.submit(_begin, definitions).result()
        for _ in in_order([process], _take, tasks, _BATCHES_AHEAD):
            pass
        return process.submit(_end, None).result()


def _summaries(
    recording: Recording, states: dict[tuple[str, str], DeviceState], progress: Progress | None
) -> Iterator[Summary]:
    """Pass the messages through the device stage, which leaves its work in ``states``."""
    sizes: Counter[str] = Counter()
    total = len(recording.messages)
    for count, message in enumerate(recording.messages, start=1):
        key = message.fleet, message.device
        if (state := states.get(key)) is None:
            state = states[key] = DeviceState(*key)
            sizes[message.fleet] += 1
            if sizes[message.fleet] > MAX_DEVICES_PER_FLEET:
                raise LimitError(f"a fleet may have at most {MAX_DEVICES_PER_FLEET:,} devices")
        yield from update_device(state, message)
        if progress and count % _PROGRESS_EVERY == 0:
            progress(count, total)


def learn_from(recording: Recording, log: Log, progress: Progress | None) -> None:
    """Leave the log as a live twin's would be after these messages. Its fleets must be defined."""
    definitions = list(FLEETS.values(log))
    if len(definitions) > MAX_FLEETS:
        raise LimitError(
            f"the recording has {len(definitions):,} fleets, and the limit is {MAX_FLEETS}"
        )
    states: dict[tuple[str, str], DeviceState] = {}
    summaries = _summaries(recording, states, progress)
    if len(recording.messages) >= LONG_RECORDING and usable_cores() > 1:
        stage = _learned_beside(definitions, summaries)
    else:
        stage = _FleetStage(definitions)
        stage.take(summaries)
    log.append([DEVICE_STATE.record("/".join(key), state) for key, state in states.items()])
    stage.store(log)
