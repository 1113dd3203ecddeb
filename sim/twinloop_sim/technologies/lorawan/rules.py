"""Rules by which a LoRaWAN device, or its server, changes its settings."""

from collections.abc import Mapping

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.scale.rules import SNR_HISTORY, Seen
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.protocol import BuiltInRule

_STEP_DB = 3  # of spare SNR, for which ChirpStack's rule takes one step
_POWER_STEP_DB = 2  # between two of LoRaWAN's power indices


def adr(seen: Seen, parameters: Mapping[str, float]) -> Mapping[str, Floats]:
    """Spend spare SNR on a faster rate, and then on less power: ChirpStack's default rule.

    A device of which nothing gets through falls back to full power and the next slower rate.
    """
    factor = seen.settings["spreading_factor"]
    spare_db = seen.best_snr_db - phy.required_snr_db(factor) - parameters["margin_db"]
    steps = np.nan_to_num(np.trunc(spare_db / _STEP_DB))
    # The power is raised only on the evidence of a full history.
    steps = np.where((steps < 0) & (seen.delivered < SNR_HISTORY), 0, steps)
    rate_steps = np.clip(steps, 0, factor - phy.SPREADING_FACTORS[0])
    power_dbm = seen.settings["tx_power_dbm"] - _POWER_STEP_DB * (steps - rate_steps)
    is_unheard = (seen.delivered == 0) & (seen.sent > 0)
    return {
        "spreading_factor": factor - rate_steps + is_unheard,
        "tx_power_dbm": np.where(is_unheard, np.inf, power_dbm),  # is clipped to the highest
    }


RULES = {"adr": BuiltInRule(adr, {"margin_db": Parameter(tuple(range(0, 21, 2)), 10, (-20, 40))})}
