"""How well a mesh's devices hear each other, from how seldom their best links lose a frame.

Positions and the data sheet's threshold suggest many hidden pairs. If the middling link does
better than their collisions alone would allow, the devices must sense more of each other.
"""

from collections.abc import Sequence

import numpy as np

from twinloop_streams.learners.hops.evidence import Hop, Spell

MOST_SENSING_DB = 30.0  # from a usual threshold down to below the noise
_STEP_DB = 6.0  # in one window, if the links lose nothing of what was simulated
_LEAST_SHARE = 0.004  # smaller losses are lost in the noise


def _seen_and_simulated(spell: Spell) -> tuple[float, float] | None:
    """The share that a link loses, and that which collisions alone lose in the simulation."""
    sums, attempts = spell.sums, spell.setting.attempts
    frames = min((sums.frames_survived + 1) / (sums.frames_audible + 1), 1.0)
    acks = min((sums.acks_survived + 1) / (sums.acks_audible + 1), 1.0)
    spared = min((sums.passed + 1) / (sums.passable + 1), 1.0)
    if sums.carried and attempts > 1:
        tries = sums.transmissions / sums.carried / spell.setting.fragments
        return max(1 - 1 / max(tries, 1e-9), 0.0), 1 - frames * acks
    if sums.hop_sent:
        return 1 - sums.hop_acked / sums.hop_sent, 1 - spared * (
            1 - (1 - frames * acks) ** attempts
        )
    if sums.deliverable:
        return 1 - sums.delivered / sums.deliverable, 1 - spared * (1 - (1 - frames) ** attempts)
    return None


def next_sensing_db(sensing_db: float, hops: Sequence[Hop]) -> float:
    """Take one step toward the value at which the middling link loses what collisions explain."""
    pairs = [pair for hop in hops if hop.spells and (pair := _seen_and_simulated(hop.spells[0]))]
    if not pairs:
        return sensing_db
    seen, simulated = np.transpose(pairs)
    spared = np.median((simulated - seen) / (simulated + _LEAST_SHARE))
    step_db = _STEP_DB * np.clip(spared, -1.0, 1.0)
    return round(float(np.clip(sensing_db + step_db, 0.0, MOST_SENSING_DB)), 2)
