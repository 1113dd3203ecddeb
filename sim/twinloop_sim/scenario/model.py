"""A scenario as a whole: the rules between its sections, and what follows from them."""

from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from twinloop_sim import limits
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.documents import validate
from twinloop_sim.kpis import RANKED, REPORTED, Goal
from twinloop_sim.radio.hardware import Hardware, HardwareChanges
from twinloop_sim.radio.learned import Learned, parse_learned
from twinloop_sim.radio.learned_loss import LearnedLoss, parse_model
from twinloop_sim.radio.links import links_kept
from twinloop_sim.radio.parameters import (
    Config,
    Parameter,
    Value,
    check_values,
    complete_config,
)
from twinloop_sim.radio.propagation import EXPONENTS, LogDistance
from twinloop_sim.radio.regions import Region, region_named
from twinloop_sim.scenario.merging import merge
from twinloop_sim.scenario.routing import Routing
from twinloop_sim.scenario.sections import (
    ANY_CASE,
    OWN_KEYS,
    Backhaul,
    Devices,
    Downlink,
    Focus,
    Gateways,
    LocalRule,
    Lorawan,
    Origin,
    Peak,
    Propagation,
)
from twinloop_sim.technologies.protocol import Technology
from twinloop_sim.technologies.registry import built_in_rules, technology_named

# How many periods a scenario without duration_s runs. It trades precision against run time.
_DEFAULT_PERIODS = 60
# The most frames that resolution = "auto" runs packet by packet. It trades detail against run time.
_MIXED_FRAMES = 2_000_000


