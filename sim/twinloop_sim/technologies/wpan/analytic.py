"""A fixed point for unslotted CSMA/CA: attempts load a cell, and load makes more attempts.

A cell's devices are taken as spread evenly over a disc, with Poisson traffic and the fleet's mean
MAC settings. Each keeps its own link, power and frame length.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.scale.steady import Steady, has_plain_traffic
from twinloop_sim.technologies.wpan import phy
from twinloop_sim.technologies.wpan.run import MAC_PARAMETERS

_ITERATIONS = 25  # of the fixed point; more would come closer to it, and take longer
_LOCK_SNR_DB = -5.0  # at which a receiver finds a preamble, as in the packet-level channel
_MOST_BUSY = 0.95  # so that some attempts get through, even in an overloaded cell
# The share of hidden pairs at which the model blames them for half of the collisions. The higher it
# is, the less often a collision repeats itself.
_HALF_HIDDEN_SHARE = 0.1

_TURNAROUND_S = phy.TURNAROUND_US / 1e6
_ACK_S = phy.ACK_US / 1e6
_CCA_S = phy.CCA_US / 1e6
_ACK_WAIT_S = phy.ACK_WAIT_US / 1e6


class _Attempts(NamedTuple):
    """What comes of a packet's attempts, on average."""

    delivery: Floats
    transmissions: Floats
    failures: Floats  # before the success, of a packet that is delivered


def _share_farther_than(distance: Floats) -> Floats:
    """The share of pairs of points in a disc of radius 1 that are this far apart."""
    half = np.minimum(distance / 2, 1.0)
    area = (4 * half**2 - 1) * np.arccos(half) - half * (1 + 2 * half**2) * np.sqrt(1 - half**2)
    return np.clip(-2 / np.pi * area, 0.0, 1.0)


def _still_on_air(length_s: Floats, window_s: float) -> Floats:
    """The chance that what one attempt met is met again, after a random wait within the window."""
    window_s = max(window_s, 1e-9)
    return np.where(window_s < length_s, 1 - window_s / length_s / 2, length_s / window_s / 2)


