"""Regional plans: what a region's law and the LoRaWAN standard allow a device and a gateway."""

from functools import cache, lru_cache
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate

_FOLDER = Path(__file__).parents[1] / "data" / "regions"
_DutyCycle = Annotated[float, Field(gt=0, le=100)]
_Payloads = tuple[Annotated[int, Field(ge=0, le=250)], ...]

NARROW_KHZ = 125
EITHER = "|"  # between the names of regions that could not be told apart
_DB_PER_INDEX = 2
_ANTENNA_GAIN_DB = 2  # that a device takes off the radiated limit


class WideRate(Section):
    """A data rate of more than 125 kHz."""

    index: int = Field(ge=0, le=15)
    spreading_factor: int = Field(ge=7, le=12)
    bandwidth_khz: Literal[250, 500]


class Region(Section):
    """One plan. Each pair has a value for the first receive window, and one for the second."""

    data_rates: tuple[Annotated[int, Field(ge=7, le=12)], ...]  # the spreading factor of each
    max_payload_bytes: _Payloads  # at each data rate; 0 forbids the rate
    max_payload_bytes_with_dwell: _Payloads | None = None  # where an operator may lift the limit
    wide_rates: tuple[WideRate, ...] = ()
    band_id: str = ""  # its name in The Things Stack
    uplink_band_mhz: tuple[float, float] = (0.0, 0.0)
    max_power_dbm: int  # at the antenna's connector
    max_eirp_dbm: float = 16.0
    max_power_index: int = Field(7, ge=0, le=15)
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
        return tuple(sorted(factor for factor, most in rates if max(payload_bytes, 1) <= most))

    def with_dwell(self) -> "Region":
        """The plan under its limit of 400 ms on a frame, if it has one that can be on."""
        limited = self.max_payload_bytes_with_dwell or self.max_payload_bytes
        return self.model_copy(update={"max_payload_bytes": limited})

    @property
    def rates(self) -> dict[int, tuple[int, int]]:
        """The spreading factor and the bandwidth in kHz of each LoRa data rate."""
        narrow = {index: (factor, NARROW_KHZ) for index, factor in enumerate(self.data_rates)}
        return narrow | {r.index: (r.spreading_factor, r.bandwidth_khz) for r in self.wide_rates}

    @property
    def _index_zero_dbm(self) -> int:
        return int((self.max_eirp_dbm - _ANTENNA_GAIN_DB) // _DB_PER_INDEX * _DB_PER_INDEX)

    def power_dbm(self, index: int) -> int:
        """The power at an index of ``LinkADRReq``, for a radio that reaches ``max_power_dbm``.

        >>> [packaged_regions()["US915"].power_dbm(index) for index in (0, 4, 5)]
        [20, 20, 18]
        """
        return min(self._index_zero_dbm - _DB_PER_INDEX * index, self.max_power_dbm)

    def power_index(self, power_dbm: float) -> int:
        """The index of the highest power that is at most this one, or else of the lowest."""
        indexes = range(self.max_power_index + 1)
        return next((each for each in indexes if self.power_dbm(each) <= power_dbm), indexes[-1])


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


@cache
def region_named(name: str, *, has_dwell: bool = True) -> Region:
    """A packaged plan. For several, joined by ``EITHER``, it has the strictest of each limit.

    >>> either = region_named("AU915|KR920")
    >>> either.max_power_dbm, either.spreading_factors(20)
    (12, (7, 8, 9))
    """
    plans = [packaged_regions()[each] for each in name.split(EITHER)]
    plans = [plan.with_dwell() if has_dwell else plan for plan in plans]
    payloads = [dict(zip(plan.data_rates, plan.max_payload_bytes, strict=True)) for plan in plans]
    first = plans[0]
    strictest = {
        "max_payload_bytes": tuple(min(p.get(f, 0) for p in payloads) for f in first.data_rates),
        "max_power_dbm": min(plan.max_power_dbm for plan in plans),
        "duty_cycle_pct": min(plan.duty_cycle_pct for plan in plans),
    }
    return first.model_copy(update=strictest)


@lru_cache(maxsize=1_024)
def regions_at(frequency_hz: float) -> str | None:
    """The regions whose devices may send on a frequency, joined by ``EITHER``.

    >>> regions_at(868.1e6), regions_at(922.1e6), regions_at(0)
    ('EU868', 'AS923|AU915|KR920', None)
    """
    plans = packaged_regions().items()
    megahertz = frequency_hz / 1e6
    names = [
        n for n, plan in plans if plan.uplink_band_mhz[0] <= megahertz < plan.uplink_band_mhz[1]
    ]
    return EITHER.join(names) or None


@lru_cache(maxsize=256)
def region_called(label: str) -> str | None:
    """The region that a server's own name stands for.

    >>> region_called("us915_1"), region_called("AS_923_2"), region_called("mine")
    ('US915', 'AS923', None)
    """
    for name, plan in packaged_regions().items():
        if label.upper().startswith((name, plan.band_id)):
            return name
    return None


def common_regions(known: str | None, shown: str) -> str:
    """Those that are in both, or else those that were just shown.

    >>> common_regions("EU868|IN865", "EU868")
    'EU868'
    """
    if known is None or known == shown:
        return shown
    return EITHER.join(each for each in shown.split(EITHER) if each in known.split(EITHER)) or shown