class Scenario(Origin):
    """A fleet, its surroundings, its configuration and its goals.

    The keys are described in docs/scenarios.md.
    """

    technology: Annotated[str, ANY_CASE]
    duration_s: float | None = Field(None, ge=1e-3, le=limits.MAX_DURATION_S)
    resolution: Annotated[Literal["packet", "analytic", "auto"], ANY_CASE] = "packet"
    devices: Devices
    peak: Peak | None = None
    downlink: Downlink | None = None
    gateways: Gateways = Gateways()
    hardware_changes: HardwareChanges | None = Field(None, alias="hardware")
    calibration: str | None = Field(None, repr=False)  # the text of calibration_file
    propagation: Propagation = Propagation()
    lorawan: Lorawan = Lorawan()
    routing: Routing | None = None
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
        self._check_hardware()
        self._check_payload()
        self._check_what_is_counted()
        self._check_routing()
        self._check_weights()
        self._check_rule()
        self._check_config_and_search()
        self._check_own_settings()
        if self.propagation.model:
            parse_model(self.propagation.model)  # raises if the model is unsound
        self._check_size()
        self.ends()  # raises if the peak is not a valid scenario too
        return self

    def _check_hardware(self) -> None:
        profiles = self.radio.hardware_profiles()
        named: list[tuple[str, Any]] = [
            ("devices.hardware", self.devices.hardware),
            ("hardware.base", self._base_name),
        ]
        named += [("a device's hardware", each) for each in {*self.devices.own.get("hardware", ())}]
        for key, name in named:
            if name is not None and name not in profiles:
                raise InputError(
                    f"{key}: {unknown(f'{self.technology} hardware', str(name), profiles)}"
                )
        if self.devices.hardware not in (None, self._base_name):
            raise InputError("devices.hardware and hardware.base name different profiles")
        if learned := self.learned:
            other = learned.technology or (learned.currents and learned.currents.technology)
            if other not in (None, self.technology):
                raise InputError(f"calibration_file: it is of {other}, not of {self.technology}")
        self.hardware  # noqa: B018 (it raises if the changes are unsound)

    def _check_own_settings(self) -> None:
        columns = {key: each for key, each in self.devices.own.items() if key not in OWN_KEYS}
        first_row = {row: place for place, row in enumerate(zip(*columns.values(), strict=True))}
        for place in first_row.values():
            try:
                complete_config(self.parameters, self.config | self.devices.own_config(place))
            except InputError as error:
                name = self.devices.names[place] if self.devices.names else place + 1
                raise InputError(f"device {name}: {error}") from error

    def _check_what_is_counted(self) -> None:
        if self.devices.delivered == "acknowledged" and not self.radio.has_site_effects:
            raise InputError(f"devices.delivered: {self.technology} counts no acknowledgements")

    def _check_routing(self) -> None:
        if self.routing is None:
            return
        if not self.radio.has_routing:
            raise InputError(f"routing: {self.technology} devices send straight to their gateways")
        if self.downlink:
            raise InputError("routing: packets are forwarded only upward, so leave out [downlink]")
        self.routing.check(self.devices.number, self.devices)

    def _check_payload(self) -> None:
        most = self.radio.largest_payload_bytes(self)
        own_bytes = np.max(self.devices.own_or("payload_bytes", 0))
        if max(self.largest_payload_bytes, own_bytes) > most:
            raise InputError(
                f"payload_bytes: a {self.technology} packet carries at most {most} bytes"
            )

    def _check_weights(self) -> None:
        if not any(self.kpi_weights.values()):
            raise InputError("weights: at least one must be above zero")

    def _check_rule(self) -> None:
        if self.rule is None:
            return
        if self.rule.name in built_in_rules() and self.rule.name not in self.radio.rules:
            raise InputError(f"rule: {self.rule.name} is not for {self.technology}")
        if self.resolution != "packet":
            raise InputError('rule: devices follow a rule only at resolution = "packet"')

    def _check_config_and_search(self) -> None:
        try:
            self.device_config()
        except InputError as error:
            raise InputError(f"config: {error}") from error
        try:
            self._listed_values()
        except InputError as error:
            raise InputError(f"search: {error}") from error

    def _check_size(self) -> None:
        """Refuse a run at packet level that has too many devices, frames or links."""
        devices = self.devices.number
        gateways = self.gateways.number
        if self.is_mixed(devices, self.frames):
            return
        to_gateways = devices * links_kept(devices, gateways, self.radio.gateways_kept(devices))
        links = max(to_gateways, self.radio.links_between_devices(devices, gateways))
        check_packet_level(devices, self.frames * self._steps)
        if links > limits.MAX_LINKS:
            raise LimitError(
                f"{devices:,} devices and {gateways:,} gateways make {links:,} links, "
                f"and the limit is {limits.MAX_LINKS:,}"
            )

    def is_mixed(self, devices: int, frames: float) -> bool:
        """Whether analytic models stand for some of a run of this size. None knows of relays."""
        if self.routing:
            return False
        is_large = frames > _MIXED_FRAMES or devices > limits.MAX_DEVICES
        return self.resolution == "analytic" or (self.resolution == "auto" and is_large)

    def work(self, devices: int, frames: float) -> float:
        """What a run of this size costs, in frames."""
        if self.is_mixed(devices, frames):
            return min(frames, _MIXED_FRAMES) + devices
        return frames * self._steps

    @property
    def _steps(self) -> int:
        """How many times a run simulates ``run_s``: once, or once for each step of a rule."""
        return self.rule.steps if self.rule else 1

    @property
    def _flows(self) -> list[Devices | Downlink]:
        """The sections that describe traffic: the uplink, and the downlink if there is one."""
        return [self.devices, self.downlink] if self.downlink else [self.devices]

    @property
    def largest_payload_bytes(self) -> int:
        """The larger of the uplink's payload and the downlink's."""
        return max(flow.payload_bytes for flow in self._flows)

    @property
    def frames(self) -> float:
        """How many frames one run offers, before any retry."""
        rate_hz = sum(
            self.radio.frames_per_packet(flow.payload_bytes) / flow.period_s for flow in self._flows
        )
        if "period_s" in self.devices.own:
            periods_s = self.devices.own_or("period_s", self.devices.period_s)
            rate_hz += float(np.mean(1 / periods_s)) - 1 / self.devices.period_s
        return self.devices.number * self.run_s * rate_hz

    @property
    def run_s(self) -> float:
        """The simulated time of one run: ``duration_s``, or else a default number of periods."""
        default_s = min(_DEFAULT_PERIODS * self.devices.period_s, limits.MAX_DURATION_S)
        return self.duration_s or default_s

    @property
    def radio(self) -> Technology:
        """All that is particular to this scenario's technology."""
        return technology_named(self.technology)

    @property
    def learned(self) -> Learned | None:
        """What its ``calibration_file`` holds."""
        return parse_learned(self.calibration) if self.calibration else None

    @property
    def _base_name(self) -> str:
        base = self.hardware_changes.base if self.hardware_changes else None
        return (base or self.devices.hardware or self.radio.priors.hardware).lower()

    @cached_property
    def hardware(self) -> Hardware:
        """The fleet's profile, with ``[hardware]`` and then any learned currents laid over it."""
        priors = self.radio.priors
        hardware = self.radio.hardware_profiles()[self._base_name]
        if changes := self.hardware_changes:
            hardware = changes.over(hardware, priors.tx_power_dbm, priors.required_snr_db)
        if self.learned and self.learned.currents:
            hardware = self.learned.currents.over(hardware)
        return hardware

    def own_currents_ma(self) -> Any:
        """One row of ``CURRENTS``, or one for each device if any has hardware of its own."""
        if "hardware" not in self.devices.own:
            return self.hardware.currents_ma
        profiles = {**self.radio.hardware_profiles(), self._base_name: self.hardware}
        rows = {name: each.as_currents_of(self.hardware) for name, each in profiles.items()}
        return np.array([rows[name] for name in self.devices.own_or("hardware", self._base_name)])

    def own_settings(self, config: Config) -> dict[str, Any]:
        """A complete configuration, with a column for each setting that devices have their own."""
        return {name: self.devices.own_or(name, value) for name, value in config.items()}

    @property
    def region(self) -> Region:
        return region_named(self.lorawan.region, has_dwell=self.lorawan.dwell)

    @property
    def path_loss(self) -> LogDistance:
        """The path-loss model: a learned one if the scenario has it, and else log-distance."""
        given = self.propagation
        if given.model:
            learned = parse_model(given.model)
            if given.shadowing_db:
                return replace(learned, shadowing_db=given.shadowing_db)
            return learned
        if self.learned and self.learned.path_loss:
            return LearnedLoss.of(self.learned.path_loss)
        exponent = given.exponent
        if exponent is None:
            exponent = EXPONENTS[given.environment]
        reference_loss_db = given.reference_loss_db
        if reference_loss_db is None:
            reference_loss_db = self.radio.priors.reference_loss_db
        return LogDistance(exponent, reference_loss_db, given.shadowing_db)

    @property
    def fading_db(self) -> float:
        """The standard deviation of each frame's fading: as given, or as learned, or zero."""
        given = self.propagation
        if given.fading_db is not None:
            return given.fading_db
        if given.model:
            return parse_model(given.model).fading_db
        return self.path_loss.fading_db if isinstance(self.path_loss, LearnedLoss) else 0.0

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What can be set on a device, by name."""
        return self.radio.parameters(self)

    @property
    def parsed_goals(self) -> tuple[Goal, ...]:
        return tuple(Goal.parse(f"{name} {bound}") for name, bound in self.goals.items())

    @property
    def kpi_weights(self) -> dict[str, float]:
        """Each KPI's weight in the ranking. The usual four weigh 1 unless ``[weights]`` says."""
        return dict.fromkeys(RANKED, 1.0) | self.weights

    def device_config(self) -> Config:
        """Every parameter's value: from ``[config]``, or the default."""
        return complete_config(self.parameters, self.config)

    def _listed_values(self) -> dict[str, tuple[Value, ...]]:
        """The values that ``[search]`` lists, checked, sorted and without repeats."""
        known = dict(self.parameters)
        if self.rule:
            known |= self.rule.tunable
        known["gateways"] = Parameter(range(1, limits.MAX_GATEWAYS + 1), default=1)
        listed = {}
        for name, values in self.search.items():
            checked = {check_values(known, {name: value})[name] for value in values}
            listed[name] = tuple(sorted(checked))
        return listed

    def device_values(self) -> dict[str, tuple[Value, ...]]:
        """What may be tried on a device: from ``[search]``, or a parameter's whole range."""
        listed = self._listed_values()
        return {
            name: listed.get(name, tuple(parameter.values))
            for name, parameter in self.parameters.items()
        }

    def search_values(self) -> dict[str, tuple[Value, ...]]:
        """The values that a search may try, by parameter.

        Under a rule the devices choose for themselves, so it is the rule that is tuned.
        """
        if self.rule is None:
            values = self.device_values()
        else:
            values = {name: tuple(each.values) for name, each in self.rule.tunable.items()}
        return values | self._listed_values()

    def ends(self) -> dict[str, "Scenario"]:
        """The deployments to evaluate: this one, or its smallest and its largest."""
        if self.peak is None:
            return {"only": self}
        smallest = {"peak": None, "duration_s": self.run_s}
        largest = smallest | {"devices": self.peak.model_dump(exclude_none=True)}
        return {"smallest": self.changed(smallest), "largest": self.changed(largest, "peak")}

    def changed(self, changes: dict[str, Any], source: str = "changes") -> "Scenario":
        """A copy with some keys replaced, checked again as a whole.

        :param changes: a partial scenario document, such as ``{"devices": {"count": 10}}``.
        :param source: what an error message names as the origin of the changes.
        """
        return validate(Scenario, merge(self.model_dump(exclude_none=True), changes), source)


def check_packet_level(devices: int, frames: float) -> None:
    """Raise ``LimitError`` if a run of this size is too large to simulate packet by packet."""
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