class Csma:
    """The ``Model`` of 802.15.4. Its cells never affect each other."""

    load_erlangs: Floats | None = None
    classes = 3  # light, middling and heavy load
    halo_cells = 1
    largest_check = 1_500  # the links between the devices of a cell grow with its square

    def __init__(self, network: Network, settings: Settings) -> None:
        self._network = network
        is_fragmented = network.payload_bytes.max() > phy.MAX_PAYLOAD_BYTES
        self.is_applicable = has_plain_traffic(network.scenario) and not is_fragmented

        hardware = network.scenario.hardware
        min_be, max_be, backoffs, retries = (round(np.mean(settings[n])) for n in MAC_PARAMETERS)
        self._retries = retries
        self._windows_s = [
            (2 ** min(min_be + stage, max_be) - 1) * hardware.backoff_unit_us / 1e6
            for stage in range(backoffs + 1)
        ]

        snr_db = settings["tx_power_dbm"] - network.loss_db.min(axis=1) - hardware.noise_dbm
        margin_db = snr_db - phy.required_snr_db(np.mean(network.payload_bytes))
        # The chance that a frame arrives if it is alone on the air.
        self._link_chance = ndtr(margin_db / np.hypot(network.fading_db, phy.EDGE_DB))
        self._link_chance *= 1 - network.interference.loss
        self._frame_s = phy.frame_us(network.payload_bytes) / 1e6

        cell = network.best_gateway
        members = np.bincount(cell, minlength=len(network.gateways_m))

        def cell_mean(values: Floats) -> Floats:
            return np.bincount(cell, values, len(members)) / np.maximum(members, 1)

        self._solve(
            snr_db=cell_mean(snr_db),
            link_chance=cell_mean(self._link_chance),
            frame_s=np.maximum(cell_mean(self._frame_s), _ACK_S),
            others_hz=cell_mean(1 / network.period_s) * (members - 1),
        )

    def _geometry(self, snr_db: Floats) -> tuple[Floats, float]:
        """The share of hidden pairs, and of later frames too weak to spoil an earlier one."""
        hardware = self._network.scenario.hardware
        exponent = max(self._network.path_loss.exponent, 1)
        sensed_db = hardware.cca_threshold_dbm - hardware.noise_dbm
        if hardware.senses_carrier:
            sensed_db = _LOCK_SNR_DB
        edge_snr_db = snr_db - 5 * exponent / np.log(10)  # a disc's rim, from its mean
        sensing_range = 10 ** ((edge_snr_db - sensed_db) / 10 / exponent)  # in radii of the disc
        captured = 0.5 * 10 ** (-(hardware.cochannel_db - phy.EDGE_DB) / 5 / exponent)
        return _share_farther_than(sensing_range), captured

    def _update_access(self, busy: Floats, frame_s: Floats) -> None:
        """For one access to the channel, set its chance of failing, assessments and backoff."""
        self._blocked: Floats = np.ones_like(busy)
        self._assessments = np.zeros(len(busy))
        self._backoff_s = np.zeros(len(busy))
        for stage, window_s in enumerate(self._windows_s):
            self._assessments += self._blocked
            self._backoff_s += self._blocked * window_s / 2
            # A later assessment may meet the very frame that the one before it met.
            same_frame = _still_on_air(frame_s, window_s + 2 * _CCA_S) if stage > 0 else 0.0
            self._blocked = self._blocked * (same_frame + (1 - same_frame) * busy)

    def _solve(
        self, *, snr_db: Floats, link_chance: Floats, frame_s: Floats, others_hz: Floats
    ) -> None:
        """Iterate to the load of each cell. Every argument holds a mean for each cell.

        :param others_hz: the rate of the packets that one device competes with.
        """
        hidden, captured = self._geometry(snr_db)
        # The time within which another device's attempt destroys a frame.
        vulnerable_s = hidden * (frame_s * (2 - captured) + _TURNAROUND_S + _ACK_S)
        vulnerable_s += (1 - hidden) * _TURNAROUND_S * (3 - captured)
        # When both of a hidden pair lose, both retry, and may well meet again.
        meet_again = np.minimum(2 * _still_on_air(frame_s, self._windows_s[0]), 1)
        repeats = (1 - captured) * hidden / (hidden + _HALF_HIDDEN_SHARE) * meet_again / 2

        every_cell = np.arange(len(link_chance))
        transmissions: Floats = np.ones_like(link_chance)
        for _ in range(_ITERATIONS):
            heard = others_hz * transmissions * (frame_s + _ACK_S * link_chance) * (1 - hidden)
            busy = np.minimum(heard + self._network.interference.busy, _MOST_BUSY)
            self._update_access(busy, frame_s)
            self._collision = -np.expm1(-others_hz * transmissions * vulnerable_s)
            self._retry_collision = repeats + (1 - repeats) * self._collision
            attempts = self._attempts(link_chance, every_cell)
            transmissions = (transmissions + attempts.transmissions) / 2  # half a step, to damp it
        self.contention = 1 - (1 - self._collision) * (1 - busy)

    def _attempts(self, link_chance: Floats, cell: Ints) -> _Attempts:
        """Follow a packet through its retries, for senders with these links in these cells."""
        gets_access = 1 - self._blocked[cell]
        first_succeeds = link_chance * (1 - self._collision[cell])
        retry_succeeds = link_chance * (1 - self._retry_collision[cell])
        trying = np.ones_like(link_chance)
        delivery = np.zeros(len(link_chance))
        transmissions = np.zeros(len(link_chance))
        failures = np.zeros(len(link_chance))
        for attempt in range(self._retries + 1):
            trying *= gets_access
            arrives = trying * (retry_succeeds if attempt else first_succeeds)
            delivery += arrives
            transmissions += trying
            failures += attempt * arrives
            trying -= arrives
        return _Attempts(delivery, transmissions, failures / np.maximum(delivery, 1e-12))

    def of(self, devices: Ints) -> Steady:
        """The steady state of these devices, each with its own link in its cell's load."""
        cell = self._network.best_gateway[devices]
        frame_s = self._frame_s[devices]
        delivery, transmissions, failures = self._attempts(self._link_chance[devices], cell)
        accesses = transmissions / np.maximum(1 - self._blocked[cell], 1e-9)
        assessing_s = _CCA_S * self._assessments[cell]
        backoff_s = self._backoff_s[cell]
        attempt_s = backoff_s + assessing_s + _TURNAROUND_S + frame_s
        latency_s = (1 + failures) * attempt_s + failures * _ACK_WAIT_S

        tx_s = transmissions * frame_s
        saved_by_ack_s = _ACK_WAIT_S - _TURNAROUND_S - _ACK_S
        rx_s = accesses * assessing_s + transmissions * _ACK_WAIT_S - delivery * saved_by_ack_s
        idle_s = transmissions * _TURNAROUND_S
        if not self._network.listens_when_idle:
            idle_s += accesses * backoff_s
        awake_s = np.column_stack([tx_s, rx_s, idle_s])
        return Steady(delivery, transmissions, 1e3 * latency_s, awake_s)
