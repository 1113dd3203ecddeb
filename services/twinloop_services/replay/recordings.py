"""Reading recorded telemetry, in whichever of the known forms it is."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from pathlib import Path

from msgspec import structs

from twinloop_services.connectors.iotlab.connector import SerialAgents
from twinloop_services.connectors.iotlab.links import parse_aggregated
from twinloop_services.connectors.iotlab.log_events import Line, Patterns
from twinloop_services.connectors.iotlab.serial_logs import count_packets
from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.replay.decoding import DEFAULT_FLEET, decode_entry, decoded_ahead
from twinloop_services.replay.entries import entries_of
from twinloop_services.replay.spool import Spool
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.search.base import Progress
from twinloop_streams.messages.device import Telemetry
from twinloop_streams.messages.names import check_name
from twinloop_streams.twin.notices import Notice

# The packets of a serial log are matched in memory, so its size is bounded.
MAX_SERIAL_LINES = 2_000_000
_PROGRESS_EVERY = 10_000  # messages
_FIRST_NUMBERS = 3  # that a restarted device may be first heard with
# How many unusable lines are described: enough to show a pattern, without flooding the output.
_KEPT_PROBLEMS = 20


@dataclass
class Recording:
    """The usable messages of some files, and an account of the rest."""

    # In order of time. A long recording is kept on disk.
    messages: list[Telemetry] | Spool = field(default_factory=list)
    fleets: set[str] = field(default_factory=set)
    ignored: int = 0  # events that are not uplinks, and commands
    rejected: int = 0
    packet_logs: set[str] = field(default_factory=set)  # fleets whose lines are their packets
    problems: list[str] = field(default_factory=list)  # the first few
    notices: list[Notice] = field(default_factory=list)  # of what serial logs show, or cannot


@dataclass
class _Reading:
    """A recording whose files are being read."""

    recording: Recording
    mappings: Sequence[Mapped]
    progress: Progress | None
    spool: Spool = field(default_factory=Spool)
    applications_of: dict[str, set[str]] = field(default_factory=lambda: defaultdict(set))

    def add(self, message: Telemetry, application: str = "") -> None:
        """Take one usable message."""
        self.recording.fleets.add(message.fleet)
        if application:
            self.applications_of[message.device].add(application)
        self.spool.add(message, application)
        if self.progress and len(self.spool) % _PROGRESS_EVERY == 0:
            self.progress(len(self.spool), 0)

    def told_apart(self, message: Telemetry, application: str) -> Telemetry:
        """An id that several applications have becomes ``id@application``."""
        if not application or len(self.applications_of[message.device]) == 1:
            return message
        name = check_name("device", f"{message.device}@{application}")
        return structs.replace(message, device=name)


class _Restarts:
    """Tells the boots of one file apart, where a device has no clock and always the same boot id.

    Live, such a report may be a broker's repeat. A file has each in the order that it was sent.
    """

    def __init__(self) -> None:
        self._newest: dict[tuple[str, str, object], tuple[int, int]] = {}  # its seq, and its life

    def renamed(self, message: Telemetry) -> Telemetry:
        report = message.report
        if report is None or report.time is not None or message.region or message.is_unnumbered:
            return message
        key = message.fleet, message.device, report.boot
        newest, life = self._newest.get(key, (0, 0))
        if report.seq <= _FIRST_NUMBERS and newest > report.seq + _FIRST_NUMBERS:
            newest, life = 0, life + 1
        self._newest[key] = max(newest, report.seq), life
        boot = f"{str(report.boot)[:100]}#{life}" if life else report.boot
        return structs.replace(message, report=structs.replace(report, boot=boot))


def _add_entries(reading: _Reading, path: Path) -> tuple[list[Line], str | None]:
    """Add a file's messages. Return its serial lines, and its first problem if it had any."""
    recording = reading.recording
    serial_lines: list[Line] = []
    first_problem = None
    last_time, restarts = 0.0, _Restarts()
    entries = entries_of(path)
    ahead = zip(entries, repeat(None)) if reading.mappings else decoded_ahead(entries)
    for (place, entry), decoded in ahead:
        application = ""
        try:
            serial_line = parse_aggregated(entry) if isinstance(entry, str) else None
            if serial_line:
                serial_lines.append(serial_line)
                time, node, text = serial_line
                message = SerialAgents(DEFAULT_FLEET).decode(node, text.encode(), time)
            else:
                message, application = decoded or decode_entry(entry, last_time, reading.mappings)
        except (InputError, OverflowError) as error:
            first_problem = first_problem or f"{place}: {error}"
            recording.rejected += 1
            if len(recording.problems) < _KEPT_PROBLEMS:
                recording.problems.append(f"{path}, {place}: {error}")
            continue
        if message and (message.report or message.ack):
            last_time = message.received
            reading.add(message if serial_line else restarts.renamed(message), application)
        else:
            recording.ignored += 1
        if len(serial_lines) > MAX_SERIAL_LINES:
            raise LimitError(f"{path}: a serial log may have at most {MAX_SERIAL_LINES:,} lines")
    return serial_lines, first_problem


def _add_packet_log(reading: _Reading, serial_lines: list[Line], patterns: Patterns) -> None:
    """Make reports of serial lines that hold none, by counting the packets that they tell of."""
    first_time, _, _ = serial_lines[0]
    packets, notices = count_packets(serial_lines, patterns, DEFAULT_FLEET, first_time)
    for packet in packets:
        reading.add(packet)
    recording = reading.recording
    recording.notices += notices
    recording.ignored -= len(packets)
    recording.packet_logs.add(DEFAULT_FLEET)


def _add_file(reading: _Reading, path: Path, patterns: Patterns | None) -> None:
    count_before = len(reading.spool)
    serial_lines, first_problem = _add_entries(reading, path)
    hint = f" ({first_problem})" if first_problem else ""
    if serial_lines and len(reading.spool) == count_before:
        _add_packet_log(reading, serial_lines, patterns or Patterns())
        hint = "; no line matches `sent` under [replay] in the configuration"
    if len(reading.spool) == count_before:
        raise InputError(f"{path}: holds no uplink or report{hint}")


def read_recordings(
    paths: Iterable[Path],
    patterns: Patterns | None = None,
    mappings: Sequence[Mapped] = (),
    progress: Progress | None = None,
) -> Recording:
    """Read files of telemetry into one recording, in order of time.

    Lines that cannot be used are counted and described. A file with no usable line is an error.

    :param patterns: how to recognise packets in the serial log of firmware without our agent
    :param mappings: for devices with their own topics and JSON
    :param progress: is told how many messages have been read, out of 0, as the total is not known
    """
    reading = _Reading(Recording(), mappings, progress)
    for path in paths:
        _add_file(reading, path, patterns)
    spool = reading.spool
    spool.finish = reading.told_apart
    reading.recording.messages = spool if spool.is_on_disk else list(spool)
    return reading.recording
