"""Replaying files, with whatever a configuration says about them."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.controller.definitions import definition_of
from twinloop_services.controller.records import Control
from twinloop_services.replay.decoding import DEFAULT_FLEET
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import Replayed, replay
from twinloop_services.serve.settings import load_settings
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Progress


def replay_files(
    files: Iterable[Path],
    scenario: Scenario | None,
    config: Path | None,
    what_ifs: Sequence[Mapping[str, Any]],
    progress: Progress | None = None,
    goals: Sequence[str] = (),
) -> Replayed:
    """Without a scenario, a recording of one mapped fleet takes that fleet's own."""
    definition_of(DEFAULT_FLEET, scenario, Control(), goals=goals)  # checks them before a long read
    settings = load_settings(config, {})
    mappings = [each for each in settings.connectors().values() if isinstance(each, Mapped)]
    recording = read_recordings(files, settings.replay, mappings, progress)
    for mapped in mappings:
        if recording.fleets == {mapped.fleet} and (
            source := settings.fleets[mapped.fleet].scenario
        ):
            scenario = scenario or load_scenario(source)
    return replay(recording, scenario, progress, what_ifs=what_ifs, goals=goals)
