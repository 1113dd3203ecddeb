"""A fixed point for unslotted CSMA/CA: attempts load a cell, and load makes more attempts.

A cell's devices are taken as spread evenly over a disc, with Poisson traffic and the fleet's mean
MAC settings. Each keeps its own link, power and frame length.
"""

import numpy as np
from scipy.special import ndtr

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.scale.steady import Steady, has_plain_traffic
from twinloop_sim.technologies.wpan import phy
from twinloop_sim.technologies.wpan.run import MAC_PARAMETERS

_ITERATIONS = 25
_LOCK_SNR_DB = -5.0
_EDGE_DB = 0.7  # how gradually frames begin to arrive, as the signal rises through the noise
_TURN_S, _ACK_S = phy.TURNAROUND_US / 1e6, phy.ACK_US / 1e6
_CCA_S, _ACK_WAIT_S = phy.CCA_US / 1e6, phy.ACK_WAIT_US / 1e6


def _farther_than(distance: Floats) -> Floats:
    """The share of pairs of points in a disc of radius 1 that are this far apart."""
    half = np.minimum(distance / 2, 1.0)
    area = (4 * half**2 - 1) * np.arccos(half) - half * (1 + 2 * half**2) * np.sqrt(1 - half**2)
    return np.clip(-2 / np.pi * area, 0.0, 1.0)


def _still_there(length_s: Floats, window_s: float) -> Floats:
    """The chance that what one attempt met is met again, after a random wait within the window."""
    window_s = max(window_s, 1e-9)
    return np.where(window_s < length_s, 1 - window_s / length_s / 2, length_s / window_s / 2)


class Csma:
    """The ``Model`` of 802.15.4. Its cells never affect each other."""

    load_erlangs: Floats | None = None
    classes = 3
    halo_cells = 1
    largest_check = 1_500  # the links between the devices of a cell grow with its square

    def __init__(self, network: Network, settings: Settings) -> None:
        is_fragmented = network.payload_bytes.max() > phy.MAX_PAYLOAD_BYTES
        self.is_applicable = has_plain_traffic(network.scenario) and not is_fragmented
        hardware, cell = network.scenario.hardware, network.best_gateway
        min_be, max_be, backoffs, retries = (round(np.mean(settings[n])) for n in MAC_PARAMETERS)
        self._network, self._retries = network, retries
        self._windows_s = [
            (2 ** min(min_be + stage, max_be) - 1) * hardware.backoff_unit_us / 1e6
            for stage in range(backoffs + 1)
        ]
        snr_db = settings["tx_power_dbm"] - network.loss_db.min(axis=1) - hardware.noise_dbm
        margin_db = snr_db - phy.required_snr_db(np.mean(network.payload_bytes))
        self._link = ndtr(margin_db / np.hypot(network.fading_db, _EDGE_DB))
        self._link *= 1 - network.interference.loss
        self._frame_s = phy.frame_us(network.payload_bytes) / 1e6
        members = np.bincount(cell, minlength=len(network.gateways_m))
        columns = snr_db, self._link, self._frame_s, 1 / network.period_s
        snr_db, link, frame_s, rate_hz = (
            np.bincount(cell, column, len(members)) / np.maximum(members, 1) for column in columns
        )
        self._solve(snr_db, link, np.maximum(frame_s, _ACK_S), rate_hz * (members - 1))

    def _geometry(self, snr_db: Floats) -> tuple[Floats, float]:
        """The share of hidden pairs, and of later frames too weak to spoil an earlier one."""
        hardware, exponent = (
            self._network.scenario.hardware,
            max(self._network.path_loss.exponent, 1),
        )
        sensed_db = hardware.cca_threshold_dbm - hardware.noise_dbm
        if hardware.senses_carrier:
            sensed_db = _LOCK_SNR_DB
        edge_snr_db = snr_db - 5 * exponent / np.log(10)  # a disc's rim, from its mean
        hidden = _farther_than(10 ** ((edge_snr_db - sensed_db) / 10 / exponent))
        return hidden, 0.5 * 10 ** (-(hardware.cochannel_db - _EDGE_DB) / 5 / exponent)

    def _access(self, busy: Floats, frame_s: Floats) -> None:
        """For one access to the channel: its chance of failing, its assessments and its backoff."""
        self._blocked: Floats = np.ones_like(busy)
        self._assessments, self._backoff_s = np.zeros((2, len(busy)))
        for stage, window_s in enumerate(self._windows_s):
            self._assessments += self._blocked
            self._backoff_s += self._blocked * window_s / 2
            again = _still_there(frame_s, window_s + 2 * _CCA_S) * bool(stage)
            self._blocked = self._blocked * (again + (1 - again) * busy)

    def _solve(self, snr_db: Floats, link: Floats, frame_s: Floats, others_hz: Floats) -> None:
        hidden, survives = self._geometry(snr_db)
        exposed_s = hidden * (frame_s * (2 - survives) + _TURN_S + _ACK_S)
        exposed_s += (1 - hidden) * _TURN_S * (3 - survives)
        # When both of a hidden pair lose, both retry, and may well meet again.
        meets = np.minimum(2 * _still_there(frame_s, self._windows_s[0]), 1)
        repeats = (1 - survives) * hidden / (hidden + 0.1) * meets / 2
        sent: Floats = np.ones_like(link)
        for _ in range(_ITERATIONS):
            heard = others_hz * sent * (frame_s + _ACK_S * link) * (1 - hidden)
            busy = np.minimum(heard + self._network.interference.busy, 0.95)
            self._access(busy, frame_s)
            self._collision = -np.expm1(-others_hz * sent * exposed_s)
            self._recollision = repeats + (1 - repeats) * self._collision
            sent = (sent + self._attempts(link, np.arange(len(link)))[1]) / 2
        self.contention = 1 - (1 - self._collision) * (1 - busy)

    def _attempts(self, link: Floats, cell: Ints) -> tuple[Floats, Floats, Floats]:
        """Delivery, transmissions, and the mean number of failures before a success."""
        trying, (delivery, sent, lead) = np.ones_like(link), np.zeros((3, len(link)))
        clear = 1 - self._blocked[cell]
        first, later = (
            link * (1 - chance[cell]) for chance in (self._collision, self._recollision)
        )
        for attempt in range(self._retries + 1):
            trying *= clear
            arrives = trying * (later if attempt else first)
            delivery += arrives
            sent += trying
            lead += attempt * arrives
            trying -= arrives
        return delivery, sent, lead / np.maximum(delivery, 1e-12)

    def of(self, devices: Ints) -> Steady:
        cell, frame_s = self._network.best_gateway[devices], self._frame_s[devices]
        delivery, sent, lead = self._attempts(self._link[devices], cell)
        accesses = sent / np.maximum(1 - self._blocked[cell], 1e-9)
        assessing_s, backoff_s = _CCA_S * self._assessments[cell], self._backoff_s[cell]
        latency_s = (1 + lead) * (backoff_s + assessing_s + _TURN_S + frame_s) + lead * _ACK_WAIT_S
        rx_s = (
            accesses * assessing_s
            + sent * _ACK_WAIT_S
            - delivery * (_ACK_WAIT_S - _TURN_S - _ACK_S)
        )
        idle_s = sent * _TURN_S + accesses * backoff_s * (not self._network.listens_when_idle)
        return Steady(
            delivery, sent, 1e3 * latency_s, np.column_stack([sent * frame_s, rx_s, idle_s])
        )
