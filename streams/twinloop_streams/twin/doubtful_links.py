"""Links whose strength is hardly known, because no signal level has been reported for them.

A link that loses nothing today may have 5 dB to spare, or 40. That does not matter to today's
figures, but it decides what another power or rate would do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Z_SCORE, Estimate
from twinloop_sim.engine.network import Network, Settings
from twinloop_streams.learners.links import PRIOR_VARIANCE_DB2
from twinloop_streams.twin.calibration import Member
from twinloop_streams.twin.twin import Twin

CAUTION = (
    "some devices report no signal level, so it is not known how much their links have to spare, "
    "and the intervals allow for both weak and strong ones"
)
# Half of the prior variance of a link's loss is taken to be common to the whole site.
_DOUBT_DB = Z_SCORE * (PRIOR_VARIANCE_DB2 / 2) ** 0.5
_NEEDED_DEVIATIONS = 1.0  # of its fading; a link with less to spare would show it in its delivery


def _has_no_level(member: Member) -> bool:
    """Its variance alone would not tell: windows without a loss shrink that, but prove little."""
    evidence = member.summary.evidence
    if member.is_heard_by_frame or member.is_simulated:
        return False
    if evidence.reports <= 1:  # the first report after a change gives no level
        return member.loss_db is None
    return not (evidence.rssi_samples or evidence.snr_samples)


def doubt_db(twin: Twin) -> Floats:
    """By how much each link may well differ from the twin's.

    A mesh's links, and those that are learned from frames, carry their own doubt.
    """
    if twin.network.mesh or not twin.members:
        return np.zeros(len(twin.network))
    return _DOUBT_DB * np.array([_has_no_level(member) for member in twin.members])


def extreme_networks(
    network: Network, doubts_db: Floats, today: Settings, changed: Settings
) -> list[Network]:
    """The network with its doubtful links as weak, and as strong, as today's delivery allows.

    The list is empty if the change leaves the margins of those links as they are.
    """
    if not doubts_db.any():
        return []
    margins_db = network.margins_db(today)
    change_db = network.margins_db(changed) - margins_db
    doubts_db = np.where(change_db == 0, 0.0, doubts_db)
    if not doubts_db.any():
        return []
    spare_db = (margins_db - _NEEDED_DEVIATIONS * network.fading_db).clip(0)
    shifts_db = np.minimum(doubts_db, spare_db), -np.minimum(doubts_db, np.abs(change_db))
    return [replace(network, loss_db=network.loss_db + shift[:, None]) for shift in shifts_db]


def spanning(estimate: Estimate, extremes: Sequence[Estimate]) -> Estimate:
    """The estimate, with intervals that also hold the figures of the extremes."""
    intervals = dict(estimate.intervals)
    for kpi, interval in estimate.intervals.items():
        if interval:
            values = [value for each in extremes if (value := each.kpis[kpi]) is not None]
            intervals[kpi] = min([*interval, *values]), max([*interval, *values])
    return replace(estimate, intervals=intervals)
