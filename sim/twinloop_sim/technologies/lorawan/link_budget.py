"""Settings for each LoRaWAN device, by what its own link needs."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product

import numpy as np
from scipy.special import log_ndtr

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.parameters import Value
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.measured import uplink_airtime_s

# What avoiding a lost frame is worth, in the energy of the cheapest frame. One price for the whole
# fleet spends each joule where it saves most frames, which one margin for all would not.
PRICES = np.geomspace(2, 2_000, 46)
_RESERVE_DB = 6.0  # no link is weakened below this margin, which weather and seasons may need
_FORBIDDEN = 1e12


def frame_charge(network: Network, settings: Settings) -> Floats:
    """What sending one frame takes from each device's battery, in millicoulombs."""
    state_s = np.zeros((len(network), 4))
    state_s[:, 0] = uplink_airtime_s(network, settings)
    return 1e3 * network.energy_j(state_s, settings) / network.voltage_v + 1e-12


def by_link_budget(
    network: Network, today: Settings, values: Mapping[str, Sequence[Value]]
) -> Iterator[Settings]:
    """From frugal to safe, each device's cheapest spreading factor and power at one price."""
    scenario = network.scenario
    factor, power_dbm = np.array(
        list(product(values["spreading_factor"], values["tx_power_dbm"]))
    ).T
    state_s = np.zeros((len(factor), 4))
    frame_bytes = network.payload_bytes.mean() + phy.FRAME_OVERHEAD_BYTES
    state_s[:, 0] = phy.time_on_air_s(frame_bytes, factor)
    charge = scenario.hardware.exposure_s(state_s, power_dbm) @ np.atleast_2d(
        network.currents_ma
    ).mean(axis=0)
    budget_db = power_dbm - scenario.hardware.noise_dbm - phy.required_snr_db(factor)
    margin_db = budget_db - network.loss_db.min(axis=1, keepdims=True)
    # The logarithm makes a nearly dead link dear, so that no device is given up for cheapness.
    risk = -log_ndtr(margin_db / np.maximum(network.fading_db, 1.0)[:, None])
    cost = (charge + 1e-12) / (charge.min() + 1e-12)
    keeps_db = np.minimum(network.margins_db(today), _RESERVE_DB)[:, None]
    cost = cost + np.where(margin_db < keeps_db - 1e-6, _FORBIDDEN, 0.0)
    for price, confirmed in product(PRICES, values.get("confirmed", [today["confirmed"]])):
        choice = (cost + price * risk).argmin(axis=1)
        yield {
            **today,
            "spreading_factor": factor[choice],
            "tx_power_dbm": power_dbm[choice],
            "coding_rate": min(values.get("coding_rate", [1])),
            "confirmed": confirmed,
        }
