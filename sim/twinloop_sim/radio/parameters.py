"""The parameters that can be set on a device, with their ranges and defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.radio.hardware import Hardware
from twinloop_sim.radio.lora import SPREADING_FACTORS, Region

Value = bool | int | float
Config = dict[str, Value]


@dataclass(frozen=True)
class Parameter:
    values: Sequence[Value]  # what a search tries
    default: Value
    bounds: tuple[float, float] | None = None  # where any number between them may be set
    why: str = ""

    def check(self, name: str, value: Any) -> Value:
        """Return the value in the parameter's own type."""
        is_switch = isinstance(self.default, bool)
        if isinstance(value, int | float) and (is_switch or not isinstance(value, bool)):
            if value in self.values:
                return self.values[self.values.index(value)]
            if self.bounds and self.bounds[0] <= value <= self.bounds[1]:
                return value
        low, high = self.bounds or (self.values[0], self.values[-1])
        kind = "a number" if self.bounds else "a whole number"
        allowed = "true or false" if is_switch else f"{kind} from {low} to {high}"
        raise InputError(f"{name} must be {allowed}{self.why}, not {value!r:.40}")


def wpan_parameters(hardware: Hardware) -> dict[str, Parameter]:
    levels = hardware.power_levels_dbm
    return {
        "min_be": Parameter(tuple(range(8)), 3),
        "max_be": Parameter(tuple(range(3, 9)), 5),
        "csma_backoffs": Parameter(tuple(range(6)), 4),
        "frame_retries": Parameter(tuple(range(8)), 3),
        "tx_power_dbm": Parameter(levels, 0, (levels[0], levels[-1])),
    }


def lorawan_parameters(
    hardware: Hardware, region: Region, payload_bytes: int
) -> dict[str, Parameter]:
    levels = hardware.power_levels_dbm
    legal = tuple(level for level in levels if level <= region.max_power_dbm)
    factors = region.spreading_factors(payload_bytes)
    why = "" if factors == SPREADING_FACTORS else f" for {payload_bytes} bytes in this region"
    return {
        "spreading_factor": Parameter(factors, 7, why=why),
        "coding_rate": Parameter((1, 2, 3, 4), 1),
        "crc": Parameter((False, True), True),
        "confirmed": Parameter((False, True), False),
        # The regional limit is on radiated power, so an antenna or a cable may justify more.
        "tx_power_dbm": Parameter(legal, 14, (0, levels[-1])),
    }


def check_values(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> Config:
    for name in values:
        if name not in parameters:
            raise InputError(unknown("parameter", name, parameters))
    return {name: parameters[name].check(name, value) for name, value in values.items()}


def is_consistent(config: Mapping[str, Any]) -> Any:
    """The one rule between parameters. It takes single values or columns of them."""
    return config.get("min_be", 0) <= config.get("max_be", 8)


def complete_config(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> Config:
    """Check the values, and fill in the defaults."""
    config = {name: parameter.default for name, parameter in parameters.items()}
    config |= check_values(parameters, values)
    if not is_consistent(config):
        raise InputError(f"min_be ({config['min_be']}) must be at most max_be ({config['max_be']})")
    return config


def format_config(config: Mapping[str, Value]) -> str:
    return ", ".join(f"{name}={str(value).lower()}" for name, value in config.items())
