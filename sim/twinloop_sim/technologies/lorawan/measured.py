"""Makes a simulated LoRaWAN network lose the frames that its measured links would lose.

The engines keep their own links, with which they work out collisions and downlinks. Each link is
only adjusted, so that a frame alone on the air arrives with the measured chance.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.radio.measured_links import Chances, Explanation
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.phy import threshold_db

_HIGHEST_CHANCE = 0.9999  # a link is lifted no further than to carry this share


@dataclass(frozen=True)
class Matched:
    """A network, and the losses that an engine must add to those of its links."""

    network: Network
    frame_loss: Floats  # drawn anew for each transmission
    packet_loss: Floats  # drawn once for a packet, with all its retransmissions


def uplink_airtime_s(network: Network, settings: Settings) -> Floats:
    """How long each device's uplink is on the air."""
    return phy.time_on_air_s(
        network.payload_bytes + phy.FRAME_OVERHEAD_BYTES,
        settings["spreading_factor"],
        coding_rate=settings["coding_rate"],
        crc=settings["crc"],
        bandwidth_hz=1e3 * np.asarray(settings["bandwidth_khz"]),
    )


def needed_level_db(network: Network, settings: Settings) -> Floats:
    """The threshold of each measured link, allowing for any move of the device or a gateway."""
    assert network.measured is not None
    moved_db = network.loss_db.min(axis=1) - network.measured.loss_db
    return threshold_db(settings["spreading_factor"], phy.narrow_power_dbm(settings)) + moved_db


def measured_chances(network: Network, settings: Settings, how: Explanation) -> Chances:
    """What the network's measured links make of these settings, under one explanation."""
    links = network.measured
    assert links is not None
    level_db = needed_level_db(network, settings)
    chances = links.chances(level_db, uplink_airtime_s(network, settings), how)
    copies = np.where(links.was_confirmed, links.usual_copies, settings["nb_trans"])
    return chances.repeated(how.tries(copies) / how.tries(links.usual_copies))


def _lift_links(network: Network, settings: Settings, chance: Floats) -> tuple[Floats, Floats]:
    """Strengthen each measured device's links, until its best carries a frame with ``chance``.

    Returns the decibels that each device gains, and its chance then of reaching any gateway.
    """
    assert network.measured is not None
    snr_db = phy.required_snr_db(settings["spreading_factor"])
    sensitivity_dbm = network.scenario.hardware.noise_dbm + snr_db
    budget_db = np.broadcast_to(phy.narrow_power_dbm(settings) - sensitivity_dbm, len(network))
    margins_db = budget_db[:, None] - network.loss_db
    fading_db = np.maximum(network.fading_db, 1e-3)
    least_margin_db = fading_db * ndtri(np.clip(chance, 1 - _HIGHEST_CHANCE, _HIGHEST_CHANCE))
    shortfall_db = np.maximum(least_margin_db - margins_db.max(axis=1), 0.0)
    lift_db = network.measured.is_known * shortfall_db
    missed = ndtr(-(margins_db + lift_db[:, None]) / fading_db[:, None]).prod(axis=1)
    return lift_db, 1 - missed


def match_measured_links(network: Network, settings: Settings) -> Matched:
    """Adjust the links and add losses, so that a lone frame arrives with its measured chance.

    Where no link was measured, the only added loss is the network's own interference.
    """
    foreign = network.interference
    not_interfered = (1 - foreign.loss) * (1 - foreign.busy) ** uplink_airtime_s(network, settings)
    links = network.measured
    if links is None:
        return Matched(network, 1 - not_interfered, np.zeros(len(network)))

    # A confirmed device's losses were counted after its retransmissions, so they take a packet.
    chances = measured_chances(network, settings, Explanation())
    each_frame = np.where(links.was_confirmed, 1.0, chances.strong_enough * chances.not_interfered)
    # The engine's copies are independent, so each gets the chance that adds up to the packet's.
    copies = np.where(settings["confirmed"], 1, settings["nb_trans"])
    each_frame = 1 - (1 - each_frame) ** (1 / copies)
    each_packet = np.where(links.was_confirmed, chances.total, chances.not_dropped)

    # Where the links carry more than was measured, the surplus is dropped at random.
    lift_db, carried = _lift_links(network, settings, each_frame)
    kept = np.minimum(each_frame / np.maximum(carried, 1e-9), 1.0)
    return Matched(
        replace(network, loss_db=network.loss_db - lift_db[:, None], measured=None),
        frame_loss=1 - np.where(links.is_known, kept, not_interfered),
        packet_loss=np.where(links.is_known, 1 - each_packet, 0.0),
    )
