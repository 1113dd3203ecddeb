"""``twinloop demo``, from start to report."""

from contextlib import closing
from pathlib import Path

from twinloop_services.demo.loop import FLEET, Loop
from twinloop_services.demo.report import write_report
from twinloop_services.demo.story import Narrate, Story, demo_control, tell_story
from twinloop_services.emulator.world import World
from twinloop_sim.engine.fast import compile_kernel
from twinloop_sim.errors import InputError
from twinloop_sim.scenario.load import load_scenario
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin, load_windows


def run_demo(example: str, seed: int, folder: Path, narrate: Narrate) -> tuple[Story, Path]:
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
    with (
        closing(SqliteLog()) as log,
        Loop(log, scenario, demo_control(scenario), World(scenario, seed), seed) as loop,
    ):
        story = tell_story(loop, narrate)
        twin = load_twin(log, loop.definition)
        windows = load_windows(log, FLEET, 1, twin.calibration.version)
        return story, write_report(folder / "report.html", story, twin, windows)
