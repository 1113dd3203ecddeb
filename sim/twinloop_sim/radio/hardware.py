"""Hardware profiles: currents, receiver and MAC timing. They are the learners' priors too."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, field_validator

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.documents import Section, read_document, validate

_FOLDER = Path(__file__).parents[1] / "data" / "hardware"

STATES = ("tx", "rx", "idle", "sleep")
# Transmit current is known at the two ends of the power range, and follows the profile's curve
# between them. That keeps energy linear in five numbers that can be learned.
CURRENTS = ("tx_min", "tx_max", "rx", "idle", "sleep")
_LEAST_RISE_MA = 1e-6  # from the lowest power to the highest, since it is divided by


@dataclass(frozen=True, kw_only=True)
class Hardware:
    """One device's radio, or its whole board. The files are described in docs/scenarios.md."""

    technology: str
    tx_curve: tuple[tuple[float, float], ...]  # (dBm, mA), rising
    power_levels_dbm: tuple[int, ...]
    rx_ma: float
    idle_ma: float
    sleep_ma: float
    noise_dbm: float
    voltage_v: float = 3.3
    rssi_floor_dbm: float = -200.0  # weaker frames are reported at this level
    # The rest is for 802.15.4.
    cca_threshold_dbm: float = -77.0  # energy above this makes the channel busy
    senses_carrier: bool = False  # a frame being received makes the channel busy, however weak
    listens_when_idle: bool = False
    cochannel_db: float = 3.0  # how much more another frame hurts than noise of the same power
    # lr-wpan reckons bit errors only when another frame starts or its own ends, and so overlooks
    # an interferer that has ended in between.
    overlooks_ended_frames: bool = False
    backoff_unit_us: int = 320  # the standard's aUnitBackoffPeriod: 20 symbols of 16 us

    @property
    def currents_ma(self) -> Floats:
        """The nominal value of each of ``CURRENTS``."""
        _, tx_min_ma = self.tx_curve[0]
        _, tx_max_ma = self.tx_curve[-1]
        return np.array([tx_min_ma, tx_max_ma, self.rx_ma, self.idle_ma, self.sleep_ma])

    def with_currents(self, currents_ma: Floats) -> "Hardware":
        """The same hardware with other ``CURRENTS``. The transmit curve keeps its shape."""
        low_ma, high_ma, rx_ma, idle_ma, sleep_ma = map(float, currents_ma)
        high_ma = max(high_ma, low_ma + _LEAST_RISE_MA)
        powers_dbm, curve_ma = zip(*self.tx_curve, strict=True)
        stretched_ma = np.interp(curve_ma, self.currents_ma[:2], [low_ma, high_ma]).tolist()
        tx_curve = tuple(zip(powers_dbm, stretched_ma, strict=True))
        return replace(self, tx_curve=tx_curve, rx_ma=rx_ma, idle_ma=idle_ma, sleep_ma=sleep_ma)

    def tx_ma(self, tx_power_dbm: Any) -> Any:
        """The current while sending, at one power or at each of several."""
        curve_dbm, curve_ma = zip(*self.tx_curve, strict=True)
        return np.interp(tx_power_dbm, curve_dbm, curve_ma)

    def as_currents_of(self, other: "Hardware") -> Floats:
        """The ``CURRENTS`` at which the other hardware would draw as much power as this."""
        ends_dbm = [other.tx_curve[0][0], other.tx_curve[-1][0]]
        currents_ma = np.array([*self.tx_ma(ends_dbm), *self.currents_ma[2:]])
        return currents_ma * self.voltage_v / other.voltage_v

    def exposure_s(self, state_s: Floats, tx_power_dbm: Floats) -> Floats:
        """Turn rows of time in ``STATES`` into rows of time at each of ``CURRENTS``.

        Time on air is split between the lowest and the highest transmit current, in the
        proportion that gives the current at the row's ``tx_power_dbm``.
        """
        low_ma, high_ma = self.tx_curve[0][1], self.tx_curve[-1][1]
        share_at_max = (self.tx_ma(tx_power_dbm) - low_ma) / (high_ma - low_ma)
        tx_s = state_s[:, 0]
        return np.column_stack([tx_s * (1 - share_at_max), tx_s * share_at_max, state_s[:, 1:]])


_Current = Annotated[float, Field(ge=0, le=1e5)]
_Level = Annotated[float, Field(ge=-200, le=50)]


