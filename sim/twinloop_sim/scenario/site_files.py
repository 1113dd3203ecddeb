"""Spreadsheets of devices or gateways: their names, their places, and whatever else they have."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError, warn
from twinloop_sim.files.tables import Table, read_table
from twinloop_sim.scenario.geography import Degrees, to_metres

# The headings that each column may have, in order of preference.
_NAMES = ("name", "device", "device_name", "node", "gateway", "gateway_name", "label", "sensor")
_IDS = ("device_id", "dev_eui", "deveui", "eui", "gateway_id", "id", "node_id", "dev_id")
_LATITUDES = ("latitude", "lat", "latitude_deg", "lat_deg", "latitude_n", "gps_lat")
_LONGITUDES = (
    "longitude",
    "lon",
    "lng",
    "long",
    "longitude_deg",
    "lon_deg",
    "longitude_e",
    "gps_lon",
)
_HEIGHTS = ("z", "z_m", "height", "height_m")
_SYNONYMS = {"sf": "spreading_factor", "tx_power": "tx_power_dbm", "payload": "payload_bytes"}
_ANGLE = re.compile(
    r"([NSEW]?)\s*([-+]?[\d.]+)\s*°?\s*(?:([\d.]+)\s*['\u2032]\s*)?(?:([\d.]+)\s*[\"\u2033]\s*)?([NSEW]?)"
)
# Positions that all lie closer together than this are taken to be in degrees by mistake.
# A judgement: 0.2 degrees of latitude is 22 km, and no real site is 0.2 m across.
_LEAST_SPAN_M = 0.2


def look_like_degrees(positions: Floats) -> bool:
    """Whether three or more places lie very close together, and away from the origin."""
    places = np.unique(positions[:, :2], axis=0)
    if len(places) <= 2:
        return False
    span, size = np.ptp(places, axis=0).max(), np.abs(places).max()
    is_finely_given = size <= 180 and np.abs(places - places.round(3)).max() > 1e-9
    return bool(span < (1.0 if is_finely_given else _LEAST_SPAN_M) < size)


def _angle(text: str) -> float:
    """
    >>> _angle("45°30'0\\"S"), _angle("5,25 E")
    (-45.5, 5.25)
    """
    found = _ANGLE.fullmatch(text.upper().replace(",", "."))
    if found is None:
        raise ValueError(text)
    before, degrees, minutes, seconds, after = found.groups()
    size = abs(float(degrees)) + float(minutes or 0) / 60 + float(seconds or 0) / 3_600
    return -size if degrees.startswith("-") or (before or after) in ("S", "W") else size


def degrees_in(table: Table, name: str) -> Floats:
    """A column of angles. No angle has thousands, so either mark is a decimal one."""
    angles = []
    for (line, _), text in zip(table.rows, table.texts(name), strict=True):
        try:
            angles.append(_angle(text.replace("\u2212", "-")))
        except ValueError as error:
            problem = f"{text[:40]!r} is no angle" if text else "the value is missing"
            raise InputError(f"{table.path}, line {line}, column {name}: {problem}") from error
    return np.array(angles)


@dataclass(frozen=True)
class SiteFile:
    """One spreadsheet. ``places`` has rows of x and y, or of latitude and longitude."""

    table: Table
    places: Floats
    is_in_degrees: bool
    used: set[str]  # the columns that have been read so far

    @classmethod
    def read(cls, path: Path) -> "SiteFile":
        """Metres are used if it has both them and degrees."""
        table = read_table(path, default_names=("x", "y", "z"))
        x, y = table.first_of(("x", "x_m", "easting")), table.first_of(("y", "y_m", "northing"))
        if x and y:
            places = np.column_stack([table.numbers(name, required=True) for name in (x, y)])
            if look_like_degrees(places):
                raise InputError(
                    f"{path}: all lie within a metre; give metres, not degrees, or head "
                    "the columns latitude and longitude"
                )
            return cls(table, places, False, {x, y})
        north, east = table.first_of(_LATITUDES), table.first_of(_LONGITUDES)
        if not (north and east):
            raise InputError(
                f"{path}: needs columns x and y in metres, or latitude and longitude, but has "
                f"{', '.join(table.names)}"
            )
        places = np.column_stack([degrees_in(table, north), degrees_in(table, east)])
        if not places.any(axis=1).all():
            line, _ = table.rows[int(places.any(axis=1).argmin())]
            raise InputError(f"{path}, line {line}: 0, 0 is what a device without a fix reports")
        return cls(table, places, True, {north, east})

    def positions_m(self, origin: Degrees | None) -> list[list[float]]:
        """Rows of x, y and z. ``origin`` is needed if it is in degrees."""
        flat = self.places.tolist()
        if self.is_in_degrees and origin:
            try:
                flat = [to_metres(place, origin) for place in flat]
            except InputError as error:
                raise InputError(f"{self.table.path}: {error}; are the columns swapped?") from error
        heights_m = np.zeros(len(flat))
        if height := self.table.first_of(_HEIGHTS):
            heights_m = np.nan_to_num(self.table.numbers(height))
            self.used.add(height)
        return np.column_stack([flat, heights_m]).round(3).tolist()

    def names(self) -> dict[str, list[str]]:
        """Its ``names``, and its ``aliases`` if it has both a name and an id."""
        headings = [each for each in map(self.table.first_of, (_NAMES, _IDS)) if each]
        self.used.update(headings)
        columns = [self.table.texts(heading) for heading in headings]
        for column in columns[:1]:
            name, count = Counter(each.casefold() for each in column).most_common(1)[0]
            if "" in column or count > 1:
                problem = (
                    "a row has no name" if "" in column else f"{count} rows are named {name!r}"
                )
                raise InputError(f"{self.table.path}: {problem}")
        return dict(zip(("names", "aliases"), columns, strict=False))

    def own_values(self, keys: set[str]) -> dict[str, list[Any]]:
        """Those of the keys that it has a column for. An empty cell is None."""
        own: dict[str, list[Any]] = {}
        for heading in self.table.names:
            key = _SYNONYMS.get(heading, heading)
            if key == "hardware" and key in keys:
                own[key] = [text.lower() or None for text in self.table.texts(heading)]
            elif key in keys:
                numbers = self.table.numbers(heading).tolist()
                own[key] = [None if np.isnan(each) else each for each in numbers]
            else:
                continue
            self.used.add(heading)
        return own

    def name_the_unused(self) -> None:
        """Warn of the columns that nothing has read."""
        if unused := [name for name in self.table.names if name and name not in self.used]:
            warn(f"{self.table.path}: these columns are not used: {', '.join(unused)}")
