"""``twinloop demo``, from start to report."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from twinloop_services.addresses import Address
from twinloop_services.demo.loop import FLEET, Loop
from twinloop_services.demo.report import write_report
from twinloop_services.demo.story import Narrate, Story, demo_control, tell_story
from twinloop_services.emulator.world import World
from twinloop_sim.engine.fast import compile_kernel
from twinloop_sim.errors import InputError
from twinloop_sim.scenario.load import load_scenario
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin, load_windows

_WATCHING_PAUSE_S = 0.3  # between intervals; trades a story that can be followed against its length
_IDLING_PAUSE_S = 1.0  # after the story; trades a lively page against processor time


@dataclass(frozen=True)
class Finished:
    """A demo whose story is over, and whose fleet can keep running.

    :param url: where the page is served, if it is
    """

    story: Story
    report: Path
    url: str | None
    _loop: Loop

    def keep_running(self) -> NoReturn:
        """Step the fleet and the twin until the process is interrupted."""
        self._loop.pause_s = _IDLING_PAUSE_S
        while True:
            self._loop.step()


@contextmanager
def run_demo(
    example: str, seed: int, folder: Path, narrate: Narrate, listen: Address | None = None
) -> Iterator[Finished]:
    """Run the demo and write its report. The fleet and the twin stay up during the block.

    :param example: a scenario file, or an example's name
    :param folder: where the report goes
    :param listen: where to serve the page and the API, so that they can be watched from the start
    """
    scenario = load_scenario(example)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}") from error
    narrate(
        "Compiling the simulator, which happens once",
        f"{scenario.devices.number} emulated {scenario.technology} devices report over MQTT.",
    )
    compile_kernel(scenario.technology)
    with ExitStack() as stack:
        log = stack.enter_context(closing(SqliteLog()))
        control = demo_control(scenario)
        world = World(scenario, seed)
        loop = stack.enter_context(Loop(log, scenario, control, world, seed))
        url = None
        if listen:
            from twinloop_services.api.app import HttpServer

            server = HttpServer(listen, log, readiness=lambda: {})  # every role is ready
            url = stack.enter_context(closing(server)).url
            loop.pause_s = _WATCHING_PAUSE_S
            narrate("Starting", f"Watch it at {url}")
        story = tell_story(loop, narrate)
        twin = load_twin(log, loop.definition)
        windows = load_windows(log, FLEET, 1, twin.calibration.version)
        report = write_report(folder / "report.html", story, twin, windows)
        yield Finished(story, report, url, loop)
