"""The 2.4 GHz O-QPSK physical layer of IEEE 802.15.4, and 6LoWPAN fragmentation."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike

from twinloop_sim.arrays import Floats, Ints

SYMBOL_US = 16
BIT_US = 4
BYTE_US = 32
CCA_US = 8 * SYMBOL_US
TURNAROUND_US = 12 * SYMBOL_US  # aTurnaroundTime
ACK_WAIT_US = 54 * SYMBOL_US  # macAckWaitDuration
SHORT_SPACING_US = 12 * SYMBOL_US
LONG_SPACING_US = 40 * SYMBOL_US

PHY_BYTES = 6
MAC_BYTES = 11  # short addresses, one PAN identifier, and the checksum
ACK_US = (PHY_BYTES + 5) * BYTE_US
SHORT_FRAME_US = (PHY_BYTES + 18) * BYTE_US  # aMaxSIFSFrameSize
MAX_PAYLOAD_BYTES = 127 - MAC_BYTES

# RFC 4944, section 5.3: each fragment has a header, and all but the last carry a multiple of 8.
MAX_DATAGRAM_BYTES = 2047
_FIRST_DATA_BYTES, _LATER_DATA_BYTES, _LATER_HEADER_BYTES = 112, 104, 5


def fragments(payload_bytes: ArrayLike) -> tuple[Ints, Ints, Ints, Ints]:
    """How many frames a payload takes, and the MAC payload of the first, middle and last."""
    size = np.asarray(payload_bytes, dtype=np.int64)
    whole = size <= MAX_PAYLOAD_BYTES
    rest = size - _FIRST_DATA_BYTES
    room = MAX_PAYLOAD_BYTES - _LATER_HEADER_BYTES
    middles = np.maximum(-((room - rest) // _LATER_DATA_BYTES), 0)
    last = rest - middles * _LATER_DATA_BYTES + _LATER_HEADER_BYTES
    return (
        np.where(whole, 1, middles + 2),
        np.where(whole, size, MAX_PAYLOAD_BYTES),
        np.full_like(size, _LATER_DATA_BYTES + _LATER_HEADER_BYTES),
        np.where(whole, size, last),
    )


def frame_us(mac_payload_bytes: ArrayLike) -> Ints:
    return (np.asarray(mac_payload_bytes) + MAC_BYTES + PHY_BYTES) * BYTE_US


def bit_error_rate(sinr: Floats) -> Floats:
    """IEEE 802.15.4-2006, annex E.4.1.8. ``sinr`` is a ratio, not decibels."""
    terms = [(-1) ** k * comb(16, k) * np.exp(20 * sinr * (1 / k - 1)) for k in range(2, 17)]
    return np.clip(np.sum(terms, axis=0) / 30, 0.0, 0.5)


def required_snr_db(payload_bytes: ArrayLike) -> Floats:
    """The ratio at which half of the frames arrive."""
    snr_db = np.linspace(3, -6, 91)
    half_life_bits = np.log(0.5) / np.log1p(-bit_error_rate(10 ** (snr_db / 10)))
    bits = frame_us(np.minimum(payload_bytes, MAX_PAYLOAD_BYTES)) / BIT_US
    return np.interp(-bits, -half_life_bits, snr_db)
