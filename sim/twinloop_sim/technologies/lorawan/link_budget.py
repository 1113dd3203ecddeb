"""Settings for each LoRaWAN device, by what its own link needs."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.special import log_ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.kernel import IDLE, RX, TX
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.hardware import STATES
from twinloop_sim.radio.parameters import Value
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.measured import uplink_airtime_s

# What avoiding a lost frame is worth, in the energy of the cheapest frame. One price for the whole
# fleet spends each joule where it saves most frames, which one margin for all would not.
PRICES = np.geomspace(2, 2_000, 46)
_RESERVE_DB = 6.0  # no link is weakened below this margin, which weather and seasons may need
_FORBIDDEN = 1e12  # a cost that outweighs any risk at any price
_LEAST_CHARGE = 1e-12  # is added to each charge, so that one can be divided by another
_LEAST_FADING_DB = 1.0  # so that even a steady link's risk rises gradually as its margin shrinks


def _only_transmitting(airtime_s: Floats, rows: int) -> Floats:
    """Rows of time in ``STATES``, with all of it spent in transmitting."""
    state_s = np.zeros((rows, len(STATES)))
    state_s[:, TX] = airtime_s
    return state_s


def frame_charge(network: Network, settings: Settings) -> Floats:
    """What one packet takes from each device's battery, with its receive windows, in mC."""
    bandwidth_hz = network.scenario.region.downlink_bandwidth_hz
    state_s = _only_transmitting(uplink_airtime_s(network, settings), len(network))
    state_s[:, RX], state_s[:, IDLE] = phy.empty_windows_s(
        settings["spreading_factor"], bandwidth_hz
    )
    charge = 1e3 * network.energy_j(state_s, settings) / network.voltage_v
    return charge * settings["nb_trans"] + _LEAST_CHARGE


def _relative_charge(network: Network, factor: Floats, power_dbm: Floats) -> Floats:
    """The charge of the fleet's mean frame at each candidate, over that at the cheapest."""
    frame_bytes = network.payload_bytes.mean() + phy.FRAME_OVERHEAD_BYTES
    state_s = _only_transmitting(phy.time_on_air_s(frame_bytes, factor), len(factor))
    currents_ma = np.atleast_2d(network.currents_ma).mean(axis=0)
    charge = network.scenario.hardware.exposure_s(state_s, power_dbm) @ currents_ma
    return (charge + _LEAST_CHARGE) / (charge.min() + _LEAST_CHARGE)


def by_link_budget(
    network: Network, today: Settings, values: Mapping[str, Sequence[Value]]
) -> Iterator[Settings]:
    """For each of ``PRICES``, give each device its cheapest spreading factor, power and copies.

    The settings come in order from frugal to safe.

    :param today: the present settings.
    :param values: what each parameter may be set to.
    """
    candidates = product(
        values["spreading_factor"], values["tx_power_dbm"], values.get("nb_trans", [1])
    )
    factor, power_dbm, copies = np.array(list(candidates)).T
    budget_db = power_dbm - network.scenario.hardware.noise_dbm - phy.required_snr_db(factor)
    # From here on, there is a row for each device and a column for each candidate.
    margin_db = budget_db - network.loss_db.min(axis=1, keepdims=True)
    # The logarithm makes a nearly dead link dear, so that no device is given up for cheapness.
    risk = -log_ndtr(margin_db / np.maximum(network.fading_db, _LEAST_FADING_DB)[:, None])
    risk = np.where(copies > 1, -np.log1p(1e-12 - (-np.expm1(-risk)) ** copies), risk)
    least_margin_db = np.minimum(network.margins_db(today), _RESERVE_DB)[:, None]
    is_too_weak = margin_db < least_margin_db - 1e-6
    cost = copies * _relative_charge(network, factor, power_dbm) + np.where(
        is_too_weak, _FORBIDDEN, 0.0
    )
    for price, confirmed in product(PRICES, values.get("confirmed", [today["confirmed"]])):
        choice = (cost + price * risk).argmin(axis=1)
        yield {
            **today,
            "spreading_factor": factor[choice],
            "tx_power_dbm": power_dbm[choice],
            "coding_rate": min(values.get("coding_rate", [1])),
            "confirmed": confirmed,
            "nb_trans": copies[choice] if "nb_trans" in values else today["nb_trans"],
        }
