"""A running experiment: the nodes' lines in, and reports out with positions and energy."""

import logging
import queue
import time
from abc import abstractmethod
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Protocol

from msgspec.structs import replace

from twinloop_services.connectors.iotlab.links import OpenLink, is_node
from twinloop_services.connectors.iotlab.meters import Meter
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.clock import Clock, wall_clock
from twinloop_streams.messages.device import Ack, Command, Report

Send = Callable[[str, str], None]  # a node, and a line for it
Message = tuple[str, Report | Ack]  # with its node

_QUEUED_EVENTS = 10_000  # past this the readers wait: room for a burst, against memory
_METERING_S = 0.5  # between looks at the power traces: the delay of reports, against file reads
_STEP_S = 0.005  # how late a packet may be sent
_LEAVING_S = 10.0  # for nodes to be set back

_logger = logging.getLogger("twinloop")


class Firmware(Protocol):
    """What the nodes run, and so how they are spoken to. Its messages gather in ``outbox``."""

    outbox: list[Message]

    @abstractmethod
    def take_line(self, node: str, text: str, now: float) -> None:
        """Read a line that a node has printed."""

    @abstractmethod
    def take_command(self, node: str, command: Command, now: float) -> None:
        """Have a node obey the twin."""

    def tick(self, now: float) -> None:
        """Do whatever is due."""
        return

    def end_trials(self) -> None:
        """Begin to undo the trials that the nodes cannot end by themselves."""
        return

    @property
    def unsettled(self) -> list[str]:
        """The nodes that are still being set."""
        return []


class Testbed:
    """Lines and commands come in on other threads, and are handled in order by ``step``.

    :param firmware: makes it, given a way to write to the nodes, and the time
    :param positions_m: of the nodes, by name, to add to their reports
    :param traces: the folder of the testbed's power traces, if reports are to carry energy
    """

    def __init__(
        self,
        firmware: Callable[[Send, float], Firmware],
        open_link: OpenLink,
        positions_m: Mapping[str, list[float]],
        traces: Path | None,
        clock: Clock = wall_clock,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self.clock, self._sleep = clock, sleep
        self._positions_m = positions_m
        self._traces = traces
        self._events: queue.Queue[Callable[[], None]] = queue.Queue(_QUEUED_EVENTS)
        self._heard: set[str] = set()
        self._meters: dict[str, Meter] = {}
        self._next_metering = 0.0
        self._firmware = firmware(lambda node, line: self._link.send(node, line), clock())
        self._link = open_link(self._queue_line, partial(self._events.put, self._end))

    def _queue_line(self, node: str, text: str) -> None:
        if is_node(node):
            self._events.put(partial(self._firmware.take_line, node, text, self.clock()))

    def queue_command(self, node: str, command: Command) -> None:
        """Any thread may call it."""
        self._events.put(partial(self._firmware.take_command, node, command, self.clock()))

    def _end(self) -> None:
        raise UnavailableError("serial_aggregator has ended")

    def _handle_events(self) -> None:
        """A line or a command that is unusable only earns a warning."""
        for _ in range(self._events.qsize()):
            event = self._events.get()
            try:
                event()
            except InputError as error:
                _logger.warning("%r: %s", getattr(event, "args", [""])[0], error)

    def step(self) -> list[Message]:
        """Wait a moment, do what is due, and return the messages that are ready."""
        if self._events.empty():
            self._sleep(_STEP_S)
        self._handle_events()
        now = self.clock()
        self._firmware.tick(now)
        made, self._firmware.outbox = self._firmware.outbox, []
        ready = [(node, sent) for node, each in made if (sent := self._placed(node, each))]
        if now >= self._next_metering:
            self._next_metering = now + _METERING_S
            ready += [(node, each) for node, m in self._meters.items() for each in m.release(now)]
        return ready

    def _placed(self, node: str, message: Report | Ack) -> Report | Ack | None:
        """Give a report its position. It is None if it must wait for its power trace."""
        if isinstance(message, Ack):
            return message
        if node not in self._heard:
            self._heard.add(node)
            _logger.info("%s is reporting", node)
        # The aggregator calls an A8 board node-a8-N, and the node list calls it a8-N.
        report = replace(message, position_m=self._positions_m.get(node.removeprefix("node-")))
        if self._traces is None:
            return report
        if node not in self._meters:
            self._meters[node] = Meter(self._traces, node)
        self._meters[node].hold(report)
        return None

    def close(self) -> None:
        """Undo what is still on trial, and let go of the nodes."""
        self._firmware.end_trials()
        deadline = self.clock() + _LEAVING_S
        with suppress(UnavailableError):
            while self._firmware.unsettled and self.clock() < deadline:
                self.step()
        if nodes := self._firmware.unsettled:
            _logger.warning("%s did not answer, and may still run a trial", ", ".join(nodes))
        self._link.close()
