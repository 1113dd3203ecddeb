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

_WATCHING_PAUSE_S, _IDLING_PAUSE_S = 0.3, 1.0


@dataclass(frozen=True)
class Finished:
    story: Story
    report: Path
    url: str | None
    _loop: Loop

    def keep_running(self) -> NoReturn:
        self._loop.pause_s = _IDLING_PAUSE_S
        while True:
            self._loop.step()


@contextmanager
def run_demo(
    example: str, seed: int, folder: Path, narrate: Narrate, listen: Address | None = None
) -> Iterator[Finished]:
    """With ``listen``, the page and the API can be watched from the start."""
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
        log, url = stack.enter_context(closing(SqliteLog())), None
        loop = stack.enter_context(
            Loop(log, scenario, demo_control(scenario), World(scenario, seed), seed)
        )
        if listen:
            from twinloop_services.api.app import HttpServer

            url = stack.enter_context(closing(HttpServer(listen, log, dict))).url
            loop.pause_s = _WATCHING_PAUSE_S
            narrate("Starting", f"Watch it at {url}")
        story = tell_story(loop, narrate)
        twin = load_twin(log, loop.definition)
        windows = load_windows(log, FLEET, 1, twin.calibration.version)
        yield Finished(story, write_report(folder / "report.html", story, twin, windows), url, loop)