class _HardwareFile(Section):
    """A profile as it is written. A key that is left out has the default of ``Hardware``."""

    technology: str
    tx_ma: dict[float, _Current] = Field(min_length=2)  # by power in dBm
    tx_powers_dbm: tuple[int, ...] = Field(min_length=1)
    rx_ma: _Current
    idle_ma: _Current
    sleep_ma: _Current
    noise_dbm: _Level
    voltage_v: float | None = Field(None, gt=0, le=1_000)
    rssi_floor_dbm: _Level | None = None
    cca_threshold_dbm: _Level | None = None
    senses_carrier: bool | None = None
    listens_when_idle: bool | None = None
    cochannel_db: float | None = Field(None, ge=-30, le=30)
    overlooks_ended_frames: bool | None = None
    backoff_unit_us: int | None = Field(None, ge=1, le=1_000_000)

    @field_validator("tx_ma")
    @classmethod
    def _rises_with_power(cls, curve: dict[float, float]) -> dict[float, float]:
        currents_ma = [curve[power_dbm] for power_dbm in sorted(curve)]
        if currents_ma != sorted(currents_ma) or currents_ma[0] == currents_ma[-1]:
            raise InputError("the current must rise with the power")
        return curve


class HardwareChanges(Section):
    """A scenario's ``[hardware]``, which is laid over a profile."""

    base: str | None = None
    tx_ma: _Current | dict[float, _Current] | None = None  # at the usual power, or by power in dBm
    tx_powers_dbm: tuple[Annotated[int, Field(ge=-40, le=30)], ...] | None = Field(
        None, min_length=1
    )
    rx_ma: _Current | None = None
    idle_ma: _Current | None = None
    sleep_ma: _Current | None = None
    voltage_v: float | None = Field(None, gt=0, le=1_000)
    sensitivity_dbm: float | None = Field(None, ge=-160, le=-30)

    def _tx_curve(self, base: Hardware, usual_dbm: float) -> tuple[tuple[float, float], ...]:
        """One current scales the profile's curve, and several replace it."""
        if self.tx_ma is None:
            return base.tx_curve
        given = self.tx_ma if isinstance(self.tx_ma, dict) else {usual_dbm: self.tx_ma}
        curve = sorted(given.items())
        if len(curve) == 1:
            factor = curve[0][1] / float(base.tx_ma(curve[0][0]))
            curve = [(power_dbm, factor * current_ma) for power_dbm, current_ma in base.tx_curve]
        currents_ma = [current_ma for _, current_ma in curve]
        if len(set(currents_ma)) < 2 or currents_ma != sorted(currents_ma):
            raise InputError("hardware.tx_ma: the current must rise with the power")
        return tuple(curve)

    def over(self, base: Hardware, usual_dbm: float, required_snr_db: float) -> Hardware:
        """The profile with these changes.

        :param required_snr_db: by how much a data sheet's sensitivity lies above the noise
        """
        changes = self.model_dump(
            exclude_none=True, include={"rx_ma", "idle_ma", "sleep_ma", "voltage_v"}
        )
        if self.sensitivity_dbm is not None:
            changes["noise_dbm"] = self.sensitivity_dbm - required_snr_db
        tx_curve = self._tx_curve(base, usual_dbm)
        tabled_dbm = [round(each) for each in self.tx_ma] if isinstance(self.tx_ma, dict) else []
        levels_dbm = tuple(sorted({*(self.tx_powers_dbm or [*base.power_levels_dbm, *tabled_dbm])}))
        return replace(base, tx_curve=tx_curve, power_levels_dbm=levels_dbm, **changes)


def _with_base(path: Path) -> dict[str, Any]:
    """A file's keys, laid over those of the packaged profile that its ``base`` names."""
    document = read_document(path)
    base = document.pop("base", None)
    if base is None:
        return document
    names = sorted(each.stem for each in _FOLDER.glob("*.toml"))
    if base not in names:
        raise InputError(f"{path}: base: {unknown('hardware', str(base), names)}")
    return _with_base(_FOLDER / f"{base}.toml") | document


def read_hardware(path: Path) -> Hardware:
    """Read a profile from a TOML or JSON file, whether it is ours or a user's."""
    keys = validate(_HardwareFile, _with_base(path), path).model_dump(exclude_none=True)
    tx_curve = tuple(sorted(keys.pop("tx_ma").items()))
    power_levels_dbm = tuple(sorted(keys.pop("tx_powers_dbm")))
    return Hardware(tx_curve=tx_curve, power_levels_dbm=power_levels_dbm, **keys)


@cache
def packaged_hardware() -> dict[str, Hardware]:
    """The profiles that come with Twinloop, by name.

    >>> packaged_hardware()["sx127x"].rx_ma
    11.2
    """
    return {path.stem: read_hardware(path) for path in sorted(_FOLDER.glob("*.toml"))}


@cache
def hardware_for(technology: str) -> dict[str, Hardware]:
    """Those of the packaged profiles that are of one technology."""
    profiles = packaged_hardware().items()
    return {name: profile for name, profile in profiles if profile.technology == technology}
