"""The sections of a scenario, each checked by itself."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from twinloop_sim import limits
from twinloop_sim.backhaul.models import DelayModel, Kind
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import Section
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.radio.regions import EITHER, packaged_regions
from twinloop_sim.technologies.registry import built_in_rules

MAX_CHANNELS = 64  # as many as US915 has for uplinks at 125 kHz
OWN_KEYS = ("period_s", "payload_bytes", "hardware")
_OWN_BOUNDS = {
    "period_s": (1e-4, limits.MAX_DURATION_S),
    "payload_bytes": (1, limits.MAX_PAYLOAD_BYTES),
}
_ANY_NUMBER = (-1e12, 1e12)  # bounds so wide that they only keep the arithmetic finite


def _known_region(name: Any) -> str:
    for each in str(name).split(EITHER):
        if each.upper() not in packaged_regions():
            raise InputError(unknown("region", each, packaged_regions()))
    return str(name).upper()


def _on_the_ground(point: Any) -> Any:
    """Give a point of two coordinates a height of zero."""
    if isinstance(point, list | tuple) and len(point) == 2:
        return [*point, 0.0]
    return point


def _lower_case(name: Any) -> Any:
    return name.strip().lower() if isinstance(name, str) else name


ANY_CASE = BeforeValidator(_lower_case)
Metres = Annotated[float, Field(ge=-1e7, le=1e7)]
Position = Annotated[tuple[Metres, Metres, Metres], BeforeValidator(_on_the_ground)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Period = Annotated[float, Field(ge=1e-4, le=limits.MAX_DURATION_S)]
DeviceCount = Annotated[int, Field(ge=1, le=limits.MAX_MIXED_DEVICES, strict=True)]
Payload = Annotated[int, Field(ge=1, le=limits.MAX_PAYLOAD_BYTES)]


class Origin(Section):
    """The latitude and the longitude of (0, 0)."""

    origin_deg: tuple[Latitude, Longitude] | None = None


class Named(Section):
    """Things that may be listed, each with a place and a name."""

    positions_m: tuple[Position, ...] | None = Field(
        None, min_length=1, max_length=limits.MAX_DEVICES
    )
    names: tuple[str, ...] | None = None
    aliases: tuple[str, ...] | None = None  # a second name, such as an EUI

    @model_validator(mode="after")
    def _each_name_has_a_place(self) -> Self:
        for column in filter(None, (self.names, self.aliases)):
            if len(column) != len(self.positions_m or ()):
                raise InputError("give as many names as positions_m")
        return self

    def rows_of(self, names: Sequence[str]) -> list[int | None]:
        """The row with each of these names, or None. Case and an EUI's separators do not matter."""
        if not self.names:
            return [None] * len(names)
        columns = self.aliases or (), self.names
        row_of = {_plain(name): row for column in columns for row, name in enumerate(column)}
        return [row_of.get(_plain(name)) for name in names]


def _plain(name: str) -> str:
    digits = re.sub(r"^eui-|[-: ]", "", name.casefold())
    return digits if re.fullmatch(r"[0-9a-f]{16}", digits) else name.casefold()


class Devices(Named):
    """The fleet: where its devices stand, what they send, and what they are made of."""

    count: DeviceCount | None = None
    radius_m: float | None = Field(None, gt=0, le=1e7)
    # A column for any of ``OWN_KEYS`` or a parameter. None leaves a device the fleet's value.
    own: dict[str, tuple[float | str | None, ...]] = Field(default_factory=dict)
    period_s: Period
    arrivals: Annotated[Literal["periodic", "poisson", "synchronized"], ANY_CASE] = "periodic"
    jitter_pct: float = Field(10.0, ge=0, le=100)  # share of the period a packet may be late
    payload_bytes: Payload = 20
    queue_packets: int | None = Field(None, ge=1, le=1_000)
    battery_mah: float = Field(2400.0, gt=0, le=1e9)
    hardware: Annotated[str | None, ANY_CASE] = None
    # What a report's ``delivered`` counts. The KPI is always of the packets that were received.
    delivered: Annotated[Literal["received", "acknowledged"], ANY_CASE] = "received"

    @model_validator(mode="after")
    def _has_an_extent(self) -> Self:
        if self.positions_m is None and (self.count is None or self.radius_m is None):
            raise InputError("give count and radius_m, or positions_m, or positions_file")
        if self.positions_m is not None and self.count not in (None, len(self.positions_m)):
            raise InputError(
                f"count is {self.count}, but there are {len(self.positions_m)} positions"
            )
        return self

    @model_validator(mode="after")
    def _own_values_fit(self) -> Self:
        for key, column in self.own.items():
            if len(column) != self.number:
                raise InputError(f"{key} has {len(column)} values for {self.number} devices")
        for key, (low, high) in _OWN_BOUNDS.items():
            for value in {*self.own.get(key, ())} - {None}:
                if not (isinstance(value, float) and low <= value <= high):
                    raise InputError(f"a device's {key} must be from {low} to {high}, not {value}")
        return self

    def own_or(self, key: str, usual: Any) -> Any:
        """Each device's own value in an array, or just the usual one if none has its own."""
        if key not in self.own:
            return usual
        return np.array([usual if value is None else value for value in self.own[key]])

    def own_config(self, row: int | None) -> dict[str, Any]:
        """The settings that a row gives its device."""
        if row is None:
            return {}
        values = {key: column[row] for key, column in self.own.items() if key not in OWN_KEYS}
        return {key: value for key, value in values.items() if value is not None}

    @property
    def number(self) -> int:
        """How many devices there are, whether they were counted or listed."""
        return self.count or len(self.positions_m or ())


