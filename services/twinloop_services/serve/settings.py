"""The service's configuration file, and what flags and the environment add to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import Field

from twinloop_services.controller.records import Control
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate
from twinloop_sim.scenario.load import example_names, load_scenario
from twinloop_sim.scenario.model import Scenario, merge
from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.log.catalogue import FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.messages.topics import check_name
from twinloop_streams.twin.calibration import FleetDefinition

DEFAULT_FILE = Path("twinloop.toml")


class FleetSettings(Control):
    scenario: str | None = None


class MqttSettings(Section):
    url: str | None = Field(None, repr=False)  # without it, the built-in broker runs
    listen: str = "127.0.0.1:1883"
    prefix: str = "twin"
    client_id: str | None = None


class HttpSettings(Section):
    listen: str = "127.0.0.1:8000"


class Settings(Section):
    data: str = "twinloop-data"
    window_s: float = Field(DEFAULT_WINDOW_S, ge=0)
    max_devices: int = Field(MAX_DEVICES_PER_FLEET, ge=1, le=MAX_DEVICES_PER_FLEET)
    mqtt: MqttSettings = MqttSettings()
    http: HttpSettings = HttpSettings()
    fleets: dict[str, FleetSettings] = Field(default_factory=dict, max_length=MAX_FLEETS)


def load_settings(path: Path | None, flags: dict[str, Any], fleets: Sequence[str] = ()) -> Settings:
    """Paths in the file are relative to it. ``flags`` are laid over it, section by section."""
    document: dict[str, Any] = {}
    if path is not None:
        document = validate(Settings, read_document(path), path).model_dump()
        document["data"] = str(path.parent / document["data"])
        for fleet in document["fleets"].values():
            source = fleet["scenario"]
            if source and (source not in example_names() or (path.parent / source).exists()):
                fleet["scenario"] = str(path.parent / source)
    for pair in fleets:
        name, equals, scenario = pair.partition("=")
        if not (equals and scenario):
            raise InputError(f"--fleet takes NAME=SCENARIO, not {pair!r}")
        document.setdefault("fleets", {}).setdefault(name, {})["scenario"] = scenario
    return validate(Settings, merge(document, flags), path or "the settings")


def definition_of(name: str, scenario: Scenario | None, control: Control) -> FleetDefinition:
    document = scenario.model_dump(mode="json", exclude_defaults=True) if scenario else None
    chosen = control.model_dump(mode="json", exclude_defaults=True, exclude={"scenario"})
    return FleetDefinition(check_name("fleet", name), document, chosen)


def define_fleet(
    log: Log, name: str, scenario: Scenario | None, control: Control
) -> FleetDefinition:
    definition = definition_of(name, scenario, control)
    log.append([FLEETS.record(name, definition)])
    return definition


def load_fleets(settings: Settings) -> list[FleetDefinition]:
    return [
        definition_of(name, load_scenario(fleet.scenario) if fleet.scenario else None, fleet)
        for name, fleet in settings.fleets.items()
    ]
