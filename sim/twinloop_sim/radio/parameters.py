"""The parameters that can be set on a device, with their ranges and defaults."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from twinloop_sim.errors import InputError, unknown

Value = bool | int | float
Config = dict[str, Value]


@dataclass(frozen=True)
class Parameter:
    """One setting of a device."""

    values: Sequence[Value]  # what a search tries
    default: Value
    bounds: tuple[float, float] | None = None  # where any number between them may be set
    why: str = ""  # why the values are so few, for the message that refuses another value
    at_most: str | None = None  # another parameter, which this one may not exceed
    simulated: Sequence[Value] = ()  # what a device may be found on, if that is more than values
    # What the controller tries on a live fleet: any value, only the lowest, or only those that a
    # scenario's [search] lists.
    advised: Literal["any", "lowest", "if listed"] = "any"
    unsearched: Sequence[Value] = ()  # further values that may be set
    needs_report: bool = False  # it is set only on a device that has shown that it has it
    has_offsets: bool = True  # a twin's offsets vary with it; these are stored, so it cannot change
    legal_most: Value | None = None  # a device is never asked for more

    def check(self, name: str, value: Any) -> Value:
        """Return the value in the parameter's own type. One that is not allowed is an error.

        :param name: what the error message calls the parameter.

        >>> Parameter(values=range(7, 13), default=7).check("spreading_factor", 9.0)
        9
        """
        if self._accepts_type_of(value):
            if value in self.values:
                return self.values[self.values.index(value)]
            if value in self.unsearched:
                return self.unsearched[self.unsearched.index(value)]
            if self.bounds and self.bounds[0] <= value <= self.bounds[1]:
                return value
        raise InputError(f"{name} must be {self._describe_allowed()}{self.why}, not {value!r:.40}")

    def _accepts_type_of(self, value: Any) -> bool:
        """Any parameter takes a number, but only a switch takes true or false."""
        if isinstance(value, bool):
            return isinstance(self.default, bool)
        return isinstance(value, int | float)

    def _describe_allowed(self) -> str:
        if isinstance(self.default, bool):
            return "true or false"
        if self.bounds:
            return f"a number from {self.bounds[0]} to {self.bounds[1]}"
        allowed = [*self.values, *self.unsearched]
        if len(allowed) > 1 and allowed[-1] - allowed[0] >= len(allowed):
            return f"one of {', '.join(map(str, allowed))}"
        return f"a whole number from {allowed[0]} to {allowed[-1]}"


def check_values(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> Config:
    """Check that each name is a parameter and each value is allowed, and return the values."""
    for name in values:
        if name not in parameters:
            raise InputError(unknown("parameter", name, parameters))
    return {name: parameters[name].check(name, value) for name, value in values.items()}


def is_consistent(parameters: Mapping[str, Parameter], config: Mapping[str, Any]) -> Any:
    """Whether no parameter exceeds its ``at_most``. It takes single values or columns of them."""
    fits: Any = True
    for name, parameter in parameters.items():
        if name in config and parameter.at_most in config:
            fits = fits & (config[name] <= config[str(parameter.at_most)])
    return fits


def broken_order(
    parameters: Mapping[str, Parameter], config: Mapping[str, Any]
) -> tuple[str, str] | None:
    """The first parameter that is above its ``at_most`` on any device, and that limit's name."""
    for name, parameter in parameters.items():
        if parameter.at_most and not np.all(is_consistent({name: parameter}, config)):
            return name, parameter.at_most
    return None


def complete_config(parameters: Mapping[str, Parameter], values: Mapping[str, Any]) -> Config:
    """Check the values, and fill in the defaults."""
    config = {name: parameter.default for name, parameter in parameters.items()}
    config |= check_values(parameters, values)
    for name, parameter in parameters.items():
        limit = parameter.at_most
        if limit and config[name] > config[limit]:
            raise InputError(f"{name} ({config[name]}) must be at most {limit} ({config[limit]})")
    return config


def format_config(config: Mapping[str, Value]) -> str:
    """A configuration on one line, as users would write it.

    >>> format_config({"spreading_factor": 9, "confirmed": True})
    'spreading_factor=9, confirmed=true'
    """
    return ", ".join(f"{name}={str(value).lower()}" for name, value in config.items())
