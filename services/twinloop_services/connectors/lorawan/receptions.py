"""The levels that gateways report for a frame: which are measurements, and which is the best."""

from collections.abc import Sequence
from typing import Any

from twinloop_sim.technologies.lorawan.phy import SATURATED_SNR_DB
from twinloop_streams.limits import MAX_NAME_CHARACTERS, MAX_RECEPTIONS
from twinloop_streams.messages.device import Reception

# No receiver measures anything outside these. Gateways without a measure send 0, -1 or -255.
_RSSI_RANGE_DBM = (-160.0, -5.0)
_SNR_RANGE_DB = (-35.0, 35.0)


def _measured(value: Any, bounds: tuple[float, float]) -> float | None:
    """A level as a number, or None if it is missing or out of bounds."""
    if value is None:
        return None
    low, high = bounds
    level = float(value)
    return level if low <= level <= high else None


def read_reception(gateway: Any, rssi: Any, snr: Any) -> Reception:
    """One gateway's entry in an event, without its placeholders.

    Servers leave out a field that is zero, so a missing SNR beside a real RSSI is 0 dB. Beside
    an RSSI that is no measurement, an SNR of 0 is none either.

    >>> read_reception("roof", -112, None)
    Reception(gateway='roof', rssi_dbm=-112.0, snr_db=0.0)
    >>> read_reception("roof", 0, 0)
    Reception(gateway='roof', rssi_dbm=None, snr_db=None)
    """
    rssi_dbm = _measured(rssi, _RSSI_RANGE_DBM)
    snr_db = _measured(snr or 0.0, _SNR_RANGE_DB)
    if rssi_dbm is None and not snr_db:
        snr_db = None
    return Reception(str(gateway or "")[:MAX_NAME_CHARACTERS], rssi_dbm, snr_db)


def _strength(reception: Reception) -> tuple[float, float]:
    """The key that ranks receptions: by SNR until it saturates, and then by RSSI.

    A level that was not measured counts as the lowest.
    """
    snr_db = _SNR_RANGE_DB[0] if reception.snr_db is None else reception.snr_db
    rssi_dbm = reception.rssi_dbm or _RSSI_RANGE_DBM[0]
    return min(snr_db, SATURATED_SNR_DB), rssi_dbm


def best_first(receptions: Sequence[Reception]) -> list[Reception]:
    """The best receptions of one frame. A gateway with two antennas counts once.

    >>> far, near = Reception("far", -104.0, 9.25), Reception("near", -70.0, 9.0)
    >>> [each.gateway for each in best_first([far, near])]
    ['near', 'far']
    """
    if len(receptions) == 1:
        return list(receptions)
    best: dict[str, Reception] = {}
    for reception in sorted(receptions, key=_strength, reverse=True):
        best.setdefault(reception.gateway, reception)
    return list(best.values())[:MAX_RECEPTIONS]
