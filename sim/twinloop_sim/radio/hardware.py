"""Hardware profiles: currents, receiver and MAC timing. They are the learners' priors too."""

from dataclasses import dataclass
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

    def exposure_s(self, state_s: Floats, tx_power_dbm: Floats) -> Floats:
        """Turn rows of time in ``STATES`` into rows of time at each of ``CURRENTS``.

        Time on air is split between the lowest and the highest transmit current, in the
        proportion that gives the current at the row's ``tx_power_dbm``.
        """
        curve_dbm, curve_ma = zip(*self.tx_curve, strict=True)
        tx_ma = np.interp(tx_power_dbm, curve_dbm, curve_ma)
        share_at_max = (tx_ma - curve_ma[0]) / (curve_ma[-1] - curve_ma[0])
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
