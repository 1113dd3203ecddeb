"""A ``calibration_file``: what has been learned of a site, for a scenario to start from."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from twinloop_sim.errors import InputError
from twinloop_sim.files.text import read_checked_text, write_text
from twinloop_sim.radio.hardware import Hardware
from twinloop_sim.radio.learned_loss import LossModel

_Amount = Annotated[float, Meta(ge=0, le=1e6)]
_Ratio = Annotated[float, Meta(gt=0, le=1e9)]
_Decibels = Annotated[float, Meta(ge=-500, le=500)]
_Share = Annotated[float, Meta(ge=0, le=1)]


class LearnedCurrents(Struct, forbid_unknown_fields=True):
    """In milliamperes."""

    technology: str
    tx_ma: Annotated[list[tuple[_Decibels, _Amount]], Meta(min_length=2)]  # by power in dBm, rising
    rx_ma: _Amount
    idle_ma: _Amount
    sleep_ma: _Amount
    voltage_v: _Ratio

    @classmethod
    def of(cls, fitted: Hardware) -> "LearnedCurrents":
        """The currents of a profile that has been fitted."""
        others = fitted.rx_ma, fitted.idle_ma, fitted.sleep_ma, fitted.voltage_v
        return cls(fitted.technology, list(fitted.tx_curve), *others)

    def over(self, profile: Hardware) -> Hardware:
        """The profile, with these currents and this voltage."""
        tx_ma = np.interp(
            [profile.tx_curve[0][0], profile.tx_curve[-1][0]], *np.transpose(self.tx_ma)
        )
        currents_ma = np.array([*tx_ma, self.rx_ma, self.idle_ma, self.sleep_ma])
        return replace(profile.with_currents(currents_ma), voltage_v=self.voltage_v)


class LearnedDevice(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Its ratios are to what the scenario states, so that changing the scenario still tells."""

    name: str
    loss_db: _Decibels  # to its best gateway
    distance_m: float | None  # from that gateway, where its place was known
    fading_db: _Amount
    period_ratio: _Ratio = 1.0
    payload_ratio: _Ratio = 1.0
    current_ratio: _Amount = 1.0


class Correction(Struct, forbid_unknown_fields=True):
    """An offset to a KPI on its warped scale: a constant, and a bell around each of some points."""

    constant: Annotated[float, Meta(ge=-20, le=20)]
    widths: dict[str, _Ratio] = {}  # of the bells, for each parameter and for ``LOAD``
    points: list[list[float]] = []
    weights: list[float] = []

    def __post_init__(self) -> None:
        if len(self.points) != len(self.weights) or {*map(len, self.points)} - {len(self.widths)}:
            raise ValueError("each point needs a weight, and a value for each width")

    def at(self, values: dict[str, float]) -> float:
        """The offset for these mean settings. The bells count only if all their axes are known."""
        if not (self.points and self.widths.keys() <= values.keys()):
            return self.constant
        apart = np.subtract(self.points, [values[name] for name in self.widths])
        squares = ((apart / list(self.widths.values())) ** 2).sum(axis=1)
        return self.constant + float(np.exp(-squares / 2) @ self.weights)


LOAD = "load"


class Learned(Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Each part is optional. ``rivals`` and ``links`` are as ``engine.learned`` writes them."""

    calibration_format: Literal[1]
    technology: str | None = None
    currents: LearnedCurrents | None = None
    path_loss: LossModel | None = None
    corrections: dict[str, Correction] = {}  # by KPI
    devices: list[LearnedDevice] = []
    # What is added to the scenario's loss on every other link, and its standard deviation.
    other_links_db: tuple[_Decibels, _Amount] | None = None
    interference: tuple[_Share, _Share] = (0.0, 0.0)
    available: _Share = 1.0  # the share of the packets that no outage takes
    rivals: list[dict[str, Any]] = []
    links: dict[str, list[Any]] | None = None
    parents: list[int] = []  # of a mesh, as rows of ``devices``
    parents_chosen_at_dbm: list[_Decibels] = []


@lru_cache(maxsize=4)
def parse_learned(text: str) -> Learned:
    """Decode a calibration. A model from ``calibrate propagation`` is one with nothing else."""
    try:
        if '"calibration_format"' in text:
            return msgspec.json.decode(text, type=Learned)
        return Learned(1, path_loss=msgspec.json.decode(text, type=LossModel))
    except (msgspec.DecodeError, RecursionError) as error:
        raise InputError(f"not a calibration that this Twinloop can read ({error})") from error


def read_learned(path: Path) -> str:
    """Check a calibration's file and return its text, which is what a scenario holds."""
    return read_checked_text(path, parse_learned)


def update_learned(path: Path, **parts: Any) -> None:
    """Write parts of a calibration, and keep whatever else its file already holds."""
    known = parse_learned(read_learned(path)) if path.exists() else Learned(1)
    if "corrections" in parts:
        parts["corrections"] = known.corrections | parts["corrections"]
    write_text(path, msgspec.json.encode(msgspec.structs.replace(known, **parts)).decode())