class Downlink(Section):
    """Traffic from the network to each device."""

    period_s: Period  # the mean time between packets for one device; they arrive at random
    payload_bytes: Payload = 20


class Peak(Section):
    """The largest fleet and the highest rate expected. ``[devices]`` is then the smallest."""

    count: DeviceCount | None = None
    period_s: Period | None = None


class Gateways(Named):
    """How many gateways there are or where they stand, and what each costs."""

    count: int | None = Field(None, ge=1, le=limits.MAX_GATEWAYS, strict=True)
    positions_m: tuple[Position, ...] | None = Field(
        None, min_length=1, max_length=limits.MAX_GATEWAYS
    )
    unit_cost: float = Field(100.0, ge=0, le=1e12)
    tx_power_dbm: float | None = Field(None, ge=-40, le=40)  # default: the technology's own

    @model_validator(mode="after")
    def _count_agrees(self) -> Self:
        if self.positions_m is not None and self.count not in (None, len(self.positions_m)):
            raise InputError(f"count is {self.count}, but positions_m has {len(self.positions_m)}")
        return self

    @property
    def number(self) -> int:
        """How many gateways there are: as counted, or as listed, or else one."""
        if self.count:
            return self.count
        return len(self.positions_m) if self.positions_m else 1


class Propagation(Section):
    """How signals weaken: by a named environment, by log-distance, or by a learned model."""

    environment: Annotated[Literal["indoor", "urban", "suburban", "rural"], ANY_CASE] = "suburban"
    exponent: float | None = Field(None, ge=0, le=10)
    reference_loss_db: float | None = Field(None, ge=0, le=200)
    shadowing_db: float = Field(0.0, ge=0, le=30)
    fading_db: float | None = Field(None, ge=0, le=30)
    # The text of model_file. A scenario holds the model itself, so that it never names a file.
    model: str | None = Field(None, repr=False)


class Lorawan(Section):
    """The settings of a LoRaWAN network. Other technologies ignore them."""

    region: Annotated[str, BeforeValidator(_known_region)] = "EU868"
    dwell: bool = True  # whether frames are limited to 400 ms, in AS923 and AU915
    channels: int = Field(8, ge=1, le=MAX_CHANNELS)
    receive_paths: int = Field(8, ge=1, le=100_000)
    capture: bool = True
    duty_cycle_pct: float | None = Field(None, ge=0.1, le=100)
    max_transmissions: int = Field(8, ge=1, le=15)  # of a confirmed packet


class Focus(Section):
    """The region of interest, whose cells always run packet by packet."""

    centre_m: Position = (0.0, 0.0, 0.0)
    radius_m: float = Field(gt=0, le=1e7)


class LocalRule(Section):
    """A rule by which each device changes its own settings, step by step."""

    name: str = Field(max_length=80)
    steps: int = Field(12, ge=1, le=limits.MAX_RULE_STEPS)  # each lasts duration_s
    parameters: dict[str, float] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _parameters_are_known(self) -> Self:
        known = self.tunable
        for name, value in self.parameters.items():
            if name not in known:
                raise InputError(unknown("parameter", name, known))
            known[name].check(name, value)
        return self

    @property
    def tunable(self) -> dict[str, Parameter]:
        """The rule's parameters, by name.

        A user's own rule has the parameters that it is given, and they take any number.
        """
        built_in = built_in_rules().get(self.name)
        if built_in:
            return built_in.parameters
        return {
            name: Parameter(values=(value,), default=value, bounds=_ANY_NUMBER)
            for name, value in self.parameters.items()
        }

    @property
    def values(self) -> dict[str, float]:
        """The value of each of the rule's parameters: as given, or else its default."""
        return {name: each.default for name, each in self.tunable.items()} | self.parameters


class Backhaul(Section):
    """The link from each gateway to the application."""

    model: Annotated[Kind, ANY_CASE] = "latency-rate"
    delay_ms: float = Field(0.0, ge=0, le=1e9)
    rate_bps: float | None = Field(None, ge=1, le=1e15)
    overhead_bytes: int = Field(0, ge=0, le=1_000_000)  # that a gateway adds to each packet
    fit: bool = False  # a live fleet learns the delay from its reports' timestamps

    @model_validator(mode="after")
    def _has_what_its_model_needs(self) -> Self:
        if self.model == "constant-bandwidth" and (self.delay_ms or self.fit or not self.rate_bps):
            raise InputError("constant-bandwidth takes rate_bps, and has no delay to give or fit")
        if self.model == "constant-delay" and self.rate_bps:
            raise InputError("constant-delay has no rate_bps; latency-rate has both")
        return self

    @property
    def delay_model(self) -> DelayModel:
        return DelayModel(self.model, self.delay_ms, self.rate_bps)
