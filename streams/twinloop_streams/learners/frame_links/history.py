"""A device's recent frames, packed small, and the frames that must have been sent between them."""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Floats, Ints, Records

UNKNOWN_POWER = -128
LOST = -1  # in ``Sent.heard``
MAX_GAP = 1_000  # a longer run of lost frames is learned as one of this length

# This layout is stored, so it must stay as it is.
HEARD = np.dtype(
    [
        ("time", "<u4"),  # in seconds since 1970
        ("missed", "<u2"),  # the frames just before it that never arrived
        ("snr_db", "<f2"),  # of all its gateways together; NaN if none measured it
        ("tx_power_dbm", "i1"),
        ("spreading_factor", "u1"),
        ("channel", "u1"),  # its place in the link's list of channels
        ("gateways", "u1"),  # a bit for each of the link's gateways that heard it
    ]
)


@dataclass(frozen=True)
class Sent:
    """Every frame that a device sent, in order."""

    time: Floats  # lost frames are spread evenly between their neighbours
    heard: Ints  # its row among the frames that were heard, or LOST
    next_heard: Ints  # the same, but a lost frame has the row of the next that was heard

    def __len__(self) -> int:
        return len(self.time)

    def of(self, chosen: Records | slice) -> "Sent":
        """The chosen frames."""
        return Sent(self.time[chosen], self.heard[chosen], self.next_heard[chosen])


def frames_sent(heard: Records, since: float) -> Sent:
    """Fill the gaps between the frames that were heard. The one before them came at ``since``.

    >>> heard = np.zeros(2, HEARD)
    >>> heard["time"], heard["missed"] = [100, 400], [0, 2]
    >>> sent = frames_sent(heard, since=0)
    >>> sent.time.tolist(), sent.heard.tolist()
    ([100.0, 200.0, 300.0, 400.0], [0, -1, -1, 1])
    """
    counts = heard["missed"].astype(np.int64) + 1
    places = np.cumsum(counts) - 1
    rows = np.arange(len(heard))
    row_of = np.full(counts.sum(), LOST)
    row_of[places] = rows
    time = np.interp(np.arange(len(row_of)), np.append(-1, places), np.append(since, heard["time"]))
    return Sent(time, row_of, np.repeat(rows, counts))
