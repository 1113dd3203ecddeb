"""A device's latest windows, packed small because its state is stored at every report."""

import math
import struct
from collections.abc import Mapping
from typing import NamedTuple

KEPT_DEVICE_WINDOWS = 24  # each adds 11 bytes to every stored state
_WINDOW = struct.Struct("<Iee")  # whole seconds, then two half floats, which keep 3 digits
_OLDER_BYTES = (KEPT_DEVICE_WINDOWS - 1) * _WINDOW.size
_LARGEST_LEVEL_DB = 1_000  # a nonsensical power can shift a level beyond what a half float holds


class PastWindow(NamedTuple):
    """When one of a device's windows closed, and its means."""

    time: int
    delivery_pct: float | None
    rssi_dbm: float | None


def with_window(history: bytes, time: float, means: Mapping[str, float]) -> bytes:
    """Add a window to a history, and drop the oldest if there is no room for it.

    >>> windows_in(with_window(b"", 1.8e9, {"delivery_pct": 95.0}))
    [PastWindow(time=1800000000, delivery_pct=95.0, rssi_dbm=None)]
    >>> windows_in(with_window(b"", 60.0, {"rssi_dbm": 1e8}))
    [PastWindow(time=60, delivery_pct=None, rssi_dbm=None)]
    """
    delivery_pct = means.get("delivery_pct", math.nan)
    if delivery_pct < 0:
        delivery_pct = 0.0
    rssi_dbm = means.get("rssi_dbm", math.nan)
    if abs(rssi_dbm) > _LARGEST_LEVEL_DB:
        rssi_dbm = math.nan
    return history[-_OLDER_BYTES:] + _WINDOW.pack(int(time) % 2**32, delivery_pct, rssi_dbm)


def windows_in(history: bytes) -> list[PastWindow]:
    """The windows of a history, oldest first."""
    return [
        PastWindow(time, *(None if math.isnan(mean) else round(mean, 1) for mean in means))
        for time, *means in _WINDOW.iter_unpack(history)
    ]


def mean_window_s(history: bytes) -> float:
    """How long the windows of a history took, or 0 if it has fewer than two."""
    gaps = len(history) // _WINDOW.size - 1
    if gaps < 1:
        return 0.0
    first = _WINDOW.unpack_from(history)[0]
    last = _WINDOW.unpack_from(history, -_WINDOW.size)[0]
    return (last - first) / gaps
