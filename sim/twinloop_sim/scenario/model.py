"""The keys of a scenario, and the rules between them."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from twinloop_sim import limits
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.documents import Section, validate
from twinloop_sim.kpis import RANKED, REPORTED, Goal
from twinloop_sim.radio import lora, wpan
from twinloop_sim.radio.hardware import DEFAULT_PROFILE, PROFILES, Hardware, Technology
from twinloop_sim.radio.learned_loss import parse_model
from twinloop_sim.radio.parameters import (
    Config,
    Parameter,
    Value,
    check_values,
    complete_config,
    lorawan_parameters,
    wpan_parameters,
)
from twinloop_sim.radio.propagation import EXPONENTS, REFERENCE_LOSS_DB, LogDistance

_DEFAULT_PERIODS = 60  # how long a scenario without duration_s runs


def _on_the_ground(point: Any) -> Any:
    return [*point, 0.0] if isinstance(point, list | tuple) and len(point) == 2 else point


_ANY_CASE = BeforeValidator(lambda name: name.strip().lower() if isinstance(name, str) else name)
Metres = Annotated[float, Field(ge=-1e7, le=1e7)]
Position = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_on_the_ground)]
Period = Annotated[float, Field(ge=1e-4, le=limits.MAX_DURATION_S)]
DeviceCount = Annotated[int, Field(ge=1, le=limits.MAX_DEVICES, strict=True)]
Payload = Annotated[int, Field(ge=1, le=wpan.MAX_DATAGRAM_BYTES)]


class Devices(Section):
    count: DeviceCount | None = None
    radius_m: float | None = Field(None, gt=0, le=1e7)
    positions_m: tuple[Position, ...] | None = Field(
        None, min_length=1, max_length=limits.MAX_DEVICES
    )
    period_s: Period
    arrivals: Annotated[Literal["periodic", "poisson", "synchronized"], _ANY_CASE] = "periodic"
    jitter_pct: float = Field(10.0, ge=0, le=100)  # of the period, that a packet may be late by
    payload_bytes: Payload = 20
    queue_packets: int | None = Field(None, ge=1, le=1_000)
    battery_mah: float = Field(2400.0, gt=0, le=1e9)
    hardware: Annotated[str | None, _ANY_CASE] = None

    @model_validator(mode="after")
    def _has_an_extent(self) -> Self:
        if self.positions_m is None and (self.count is None or self.radius_m is None):
            raise InputError("give count and radius_m, or positions_m, or positions_file")
        if self.positions_m is not None and self.count not in (None, len(self.positions_m)):
            raise InputError(
                f"count is {self.count}, but there are {len(self.positions_m)} positions"
            )
        return self

    @property
    def number(self) -> int:
        return self.count or len(self.positions_m or ())


class Downlink(Section):
    period_s: Period  # the mean time between packets for one device; they arrive at random
    payload_bytes: Payload = 20


class Peak(Section):
    """The largest fleet and the highest rate expected. ``[devices]`` is then the smallest."""

    count: DeviceCount | None = None
    period_s: Period | None = None


class Gateways(Section):
    count: int | None = Field(None, ge=1, le=limits.MAX_GATEWAYS, strict=True)
    positions_m: tuple[Position, ...] | None = Field(
        None, min_length=1, max_length=limits.MAX_GATEWAYS
    )
    unit_cost: float = Field(100.0, ge=0, le=1e12)

    @model_validator(mode="after")
    def _count_agrees(self) -> Self:
        if self.positions_m is not None and self.count not in (None, len(self.positions_m)):
            raise InputError(f"count is {self.count}, but positions_m has {len(self.positions_m)}")
        return self

    @property
    def number(self) -> int:
        return self.count or len(self.positions_m or [None])


class Propagation(Section):
    environment: Annotated[Literal["indoor", "urban", "suburban", "rural"], _ANY_CASE] = "suburban"
    exponent: float | None = Field(None, ge=0, le=10)
    reference_loss_db: float | None = Field(None, ge=0, le=200)
    shadowing_db: float = Field(0.0, ge=0, le=30)
    fading_db: float | None = Field(None, ge=0, le=30)
    # The text of model_file. A scenario holds the model itself, so that it never names a file.
    model: str | None = Field(None, repr=False)


class Lorawan(Section):
    region: Annotated[
        Literal["EU868", "US915"], BeforeValidator(lambda name: str(name).upper())
    ] = "EU868"
    channels: int = Field(8, ge=1, le=64)
    receive_paths: int = Field(8, ge=1, le=100_000)
    capture: bool = True
    duty_cycle_pct: float | None = Field(None, ge=0.1, le=100)
    max_transmissions: int = Field(8, ge=1, le=15)  # of a confirmed packet


class Scenario(Section):
    technology: Annotated[Technology, _ANY_CASE]
    duration_s: float | None = Field(None, ge=1e-3, le=limits.MAX_DURATION_S)
    devices: Devices
    peak: Peak | None = None
    downlink: Downlink | None = None
    gateways: Gateways = Gateways()
    propagation: Propagation = Propagation()
    lorawan: Lorawan = Lorawan()
    config: dict[str, Any] = Field(default_factory=dict)
    search: dict[str, Annotated[list[Any], Field(min_length=1)]] = Field(default_factory=dict)
    goals: dict[str, str] = Field(default_factory=dict)
    weights: dict[str, Annotated[float, Field(ge=0, le=1e9)]] = Field(default_factory=dict)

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
        fitting = [name for name in PROFILES if PROFILES[name].technology == self.technology]
        if self.devices.hardware not in (None, *fitting):
            kind = f"{self.technology} hardware"
            raise InputError(
                f"devices.hardware: {unknown(kind, self.devices.hardware or '', fitting)}"
            )
        if self.technology == "lorawan":
            most = max(self.region.max_payload_bytes)
            if self._largest_payload_bytes > most:
                raise InputError(f"payload_bytes: a LoRaWAN frame carries at most {most} bytes")
        if not any(self.kpi_weights.values()):
            raise InputError("weights: at least one must be above zero")
        section = "config"
        try:
            self.device_config()
            section = "search"
            self.search_values()
        except InputError as error:
            raise InputError(f"{section}: {error}") from error
        if self.propagation.model:
            parse_model(self.propagation.model)
        self._check_size()
        self.ends()
        return self

    def _check_size(self) -> None:
        devices, gateways = self.devices.number, self.gateways.number
        links = devices * gateways
        frames = self.frames
        if self.technology == "802.15.4":
            links = max(links, devices**2 // gateways)
        if frames > limits.MAX_FRAMES_PER_RUN:
            raise LimitError(
                f"devices x duration_s / period_s comes to {frames:,.0f} frames, and the limit is "
                f"{limits.MAX_FRAMES_PER_RUN:,}; shorten duration_s"
            )
        if links > limits.MAX_LINKS:
            raise LimitError(
                f"{devices:,} devices and {gateways:,} gateways make {links:,} links, "
                f"and the limit is {limits.MAX_LINKS:,}"
            )

    @property
    def _flows(self) -> list[Devices | Downlink]:
        return [self.devices, self.downlink] if self.downlink else [self.devices]

    @property
    def _largest_payload_bytes(self) -> int:
        return max(flow.payload_bytes for flow in self._flows)

    @property
    def frames(self) -> float:
        """How many frames one run offers, before any retry."""
        rate_hz = sum(
            (1 if self.technology == "lorawan" else int(wpan.fragments(flow.payload_bytes)[0]))
            / flow.period_s
            for flow in self._flows
        )
        return self.devices.number * self.run_s * rate_hz

    @property
    def run_s(self) -> float:
        default_s = min(_DEFAULT_PERIODS * self.devices.period_s, limits.MAX_DURATION_S)
        return self.duration_s or default_s

    @property
    def hardware(self) -> Hardware:
        return PROFILES[self.devices.hardware or DEFAULT_PROFILE[self.technology]]

    @property
    def region(self) -> lora.Region:
        return lora.REGIONS[self.lorawan.region]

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
            REFERENCE_LOSS_DB[self.technology] if reference_db is None else reference_db,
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
        if self.technology == "lorawan":
            return lorawan_parameters(self.hardware, self.region, self._largest_payload_bytes)
        return wpan_parameters(self.hardware)

    @property
    def parsed_goals(self) -> tuple[Goal, ...]:
        return tuple(Goal.parse(f"{name} {bound}") for name, bound in self.goals.items())

    @property
    def kpi_weights(self) -> dict[str, float]:
        return dict.fromkeys(RANKED, 1.0) | self.weights

    def device_config(self) -> Config:
        """Every parameter's value: from ``[config]``, or the default."""
        return complete_config(self.parameters, self.config)

    def search_values(self) -> dict[str, tuple[Value, ...]]:
        """What a search may try: from ``[search]``, or a device parameter's whole range."""
        known = self.parameters
        values = {name: parameter.values for name, parameter in known.items()}
        known["gateways"] = Parameter(tuple(range(1, limits.MAX_GATEWAYS + 1)), 1)
        for name, listed in self.search.items():
            checked = {check_values(known, {name: value})[name] for value in listed}
            values[name] = tuple(sorted(checked))
        return values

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


def merge(document: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """Lay changes over a scenario document, section by section."""
    changes = dict(changes)
    if isinstance(config := changes.get("config"), dict) and "gateways" in config:
        changes["config"] = {name: value for name, value in config.items() if name != "gateways"}
        changes["gateways"] = {"count": config["gateways"], "positions_m": None}
    merged = dict(document)
    for key, change in changes.items():
        present = merged.get(key)
        both_tables = isinstance(change, dict) and isinstance(present, dict)
        merged[key] = present | change if both_tables else change
    return merged
