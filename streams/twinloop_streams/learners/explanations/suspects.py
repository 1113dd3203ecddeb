"""Devices that do far worse than others with links like theirs, as those on a shared tick do."""

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_streams.learners.explanations.experiments import column

_LEAST_PACKETS = 40
_LEAST_DEVICES = 3  # on each side
_STRONG_MARGIN_DB = 6.0
# Cutting one bell-shaped crowd in two leaves its halves 2.7 of their own deviations apart.
_LEAST_SEPARATION = 3.8
_LEAST_RATIO = 2.5  # of the trouble on the two sides
_NO_TROUBLE = 0.05


def _trouble(table: Floats) -> Floats:
    """How much a device loses, and how hard it works for what it delivers."""
    delivered = np.clip(column(table, "delivered"), 0.5, None)
    share = np.minimum(delivered / np.maximum(column(table, "packets_with_known_fate"), 1), 1.0)
    tries = column(table, "transmissions") / np.maximum(
        column(table, "packets_with_known_tries"), 1
    )
    return -np.log(share) + np.log(np.maximum(tries / share, 1.0))


def find_suspects(table: Floats, margins_db: Floats) -> Bools:
    """Split the strong links in two, if they fall clearly apart. Returns the worse side.

    :param table: a row of ``SUMS`` for each device, all at one configuration
    """
    enough = column(table, "packets_with_known_fate") >= _LEAST_PACKETS
    is_judged = enough & (margins_db >= _STRONG_MARGIN_DB)
    trouble = np.log(_trouble(table) + _NO_TROUBLE)
    ranked = np.sort(trouble[is_judged])
    best_separation, least_bad = _LEAST_SEPARATION, np.inf
    for count in range(_LEAST_DEVICES, len(ranked) - _LEAST_DEVICES + 1):
        good, bad = ranked[:count], ranked[count:]
        within = ((good.var() * len(good) + bad.var() * len(bad)) / len(ranked)) ** 0.5
        apart = bad.mean() - good.mean()
        if apart > np.log(_LEAST_RATIO) and apart > best_separation * within:
            best_separation, least_bad = apart / max(within, 1e-9), bad[0]
    return is_judged & (trouble >= least_bad)
