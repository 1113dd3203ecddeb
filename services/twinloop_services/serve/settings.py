"""The service's configuration file, and what flags and the environment add to it."""

from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializeAsAny

from twinloop_services.connectors.iotlab.serial_logs import Patterns
from twinloop_services.connectors.protocol import Connector, ServerSettings
from twinloop_services.connectors.registry import connector_for, read_server_settings
from twinloop_services.controller.definitions import definition_of
from twinloop_services.controller.records import Control
from twinloop_services.monitoring.settings import InfluxSection
from twinloop_services.mqtt.connection import Tls
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate
from twinloop_sim.scenario.load import example_names, load_scenario
from twinloop_sim.scenario.model import merge
from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.twin.calibration import FleetDefinition

DEFAULT_FILE = Path("twinloop.toml")
DEFAULT_HTTP = "127.0.0.1:8000"


class FleetSettings(Control):
    scenario: str | None = None
    server: Annotated[
        SerializeAsAny[ServerSettings] | None, BeforeValidator(read_server_settings)
    ] = None


class MqttSection(Tls):
    url: str | None = Field(None, repr=False)  # without it, the built-in broker runs
    listen: str = "127.0.0.1:1883"
    prefix: str = "twin"
    client_id: str | None = None
    share: str | None = Field(None, pattern=r"^[\w.-]+$")  # bridges in one group split the load


class KafkaSection(Tls):
    servers: str | None = Field(None, pattern=r"^[^,\s]+:\d{1,5}(,[^,\s]+:\d{1,5})*$")
    prefix: str = Field("twinloop", pattern=r"^[A-Za-z0-9._-]{1,100}$")
    partitions: int = Field(4, ge=1, le=256)
    retention_s: float = Field(7 * 86_400, ge=60)
    retention_bytes: int = Field(2 * 2**30, ge=2**26)
    tls: bool = False
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"


class HttpSection(Section):
    listen: str | None = None


class Settings(Section):
    data: str = "twinloop-data"
    window_s: float = Field(DEFAULT_WINDOW_S, ge=0)
    max_devices: int = Field(MAX_DEVICES_PER_FLEET, ge=1, le=MAX_DEVICES_PER_FLEET)
    max_backlog: int = Field(200_000, ge=1)
    mqtt: MqttSection = MqttSection()
    kafka: KafkaSection = KafkaSection()
    influxdb: InfluxSection = InfluxSection()
    replay: Patterns = Patterns()
    http: HttpSection = HttpSection()
    fleets: dict[str, FleetSettings] = Field(default_factory=dict, max_length=MAX_FLEETS)

    def connectors(self) -> dict[str, Connector]:
        """The connector of each fleet that is behind a server."""
        return {
            name: connector_for(name, fleet.server)
            for name, fleet in self.fleets.items()
            if fleet.server
        }


def load_settings(path: Path | None, flags: dict[str, Any], fleets: Sequence[str] = ()) -> Settings:
    """Paths in the file are relative to it. ``flags`` are laid over it, section by section."""
    document: dict[str, Any] = {}
    if path := path or (DEFAULT_FILE if DEFAULT_FILE.exists() else None):
        document = validate(Settings, read_document(path), path).model_dump()
        document["data"] = str(path.parent / document["data"])
        servers = [fleet["server"] for fleet in document["fleets"].values() if fleet["server"]]
        for section, key in product(
            [document["mqtt"], document["kafka"], *servers], Tls.model_fields
        ):
            section[key] = section[key] and str(path.parent / section[key])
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


def load_fleets(settings: Settings) -> list[FleetDefinition]:
    """The definition of each configured fleet, with its scenario read from its file."""
    abilities = {name: connector.abilities for name, connector in settings.connectors().items()}
    definitions = []
    for name, fleet in settings.fleets.items():
        scenario = load_scenario(fleet.scenario) if fleet.scenario else None
        definitions.append(definition_of(name, scenario, fleet, abilities.get(name)))
    return definitions
