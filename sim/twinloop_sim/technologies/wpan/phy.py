"""The 2.4 GHz O-QPSK physical layer of IEEE 802.15.4, and 6LoWPAN fragmentation."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike

from twinloop_sim.arrays import Floats, Ints

# IEEE 802.15.4-2006 sends 250 kbit/s in this band, at four bits to a symbol.
SYMBOL_US = 16
BIT_US = 4
BYTE_US = 32
CCA_US = 8 * SYMBOL_US  # a clear-channel assessment
TURNAROUND_US = 12 * SYMBOL_US  # aTurnaroundTime
ACK_WAIT_US = 54 * SYMBOL_US  # macAckWaitDuration
SHORT_SPACING_US = 12 * SYMBOL_US  # macMinSIFSPeriod
LONG_SPACING_US = 40 * SYMBOL_US  # macMinLIFSPeriod

PHY_BYTES = 6  # the preamble, the delimiter and the length
MAC_BYTES = 11  # short addresses, one PAN identifier, and the checksum
_ACK_BYTES = 5  # frame control, the sequence number and the checksum
ACK_PAYLOAD_BYTES = _ACK_BYTES - MAC_BYTES  # what a data frame of its length would carry
ACK_US = (PHY_BYTES + _ACK_BYTES) * BYTE_US
SHORT_FRAME_US = (PHY_BYTES + 18) * BYTE_US  # aMaxSIFSFrameSize
MAX_PAYLOAD_BYTES = 127 - MAC_BYTES  # from aMaxPHYPacketSize
EDGE_DB = 0.7  # how gradually frames begin to arrive, as the signal rises through the noise

# RFC 4944, section 5.3: each fragment has a header, and all but the last carry a multiple of 8.
MAX_DATAGRAM_BYTES = 2047
_FIRST_DATA_BYTES = 112
_LATER_DATA_BYTES = 104
_LATER_HEADER_BYTES = 5


def fragments(payload_bytes: ArrayLike) -> tuple[Ints, Ints, Ints, Ints]:
    """How many frames a payload takes, and the MAC payload of the first, middle and last.

    >>> [int(each) for each in fragments(300)]
    [3, 116, 109, 89]
    """
    size = np.asarray(payload_bytes, dtype=np.int64)
    fits_one_frame = size <= MAX_PAYLOAD_BYTES
    after_first = size - _FIRST_DATA_BYTES
    room_in_last = MAX_PAYLOAD_BYTES - _LATER_HEADER_BYTES
    for_middles = np.maximum(after_first - room_in_last, 0)
    middles = (for_middles + _LATER_DATA_BYTES - 1) // _LATER_DATA_BYTES  # rounded up
    last = after_first - middles * _LATER_DATA_BYTES + _LATER_HEADER_BYTES
    return (
        np.where(fits_one_frame, 1, middles + 2),
        np.where(fits_one_frame, size, MAX_PAYLOAD_BYTES),
        np.full_like(size, _LATER_DATA_BYTES + _LATER_HEADER_BYTES),
        np.where(fits_one_frame, size, last),
    )


def frame_us(mac_payload_bytes: ArrayLike) -> Ints:
    """The time on air of a data frame, with its headers.

    >>> int(frame_us(20))
    1184
    """
    return (np.asarray(mac_payload_bytes) + MAC_BYTES + PHY_BYTES) * BYTE_US


def bit_error_rate(sinr: Floats) -> Floats:
    """The chance that a bit is wrong, by IEEE 802.15.4-2006, annex E.4.1.8.

    :param sinr: a ratio, not decibels.
    """
    terms = [(-1) ** k * comb(16, k) * np.exp(20 * sinr * (1 / k - 1)) for k in range(2, 17)]
    return np.clip(np.sum(terms, axis=0) / 30, 0.0, 0.5)


_SNR_DB = np.linspace(3, -6, 91)
# For each of those ratios, the length of the frames of which half arrive.
_HALF_LIFE_BITS = np.log(0.5) / np.log1p(-bit_error_rate(10 ** (_SNR_DB / 10)))


def required_snr_db(payload_bytes: ArrayLike) -> Floats:
    """The signal-to-noise ratio at which half of the frames with this payload arrive."""
    bits = frame_us(np.minimum(payload_bytes, MAX_PAYLOAD_BYTES)) / BIT_US
    return np.interp(-bits, -_HALF_LIFE_BITS, _SNR_DB)  # negated, as interp needs rising values
