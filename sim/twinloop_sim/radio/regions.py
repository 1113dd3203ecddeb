"""Regional plans: what a region's law and the LoRaWAN standard allow a device and a gateway."""

from functools import cache
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate

_FOLDER = Path(__file__).parents[1] / "data" / "regions"
_DutyCycle = Annotated[float, Field(gt=0, le=100)]


class Region(Section):
    """One plan. Each pair has a value for the first receive window, and one for the second."""

    data_rates: tuple[Annotated[int, Field(ge=7, le=12)], ...]  # the spreading factor of each
    max_payload_bytes: tuple[Annotated[int, Field(ge=0, le=250)], ...]  # at each data rate
    max_power_dbm: int
    duty_cycle_pct: _DutyCycle
    downlink_bandwidth_hz: int = Field(gt=0)
    gateway_power_dbm: tuple[float, float]
    gateway_duty_cycle_pct: tuple[_DutyCycle, _DutyCycle]

    @model_validator(mode="after")
    def _each_rate_has_a_payload(self) -> Self:
        if not self.data_rates or len(self.data_rates) != len(self.max_payload_bytes):
            raise InputError("give max_payload_bytes for each of the data_rates")
        return self

    def spreading_factors(self, payload_bytes: int) -> tuple[int, ...]:
        """The spreading factors that may carry a payload of this size, lowest first."""
        rates = zip(self.data_rates, self.max_payload_bytes, strict=True)
        return tuple(sorted(factor for factor, most in rates if payload_bytes <= most))


def read_region(path: Path) -> Region:
    """Read a plan from a TOML or JSON file, whether it is ours or a user's."""
    return validate(Region, read_document(path), path)


@cache
def packaged_regions() -> dict[str, Region]:
    """The plans that come with Twinloop, by name.

    >>> packaged_regions()["EU868"].spreading_factors(payload_bytes=52)
    (7, 8, 9)
    """
    return {path.stem: read_region(path) for path in sorted(_FOLDER.glob("*.toml"))}
