"""LoRa time on air, and the levels at which frames are received."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from twinloop_sim.arrays import Floats

SPREADING_FACTORS = (7, 8, 9, 10, 11, 12)
UPLINK_BANDWIDTH_HZ = 125_000
FRAME_OVERHEAD_BYTES = 13  # header, address, control, counter, port and integrity code
ACK_BYTES = 12  # the same, without a port
PREAMBLE_SYMBOLS = 8  # as LoRaWAN's regional parameters set it
SECOND_WINDOW_FACTOR = 12  # the spreading factor of the second receive window
_SECOND_WINDOW_DELAY_S = 2  # from the end of the uplink

# From the SX1276 data sheet's formula for the time on air.
_SYNC_SYMBOLS = 4.25  # that the radio adds to the preamble
_FIRST_BLOCK_SYMBOLS = 8
_LOW_DATA_RATE_SYMBOL_S = 0.016  # longer symbols carry two bits fewer

HIGHEST_SNR_DB = 11.0  # that a typical gateway reports, however strong the signal
# A receiver's SNR stops rising somewhere from 7 to 15 dB, by model and spreading factor, and
# scatters by 2 dB there. Above this value only the RSSI tells a strong signal from a stronger one.
SATURATED_SNR_DB = 5.0

# The data sheet's limit is for about one frame in ten lost. Reception rises from a tenth to nine
# tenths over some 2.5 dB, so half of the frames arrive 1.25 dB below the limit.
HALF_RECEIVED_DB = -1.25
RECEPTION_SPREAD_DB = 1.0  # of the normal curve that rises so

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
NO_CAPTURE_SIR = 1e30  # a ratio that no frame reaches, for scenarios that turn capture off


def required_snr_db(spreading_factor: ArrayLike) -> Floats:
    """The data sheet's lowest signal-to-noise ratio for a spreading factor.

    >>> required_snr_db([7, 12]).tolist()
    [-7.5, -20.0]
    """
    return -7.5 - 2.5 * (np.asarray(spreading_factor) - 7)


def extra_noise_db(settings: Mapping[str, ArrayLike]) -> Floats:
    """How much more noise a receiver lets in than at 125 kHz."""
    return 10 * np.log10(1e3 * np.asarray(settings["bandwidth_khz"]) / UPLINK_BANDWIDTH_HZ)


def narrow_power_dbm(settings: Mapping[str, ArrayLike]) -> Floats:
    """The power that falls in 125 kHz. It decides both a frame's SNR and its harm to others."""
    return np.asarray(settings["tx_power_dbm"]) - extra_noise_db(settings)


def symbol_s(spreading_factor: ArrayLike, bandwidth_hz: ArrayLike = UPLINK_BANDWIDTH_HZ) -> Floats:
    """How long one symbol lasts."""
    return np.exp2(spreading_factor) / np.asarray(bandwidth_hz)


def empty_windows_s(spreading_factor: ArrayLike, bandwidth_hz: float) -> tuple[Floats, Floats]:
    """How long a device listens, and how long it waits, after a frame that gets no answer."""
    first_s = PREAMBLE_SYMBOLS * symbol_s(spreading_factor, bandwidth_hz)
    second_s = PREAMBLE_SYMBOLS * symbol_s(SECOND_WINDOW_FACTOR, bandwidth_hz)
    return first_s + second_s, _SECOND_WINDOW_DELAY_S - first_s


def time_on_air_s(
    frame_bytes: ArrayLike,
    spreading_factor: ArrayLike,
    *,
    coding_rate: ArrayLike = 1,
    crc: ArrayLike = True,
    bandwidth_hz: ArrayLike = UPLINK_BANDWIDTH_HZ,
) -> Floats:
    """How long a frame with an explicit header lasts, by the SX1276 data sheet's formula.

    :param coding_rate: 1 to 4, for the rates 4/5 to 4/8.

    >>> round(float(time_on_air_s(33, 7)), 4)
    0.0719
    """
    factor = np.asarray(spreading_factor)
    symbol = symbol_s(factor, bandwidth_hz)
    low_data_rate = symbol > _LOW_DATA_RATE_SYMBOL_S
    bits = 8 * np.asarray(frame_bytes) - 4 * factor + 28 + 16 * np.asarray(crc)
    bits_per_block = 4 * (factor - 2 * low_data_rate)
    blocks = np.maximum(np.ceil(bits / bits_per_block), 0)
    block_symbols = blocks * (np.asarray(coding_rate) + 4)
    return (PREAMBLE_SYMBOLS + _SYNC_SYMBOLS + _FIRST_BLOCK_SYMBOLS + block_symbols) * symbol


def threshold_db(spreading_factor: ArrayLike, tx_power_dbm: ArrayLike) -> Floats:
    """The SNR at which half of the frames arrive, less the power that they were sent with.

    >>> float(threshold_db(7, 14))
    -22.75
    """
    return required_snr_db(spreading_factor) + HALF_RECEIVED_DB - np.asarray(tx_power_dbm)
