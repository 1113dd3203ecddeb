"""Measured links, in the P-MLPL paper's CSV and JSON files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.errors import InputError
from twinloop_sim.files.documents import Section, read_document, validate
from twinloop_sim.files.tables import Table, read_table

POSITIONS = ("x_tx", "y_tx", "z_tx", "x_rx", "y_rx", "z_rx")


class Radio(Section):
    tx_power_dbm: float = 0.0
    tx_gain_dbi: float = 0.0
    rx_gain_dbi: float = 0.0
    frequency_mhz: float | None = None
    bandwidth_mhz: float | None = None
    wifi_standard: str | None = None

    @property
    def budget_dbm(self) -> float:
        return self.tx_power_dbm + self.tx_gain_dbi + self.rx_gain_dbi


@dataclass(frozen=True)
class Measurements:
    links_m: Floats  # a row of POSITIONS for each sample
    loss_db: Floats  # NaN where there is none
    throughput_mbps: Floats | None = None

    def part(self, chosen: Bools) -> "Measurements":
        throughput = None if self.throughput_mbps is None else self.throughput_mbps[chosen]
        return Measurements(self.links_m[chosen], self.loss_db[chosen], throughput)


def find_radio(csv: Path, given: Path | None) -> tuple[Radio, Path | None]:
    """The JSON file given, or the one beside the CSV that shares its name or its first word."""
    stem = csv.name.partition(".")[0]
    word = stem.replace("_", "-").partition("-")[0]
    kin = [path for path in sorted(csv.parent.glob("*.json")) if path.name.startswith(word)]
    kin = [path for path in kin if "tx_power_dbm" in read_document(path)]
    namesakes = [path for path in kin if path.stem == stem] or kin
    path = given or (namesakes[0] if len(namesakes) == 1 else None)
    return (validate(Radio, read_document(path), path) if path else Radio()), path


def _loss_db(table: Table, radio: Radio) -> Floats:
    if "loss_db" in table.names:
        return table.numbers("loss_db")
    if {"snr_db", "noise_dbm"} <= set(table.names):
        return radio.budget_dbm - table.numbers("snr_db") - table.numbers("noise_dbm")
    if "rssi_dbm" in table.names:
        return radio.budget_dbm - table.numbers("rssi_dbm")
    return np.full(len(table.rows), np.nan)


def read_measurements(path: Path, radio: Radio) -> Measurements:
    table = read_table(path)
    if missing := [name for name in POSITIONS if name not in table.names and name[0] != "z"]:
        raise InputError(f"{path}: lacks the columns {', '.join(missing)}")
    level = np.zeros(len(table.rows))
    columns = [table.numbers(n, required=True) if n in table.names else level for n in POSITIONS]
    throughput = (
        table.numbers("throughput_kbps") / 1e3 if "throughput_kbps" in table.names else None
    )
    loss_db = _loss_db(table, radio)
    if (loss_db < 0).sum() > (loss_db >= 0).sum():
        raise InputError(
            f"{path}: most links would gain power; loss_db must be positive, "
            "and rssi_dbm and noise_dbm negative"
        )
    return Measurements(np.column_stack(columns), loss_db, throughput)
