"""Rules by which an 802.15.4 device changes its own settings."""

from collections.abc import Mapping

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.scale.rules import Seen
from twinloop_sim.technologies.protocol import BuiltInRule


def adaptive_backoff(seen: Seen, parameters: Mapping[str, float]) -> Mapping[str, Floats]:
    """Back off for longer while too many attempts fail, and for less once hardly any do."""
    attempts = np.maximum(seen.transmissions, seen.sent)
    failing_pct = 100 * (1 - seen.delivered / np.maximum(attempts, 1))
    increase = np.where(failing_pct > parameters["raise_above_pct"], 1.0, 0.0)
    decrease = np.where(failing_pct < parameters["lower_below_pct"], 1.0, 0.0)
    change = np.where(seen.sent > 0, increase - decrease, 0.0)
    min_be = seen.settings["min_be"] + change
    return {"min_be": min_be, "max_be": np.maximum(seen.settings["max_be"], min_be)}


RULES = {
    "adaptive-backoff": BuiltInRule(
        adaptive_backoff,
        {
            "raise_above_pct": Parameter((5, 10, 20, 30, 50, 70), 20, (0, 100)),
            "lower_below_pct": Parameter((0, 1, 2, 5, 10, 20), 5, (0, 100)),
        },
    )
}
