"""Rules by which a LoRaWAN device, or its server, changes its settings."""

from collections.abc import Mapping

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.scale.rules import SNR_HISTORY, Seen
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.protocol import BuiltInRule

Changes = Mapping[str, Floats]

_STEP_DB = 3  # of spare SNR, for which ChirpStack's rule takes one step
_POWER_STEP_DB = 2  # between two of LoRaWAN's power indices
_RATE_STEP_DB = 2.5
_LEAST_FOR_COPIES = 10  # uplinks, before which The Things Stack leaves NbTrans alone
# Both servers' new NbTrans: a row for each band of loss, and a column for today's 1, 2 or 3.
_LOSS_BANDS = (0.05, 0.1, 0.3)
_COPIES = np.array([[1, 1, 2], [1, 2, 3], [2, 3, 3], [3, 3, 3]])


def _copies(seen: Seen, loss: Floats) -> Floats:
    today = np.clip(seen.settings["nb_trans"], 1, 3).astype(int)
    return _COPIES[np.searchsorted(_LOSS_BANDS, loss, side="right"), today - 1]


def _with_back_off(seen: Seen, factor: Floats, power_dbm: Floats, copies: Floats) -> Changes:
    """A device of which nothing gets through goes to full power and the next slower rate."""
    is_unheard = (seen.delivered == 0) & (seen.sent > 0)
    return {
        "spreading_factor": factor + is_unheard,
        "tx_power_dbm": np.where(is_unheard, np.inf, power_dbm),  # is clipped to the highest
        "nb_trans": np.where(is_unheard, np.nan, copies),
    }


def adr(seen: Seen, parameters: Mapping[str, float]) -> Changes:
    """ChirpStack's default rule: spare SNR goes to a faster rate, and then to less power."""
    factor = seen.settings["spreading_factor"]
    spare_db = seen.best_snr_db - phy.required_snr_db(factor) - parameters["margin_db"]
    steps = np.nan_to_num(np.trunc(spare_db / _STEP_DB))
    # The power is raised, and loss is counted, only on a full history.
    is_full = np.greater_equal(seen.heard_at_setting, SNR_HISTORY)
    steps = np.where((steps < 0) & ~is_full, 0, steps)
    rate_steps = np.clip(steps, 0, factor - phy.SPREADING_FACTORS[0])
    power_dbm = seen.settings["tx_power_dbm"] - _POWER_STEP_DB * (steps - rate_steps)
    loss = is_full * (seen.sent - seen.delivered) / np.maximum(seen.delivered, 1)
    return _with_back_off(seen, factor - rate_steps, power_dbm, _copies(seen, loss))


def things_stack_adr(seen: Seen, parameters: Mapping[str, float]) -> Changes:
    """The Things Stack's default rule. A faster rate begins again from full power."""
    factor = seen.settings["spreading_factor"]
    is_short = seen.heard_at_setting < SNR_HISTORY
    margin_db = parameters["margin_db"] + _RATE_STEP_DB * is_short
    spare_db = np.nan_to_num(seen.best_snr_db - phy.required_snr_db(factor) - margin_db)
    rate_steps = np.clip(spare_db // _RATE_STEP_DB, 0, factor - phy.SPREADING_FACTORS[0])
    power_steps = (spare_db - _RATE_STEP_DB * rate_steps) // _POWER_STEP_DB
    power_steps = np.where(is_short & (power_steps == -1), 0, power_steps)
    start_dbm = np.where(
        rate_steps > 0, seen.highest["tx_power_dbm"], seen.settings["tx_power_dbm"]
    )
    loss = 1 - seen.delivered / np.maximum(seen.sent, 1)
    copies = np.where(seen.heard_at_setting >= _LEAST_FOR_COPIES, _copies(seen, loss), np.nan)
    return _with_back_off(
        seen, factor - rate_steps, start_dbm - _POWER_STEP_DB * power_steps, copies
    )


def _margin(default_db: int) -> dict[str, Parameter]:
    return {"margin_db": Parameter(tuple(range(0, 21, 2)), default_db, (-20, 40))}


RULES = {
    "adr": BuiltInRule(adr, _margin(10)),
    "things-stack-adr": BuiltInRule(things_stack_adr, _margin(15)),
}
