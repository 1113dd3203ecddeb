"""Rules by which a LoRaWAN device, or its server, changes its settings."""

from collections.abc import Mapping

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.scale.rules import SNR_HISTORY, Seen
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.protocol import BuiltInRule


def adr(seen: Seen, parameters: Mapping[str, float]) -> Mapping[str, Floats]:
    """ChirpStack's default rule, and the device's own fallback when nothing gets through."""
    factor, power_dbm = seen.settings["spreading_factor"], seen.settings["tx_power_dbm"]
    spare_db = seen.best_snr_db - phy.required_snr_db(factor) - parameters["margin_db"]
    steps = np.nan_to_num(np.trunc(spare_db / 3))
    steps = np.where((steps < 0) & (seen.delivered < SNR_HISTORY), 0, steps)
    faster, is_lost = np.clip(steps, 0, factor - 7), (seen.delivered == 0) & (seen.sent > 0)
    return {
        "spreading_factor": factor - faster + is_lost,
        "tx_power_dbm": np.where(is_lost, np.inf, power_dbm - 2 * (steps - faster)),
    }


RULES = {"adr": BuiltInRule(adr, {"margin_db": Parameter(tuple(range(0, 21, 2)), 10, (-20, 40))})}
