"""LoRa time on air, demodulation thresholds and the LoRaWAN regional plans."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from twinloop_sim.arrays import Floats

SPREADING_FACTORS = (7, 8, 9, 10, 11, 12)
UPLINK_BANDWIDTH_HZ = 125_000
FRAME_OVERHEAD_BYTES = 13  # header, address, control, counter, port and integrity code
ACK_BYTES = 12
PREAMBLE_SYMBOLS = 8

# The signal-to-interference ratio that a frame (row) needs against an interferer (column):
# 6 dB of capture on the diagonal, and Goursaud and Gorce's isolation between spreading factors.
REQUIRED_SIR_DB = np.array(
    [
        [6, -16, -18, -19, -19, -20],
        [-24, 6, -20, -22, -22, -22],
        [-27, -27, 6, -23, -25, -25],
        [-30, -30, -30, 6, -26, -28],
        [-33, -33, -33, -33, 6, -29],
        [-36, -36, -36, -36, -36, 6],
    ],
    dtype=float,
)


def required_snr_db(spreading_factor: ArrayLike) -> Floats:
    return -7.5 - 2.5 * (np.asarray(spreading_factor) - 7)


def symbol_s(spreading_factor: ArrayLike, bandwidth_hz: float = UPLINK_BANDWIDTH_HZ) -> Floats:
    return np.exp2(spreading_factor) / bandwidth_hz


def time_on_air_s(
    frame_bytes: ArrayLike,
    spreading_factor: ArrayLike,
    *,
    coding_rate: ArrayLike = 1,
    crc: ArrayLike = True,
    bandwidth_hz: float = UPLINK_BANDWIDTH_HZ,
) -> Floats:
    """The SX1276 data sheet's formula, with an explicit header."""
    factor = np.asarray(spreading_factor)
    symbol = symbol_s(factor, bandwidth_hz)
    low_data_rate = symbol > 0.016
    bits = 8 * np.asarray(frame_bytes) - 4 * factor + 28 + 16 * np.asarray(crc)
    blocks = np.maximum(np.ceil(bits / (4 * (factor - 2 * low_data_rate))), 0)
    return (PREAMBLE_SYMBOLS + 4.25 + 8 + blocks * (np.asarray(coding_rate) + 4)) * symbol


@dataclass(frozen=True, kw_only=True)
class Region:
    data_rates: tuple[int, ...]  # the spreading factor of DR0, DR1, ...
    max_payload_bytes: tuple[int, ...]  # likewise
    max_power_dbm: int
    duty_cycle_pct: float
    downlink_bandwidth_hz: int
    gateway_power_dbm: tuple[float, float]  # in the first and the second receive window
    gateway_duty_cycle_pct: tuple[float, float]

    def spreading_factors(self, payload_bytes: int) -> tuple[int, ...]:
        """Those that may carry a payload of this size."""
        rates = zip(self.data_rates, self.max_payload_bytes, strict=True)
        return tuple(sorted(factor for factor, most in rates if payload_bytes <= most))


REGIONS = {
    "EU868": Region(
        data_rates=(12, 11, 10, 9, 8, 7),
        max_payload_bytes=(51, 51, 51, 115, 242, 242),
        max_power_dbm=14,
        duty_cycle_pct=1.0,
        downlink_bandwidth_hz=125_000,
        gateway_power_dbm=(14.0, 27.0),
        gateway_duty_cycle_pct=(1.0, 10.0),
    ),
    "US915": Region(
        data_rates=(10, 9, 8, 7),
        max_payload_bytes=(11, 53, 125, 242),
        max_power_dbm=20,
        duty_cycle_pct=100.0,
        downlink_bandwidth_hz=500_000,
        gateway_power_dbm=(26.0, 26.0),
        gateway_duty_cycle_pct=(100.0, 100.0),
    ),
}
