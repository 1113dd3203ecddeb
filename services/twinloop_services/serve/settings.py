"""The service's configuration file, and what flags and the environment add to it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, SerializeAsAny, model_validator

from twinloop_services.connectors.iotlab.log_events import Patterns
from twinloop_services.connectors.iotlab.riot.node import ABILITIES as STOCK_RIOT
from twinloop_services.connectors.lorawan.server import NetworkServer
from twinloop_services.connectors.mapped.connector import Mapped
from twinloop_services.connectors.mapped.settings import Mapping
from twinloop_services.connectors.protocol import Connector, ServerSettings
from twinloop_services.connectors.registry import connector_for, read_server_settings
from twinloop_services.controller.definitions import definition_of
from twinloop_services.controller.events import NotifySection
from twinloop_services.controller.records import Control
from twinloop_services.monitoring.settings import InfluxSection
from twinloop_services.mqtt.connection import Tls
from twinloop_services.steering.operations import discovered
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate
from twinloop_sim.scenario.load import example_names, load_scenario
from twinloop_sim.scenario.merging import merge
from twinloop_streams.device_stage.stage import DEFAULT_WINDOW_S
from twinloop_streams.limits import MAX_DEVICES_PER_FLEET, MAX_FLEETS
from twinloop_streams.twin.calibration import FleetDefinition

DEFAULT_FILE = Path("twinloop.toml")
DEFAULT_HTTP = "127.0.0.1:8000"  # loopback, because any other address needs a token


class FleetSettings(Control):
    """``[fleets.<name>]``: a fleet's control, its scenario, and any server that it is behind."""

    scenario: str | None = None
    goals: tuple[str, ...] = ()  # they need no scenario, and come before its own
    server: Annotated[
        SerializeAsAny[ServerSettings] | None, BeforeValidator(read_server_settings)
    ] = None
    mapping: Mapping | None = None
    firmware: Literal["agent", "riot"] = "agent"  # of nodes behind `twinloop iotlab`

    @model_validator(mode="after")
    def _is_reached_one_way(self) -> Self:
        if self.server and self.mapping:
            raise InputError("give a server or a mapping, not both")
        if self.firmware != "agent" and (self.server or self.mapping):
            raise InputError("firmware is for IoT-LAB nodes, which have no server or mapping")
        return self


class MqttSection(Tls):
    """``[mqtt]``: the twin's own broker, and its topics there."""

    url: str | None = Field(None, repr=False)  # without it, the built-in broker runs
    listen: str = "127.0.0.1:1883"
    prefix: str = "twin"
    client_id: str | None = None
    share: str | None = Field(None, pattern=r"^[\w.-]+$")  # bridges in one group split the load


class KafkaSection(Tls):
    """``[kafka]``: the cluster that holds the log. Without ``servers``, the log is embedded.

    The retention trades disk space against how long a role can be down without losing records.
    ``retention_bytes`` applies to each partition of a stream.
    """

    servers: str | None = Field(None, pattern=r"^[^,\s]+:\d{1,5}(,[^,\s]+:\d{1,5})*$")
    prefix: str = Field("twinloop", pattern=r"^[A-Za-z0-9._-]{1,100}$")
    partitions: int = Field(4, ge=1, le=256)
    retention_s: float = Field(7 * 86_400, ge=60)
    retention_bytes: int = Field(2 * 2**30, ge=2**26)
    max_message_bytes: int = Field(32 * 2**20, ge=2**20, le=2**30)
    replicas: int | None = Field(None, ge=1, le=99)  # default: one for each broker, up to three
    tls: bool = False
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"


class HttpSection(Section):
    """``[http]``: where to serve the API, health and metrics."""

    listen: str | None = None


class Settings(Section):
    """The whole configuration file.

    :param data: the folder of the embedded log
    :param max_devices: the most devices in one fleet
    :param max_backlog: the unprocessed records in the embedded log beyond which the bridge leaves
        messages with the broker
    """

    data: str = "twinloop-data"
    window_s: float = Field(DEFAULT_WINDOW_S, ge=0)
    max_devices: int = Field(MAX_DEVICES_PER_FLEET, ge=1, le=MAX_DEVICES_PER_FLEET)
    max_backlog: int = Field(200_000, ge=1)
    mqtt: MqttSection = MqttSection()
    kafka: KafkaSection = KafkaSection()
    influxdb: InfluxSection = InfluxSection()
    replay: Patterns = Patterns()
    http: HttpSection = HttpSection()
    notify: NotifySection = NotifySection()
    fleets: dict[str, FleetSettings] = Field(default_factory=dict, max_length=MAX_FLEETS)

    def connectors(self) -> dict[str, Connector]:
        """The connector of each fleet that is behind a server, or has a mapping."""
        connectors: dict[str, Connector] = {}
        for name, fleet in self.fleets.items():
            if fleet.server:
                connectors[name] = connector_for(name, fleet.server)
            elif fleet.mapping:
                connectors[name] = Mapped(name, fleet.mapping)
        return connectors


def _resolve_paths(document: dict[str, Any], folder: Path) -> None:
    """Make the paths in a configuration start from its file's folder, in place."""
    document["data"] = str(folder / document["data"])
    fleets = document["fleets"].values()
    servers = [fleet["server"] for fleet in fleets if fleet["server"]]
    for section in (document["mqtt"], document["kafka"], *servers):
        for key in Tls.model_fields:
            if section[key]:
                section[key] = str(folder / section[key])
    for fleet in fleets:
        source = fleet["scenario"]
        if not source:
            continue
        is_example = source in example_names() and not (folder / source).exists()
        if not is_example:
            fleet["scenario"] = str(folder / source)


def _add_fleet(document: dict[str, Any], assignment: str) -> None:
    """Apply one ``--fleet NAME=SCENARIO`` to a configuration, in place."""
    name, equals, scenario = assignment.partition("=")
    if not (equals and scenario):
        raise InputError(f"--fleet takes NAME=SCENARIO, not {assignment!r}")
    fleets = document.setdefault("fleets", {})
    fleet = fleets.setdefault(name, {})
    fleet["scenario"] = scenario


def load_settings(path: Path | None, flags: dict[str, Any], fleets: Sequence[str] = ()) -> Settings:
    """Read the configuration file, and apply the command line to it.

    :param path: the file; by default ``twinloop.toml``, if it is there. Paths in the file are
        relative to it.
    :param flags: values that are laid over the file's, section by section
    :param fleets: ``NAME=SCENARIO`` for each fleet to add, or to give another scenario
    """
    if not path and DEFAULT_FILE.exists():
        path = DEFAULT_FILE
    document: dict[str, Any] = {}
    if path:
        document = validate(Settings, read_document(path), path).model_dump()
        _resolve_paths(document, path.parent)
    for assignment in fleets:
        _add_fleet(document, assignment)
    return validate(Settings, merge(document, flags), path or "the settings")


def load_fleets(settings: Settings) -> list[FleetDefinition]:
    """The definition of each configured fleet, with its scenario read from its file."""
    connectors = settings.connectors()
    definitions = []
    for name, fleet in settings.fleets.items():
        scenario = load_scenario(fleet.scenario) if fleet.scenario else None
        connector = connectors.get(name)
        of_firmware = STOCK_RIOT if fleet.firmware == "riot" else None
        abilities = connector.abilities if connector else of_firmware
        definition = definition_of(name, scenario, fleet, abilities, fleet.goals)
        if isinstance(connector, NetworkServer) and connector.settings.api:
            definition = discovered(definition, connector)
        definitions.append(definition)
    return definitions
