"""A scenario as a whole: the rules between its sections, and what follows from them."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from twinloop_sim import limits
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.documents import Section, validate
from twinloop_sim.kpis import RANKED, REPORTED, Goal
from twinloop_sim.radio.hardware import Hardware
from twinloop_sim.radio.learned_loss import parse_model
from twinloop_sim.radio.links import links_kept
from twinloop_sim.radio.parameters import (
    Config,
    Parameter,
    Value,
    check_values,
    complete_config,
)
from twinloop_sim.radio.propagation import EXPONENTS, LogDistance
from twinloop_sim.radio.regions import Region, packaged_regions
from twinloop_sim.scenario.sections import (
    ANY_CASE,
    Backhaul,
    Devices,
    Downlink,
    Focus,
    Gateways,
    LocalRule,
    Lorawan,
    Peak,
    Propagation,
)
from twinloop_sim.technologies.protocol import Technology
from twinloop_sim.technologies.registry import built_in_rules, technology_named

_DEFAULT_PERIODS = 60  # how long a scenario without duration_s runs
_MIXED_FRAMES = 2_000_000  # the most that resolution = "auto" runs packet by packet


class Scenario(Section):
    technology: Annotated[str, ANY_CASE]
    duration_s: float | None = Field(None, ge=1e-3, le=limits.MAX_DURATION_S)
    resolution: Annotated[Literal["packet", "analytic", "auto"], ANY_CASE] = "packet"
    devices: Devices
    peak: Peak | None = None
    downlink: Downlink | None = None
    gateways: Gateways = Gateways()
    propagation: Propagation = Propagation()
    lorawan: Lorawan = Lorawan()
    focus: Focus | None = None
    rule: LocalRule | None = None
    backhaul: Backhaul | None = None
    config: dict[str, Any] = Field(default_factory=dict)
    search: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    goals: dict[str, str] = Field(default_factory=dict)
    weights: dict[str, Annotated[float, Field(ge=0, le=1e9)]] = Field(default_factory=dict)

    @field_validator("technology")
    @classmethod
    def _technology_is_known(cls, name: str) -> str:
        return technology_named(name).name

    @field_validator("goals", "weights")
    @classmethod
    def _names_are_kpis(cls, table: dict[str, Any]) -> dict[str, Any]:
        for name, value in table.items():
            if name not in REPORTED:
                raise InputError(unknown("KPI", name, REPORTED))
            if isinstance(value, str):
                Goal.parse(f"{name} {value}")
        return table

    @model_validator(mode="after")
    def _parts_agree(self) -> Self:
        fitting = self.radio.hardware_profiles()
        if self.devices.hardware not in (None, *fitting):
            kind = f"{self.technology} hardware"
            raise InputError(
                f"devices.hardware: {unknown(kind, self.devices.hardware or '', fitting)}"
            )
        most = self.radio.largest_payload_bytes(self)
        if self.largest_payload_bytes > most:
            raise InputError(
                f"payload_bytes: a {self.technology} packet carries at most {most} bytes"
            )
        if not any(self.kpi_weights.values()):
            raise InputError("weights: at least one must be above zero")
        if self.rule and self.rule.name in built_in_rules().keys() - self.radio.rules.keys():
            raise InputError(f"rule: {self.rule.name} is not for {self.technology}")
        if self.rule and self.resolution != "packet":
            raise InputError('rule: devices follow a rule only at resolution = "packet"')
        section = "config"
        try:
            self.device_config()
            section = "search"
            self._listed_values()
        except InputError as error:
            raise InputError(f"{section}: {error}") from error
        if self.propagation.model:
            parse_model(self.propagation.model)
        self._check_size()
        self.ends()
        return self

    def _check_size(self) -> None:
        devices, gateways = self.devices.number, self.gateways.number
        if self.is_mixed(devices, self.frames):
            return
        to_gateways = devices * links_kept(devices, gateways, self.radio.gateways_kept(devices))
        links = max(to_gateways, self.radio.links_between_devices(devices, gateways))
        check_packet_level(devices, self.frames * (self.rule.steps if self.rule else 1))
        if links > limits.MAX_LINKS:
            raise LimitError(
                f"{devices:,} devices and {gateways:,} gateways make {links:,} links, "
                f"and the limit is {limits.MAX_LINKS:,}"
            )

    def is_mixed(self, devices: int, frames: float) -> bool:
        """Whether analytic models stand for some of a run of this size."""
        is_large = frames > _MIXED_FRAMES or devices > limits.MAX_DEVICES
        return self.resolution == "analytic" or (self.resolution == "auto" and is_large)

    def work(self, devices: int, frames: float) -> float:
        """What a run of this size costs, in frames."""
        if self.is_mixed(devices, frames):
            return min(frames, _MIXED_FRAMES) + devices
        return frames * (self.rule.steps if self.rule else 1)

    @property
    def _flows(self) -> list[Devices | Downlink]:
        return [self.devices, self.downlink] if self.downlink else [self.devices]

    @property
    def largest_payload_bytes(self) -> int:
        """Of an uplink or a downlink."""
        return max(flow.payload_bytes for flow in self._flows)

    @property
    def frames(self) -> float:
        """How many frames one run offers, before any retry."""
        rate_hz = sum(
            self.radio.frames_per_packet(flow.payload_bytes) / flow.period_s for flow in self._flows
        )
        return self.devices.number * self.run_s * rate_hz

    @property
    def run_s(self) -> float:
        default_s = min(_DEFAULT_PERIODS * self.devices.period_s, limits.MAX_DURATION_S)
        return self.duration_s or default_s

    @property
    def radio(self) -> Technology:
        """All that is particular to this scenario's technology."""
        return technology_named(self.technology)

    @property
    def hardware(self) -> Hardware:
        return self.radio.hardware_profiles()[self.devices.hardware or self.radio.priors.hardware]

    @property
    def region(self) -> Region:
        return packaged_regions()[self.lorawan.region]

    @property
    def path_loss(self) -> LogDistance:
        given = self.propagation
        if given.model:
            learned = parse_model(given.model)
            return (
                replace(learned, shadowing_db=given.shadowing_db) if given.shadowing_db else learned
            )
        exponent, reference_db = given.exponent, given.reference_loss_db
        return LogDistance(
            EXPONENTS[given.environment] if exponent is None else exponent,
            self.radio.priors.reference_loss_db if reference_db is None else reference_db,
            given.shadowing_db,
        )

    @property
    def fading_db(self) -> float:
        given = self.propagation
        if given.fading_db is None:
            return parse_model(given.model).fading_db if given.model else 0.0
        return given.fading_db

    @property
    def parameters(self) -> dict[str, Parameter]:
        return self.radio.parameters(self)

    @property
    def parsed_goals(self) -> tuple[Goal, ...]:
        return tuple(Goal.parse(f"{name} {bound}") for name, bound in self.goals.items())

    @property
    def kpi_weights(self) -> dict[str, float]:
        return dict.fromkeys(RANKED, 1.0) | self.weights

    def device_config(self) -> Config:
        """Every parameter's value: from ``[config]``, or the default."""
        return complete_config(self.parameters, self.config)

    def _listed_values(self) -> dict[str, tuple[Value, ...]]:
        known = self.parameters | (self.rule.tunable if self.rule else {})
        known["gateways"] = Parameter(range(1, limits.MAX_GATEWAYS + 1), 1)
        return {
            name: tuple(sorted({check_values(known, {name: value})[name] for value in listed}))
            for name, listed in self.search.items()
        }

    def device_values(self) -> dict[str, tuple[Value, ...]]:
        """What may be tried on a device: from ``[search]``, or a parameter's whole range."""
        listed = self._listed_values()
        return {name: listed.get(name, tuple(p.values)) for name, p in self.parameters.items()}

    def search_values(self) -> dict[str, tuple[Value, ...]]:
        """Under a rule the devices choose for themselves, so it is the rule that is tuned."""
        if self.rule is None:
            return self.device_values() | self._listed_values()
        return {
            name: tuple(p.values) for name, p in self.rule.tunable.items()
        } | self._listed_values()

    def ends(self) -> dict[str, "Scenario"]:
        """The deployments to evaluate: this one, or its smallest and its largest."""
        if self.peak is None:
            return {"only": self}
        fixed = {"peak": None, "duration_s": self.run_s}
        largest = fixed | {"devices": self.peak.model_dump(exclude_none=True)}
        return {"smallest": self.changed(fixed), "largest": self.changed(largest, "peak")}

    def changed(self, changes: dict[str, Any], source: str = "changes") -> "Scenario":
        """A copy with some keys replaced, checked again as a whole."""
        return validate(Scenario, merge(self.model_dump(exclude_none=True), changes), source)


def check_packet_level(devices: int, frames: float) -> None:
    otherwise = 'or set resolution = "auto"'
    if devices > limits.MAX_DEVICES:
        raise LimitError(
            f"{devices:,} devices are past the limit of {limits.MAX_DEVICES:,} at packet level; "
            f"use fewer, {otherwise}"
        )
    if frames > limits.MAX_FRAMES_PER_RUN:
        raise LimitError(
            f"devices x duration_s / period_s comes to {frames:,.0f} frames, and the limit is "
            f"{limits.MAX_FRAMES_PER_RUN:,}; shorten duration_s, {otherwise}"
        )


def merge(document: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Lay changes over a scenario document, section by section."""
    changes = dict(changes)
    if isinstance(config := changes.get("config"), dict) and "gateways" in config:
        changes["config"] = {name: value for name, value in config.items() if name != "gateways"}
        changes["gateways"] = {"count": config["gateways"], "positions_m": None}
    return _overlay(document, changes)


def _overlay(present: Any, change: Any) -> Any:
    if not (isinstance(present, dict) and isinstance(change, dict)):
        return change
    return present | {key: _overlay(present.get(key), value) for key, value in change.items()}
