"""Measured links, in the P-MLPL paper's CSV and JSON files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate
from twinloop_sim.files.tables import Table, read_table
from twinloop_sim.scenario.site_files import look_like_degrees

POSITIONS = ("x_tx", "y_tx", "z_tx", "x_rx", "y_rx", "z_rx")
_REQUIRED_POSITIONS = ("x_tx", "y_tx", "x_rx", "y_rx")  # a height that is left out is zero


class Radio(Section):
    """The radios that took the measurements, as their JSON file describes them."""

    tx_power_dbm: float = 0.0
    tx_gain_dbi: float = 0.0
    rx_gain_dbi: float = 0.0
    frequency_mhz: float | None = None
    bandwidth_mhz: float | None = None
    wifi_standard: str | None = None

    @property
    def budget_dbm(self) -> float:
        """The level that would be received over a path with no loss."""
        return self.tx_power_dbm + self.tx_gain_dbi + self.rx_gain_dbi


@dataclass(frozen=True)
class Measurements:
    """Samples of links, with a row for each sample."""

    links_m: Floats  # the columns are POSITIONS
    loss_db: Floats  # NaN where there is none
    throughput_mbps: Floats | None = None

    def part(self, chosen: Bools) -> "Measurements":
        """Keep only the chosen samples."""
        throughput = None if self.throughput_mbps is None else self.throughput_mbps[chosen]
        return Measurements(self.links_m[chosen], self.loss_db[chosen], throughput)


def _radio_file_beside(csv: Path) -> Path | None:
    """The one radio file that shares the table's name, or else its first word."""
    stem = csv.name.partition(".")[0]
    first_word = stem.replace("_", "-").partition("-")[0]
    candidates = [
        path
        for path in sorted(csv.parent.glob("*.json"))
        if path.name.startswith(first_word) and "tx_power_dbm" in read_document(path)
    ]
    matches = [path for path in candidates if path.stem == stem] or candidates
    return matches[0] if len(matches) == 1 else None


def find_radio(csv: Path, given: Path | None) -> tuple[Radio, Path | None]:
    """Read the JSON file given, or the one beside the CSV that shares its name or first word.

    :returns: The radio and its file; or the default radio and None, if there is no such file.
    """
    beside = _radio_file_beside(csv)
    path = given or beside
    if path is None:
        return Radio(), None
    return validate(Radio, read_document(path), path), path


def _links_m(table: Table) -> Floats:
    missing = [name for name in _REQUIRED_POSITIONS if name not in table.names]
    if missing:
        raise InputError(f"{table.path}: lacks the columns {', '.join(missing)}")
    links_m = np.zeros((len(table.rows), len(POSITIONS)))
    for column, name in enumerate(POSITIONS):
        if name in table.names:
            links_m[:, column] = table.numbers(name, required=True)
    if look_like_degrees(links_m.reshape(-1, 3)):
        raise InputError(
            f"{table.path}: its positions look like degrees of longitude and latitude; give metres "
            "east and north of a point of your site"
        )
    return links_m


def _loss_db(table: Table, radio: Radio) -> Floats:
    if "loss_db" in table.names:
        return table.numbers("loss_db")
    if {"snr_db", "noise_dbm"} <= set(table.names):
        return radio.budget_dbm - table.numbers("snr_db") - table.numbers("noise_dbm")
    if "rssi_dbm" in table.names:
        return radio.budget_dbm - table.numbers("rssi_dbm")
    return np.full(len(table.rows), np.nan)


def read_measurements(path: Path, radio: Radio) -> Measurements:
    """Read a table of samples. ``radio`` turns a received level into a loss."""
    table = read_table(path)
    links_m = _links_m(table)
    throughput_mbps = None
    if "throughput_kbps" in table.names:
        throughput_mbps = table.numbers("throughput_kbps") / 1e3
    loss_db = _loss_db(table, radio)
    if (loss_db < 0).sum() > (loss_db >= 0).sum():
        raise InputError(
            f"{path}: most links would gain power; loss_db must be positive, "
            "and rssi_dbm and noise_dbm negative"
        )
    return Measurements(links_m, loss_db, throughput_mbps)
