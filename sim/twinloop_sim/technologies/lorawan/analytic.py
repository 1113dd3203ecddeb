"""ALOHA with capture, at several gateways that each have a few receive paths.

The frames that overlap one frame are a Poisson process. Where they come from decides at which
gateways it is captured, and that integral has no closed form, so it is taken over sampled frames.
"""

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.network import Network, Settings, from_db
from twinloop_sim.limits import MAX_DEVICES
from twinloop_sim.radio.links import nearest_gateways
from twinloop_sim.scale.parts import relinked, subnetwork
from twinloop_sim.scale.steady import Steady, has_plain_traffic
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.load import blocking, is_saturated, load_erlangs, offered_by
from twinloop_sim.technologies.lorawan.measured import match_measured_links

_HALO_CELLS = 19  # a cell is checked amid its two rings of neighbours
_GATEWAYS = 16  # that may receive a frame
_CELLS = 48  # whose frames may spoil it
_PAIRS = 2_500_000  # of an overlapping frame and a gateway, over all the samples
_SAMPLES = (200, 12_000)


class Aloha:
    """The ``Model`` of LoRaWAN."""

    classes = 1
    largest_check = MAX_DEVICES

    def __init__(self, network: Network, settings: Settings, seed: int) -> None:
        matched = match_measured_links(network, settings)
        self._network = network = matched.network
        self._spared = (1 - matched.frame_loss) * (1 - matched.packet_loss)
        self._random = np.random.default_rng([seed, 6])
        self._offered = offered = offered_by(network, settings)
        self._factor = np.broadcast_to(settings["spreading_factor"], len(network)).astype(int)
        self._power_dbm = np.broadcast_to(settings["tx_power_dbm"], len(network))
        self.contention = load_erlangs(network, offered)
        self.load_erlangs: Floats | None = self.contention
        is_confirmed = np.any(settings["confirmed"])
        self.is_applicable = has_plain_traffic(network.scenario) and not is_confirmed
        gateways_m, cell = network.gateways_m, network.best_gateway
        self.halo_cells = min(_HALO_CELLS, len(gateways_m))
        if len(network) <= MAX_DEVICES and is_saturated(network, self.contention):
            # Such gateways run out of paths together, which no patch shows.
            self.halo_cells = len(gateways_m)
        self._near = nearest_gateways(gateways_m, gateways_m, min(_CELLS, len(gateways_m)))
        self._cell_hz = np.bincount(cell, offered.rate_hz, len(gateways_m))
        self._by_cell = np.argsort(cell.astype(np.uint16), kind="stable")
        self._running_hz = np.cumsum(offered.rate_hz[self._by_cell])

    def _overlapping(self, senders: Ints) -> tuple[Ints, Ints, Floats]:
        """For each frame on the same channel: whose it meets, its sender, and the share covered."""
        random, frame_s = self._random, self._offered.frame_s
        near, length_s = self._near[self._network.best_gateway[senders]], frame_s[senders]
        window_s = (length_s + frame_s.max()) / self._network.scenario.lorawan.channels
        counts = random.poisson(self._cell_hz[near] * window_s[:, None])
        meets, cell = (
            np.repeat(np.arange(len(senders)), counts.sum(axis=1)),
            np.repeat(near, counts.ravel()),
        )
        place_hz = np.cumsum(self._cell_hz)[cell] - self._cell_hz[cell] * random.random(len(cell))
        others = self._by_cell[
            np.minimum(self._running_hz.searchsorted(place_hz), len(frame_s) - 1)
        ]
        start_s = random.uniform(-frame_s.max(), length_s[meets])
        covered_s = np.minimum(start_s + frame_s[others], length_s[meets]) - np.maximum(start_s, 0)
        return meets, others, np.maximum(covered_s, 0) / length_s[meets]

    def _harm(self, senders: Ints, gateways: Ints) -> Floats:
        """The power that each frame needs at each of its gateways, to be captured."""
        network, (meets, others, covered) = self._network, self._overlapping(senders)
        rates = self._factor[senders][meets] - 7, self._factor[others] - 7
        ratio = from_db(phy.REQUIRED_SIR_DB)[rates]
        if not network.scenario.lorawan.capture:
            ratio = (rates[0] == rates[1]) * 1e30
        weight = covered * ratio * from_db(self._power_dbm[others])
        deviation_db = np.hypot(network.path_loss.shadowing_db, network.fading_db[others])
        others_m, columns = network.devices_m[others], []
        for gateway in gateways.T:
            apart_m = others_m - network.gateways_m[gateway][meets]
            loss_db = network.path_loss.at_distance_db(
                np.sqrt(np.einsum("ij,ij->i", apart_m, apart_m))
            )
            loss_db += deviation_db * self._random.standard_normal(len(others))
            columns.append(np.bincount(meets, weight * from_db(-loss_db), len(senders)))
        return np.column_stack(columns)

    def _arriving(self, devices: Ints) -> float:
        """The share of these devices' frames that some gateway receives."""
        network, offered, rules = self._network, self._offered, self._network.scenario.lorawan
        overlaps = (
            self._cell_hz[self._near].sum(axis=1).max() * 2 * offered.frame_s.max() / rules.channels
        )
        count = int(np.clip(_PAIRS / (overlaps * min(_GATEWAYS, len(self._near))), *_SAMPLES))
        running_hz = np.cumsum(offered.rate_hz[devices])
        senders = devices[running_hz.searchsorted(running_hz[-1] * self._random.random(count))]
        links = relinked(subnetwork(network, senders), self._random)
        best = np.argsort(links.loss_db, axis=1)[:, :_GATEWAYS]
        gateways = np.take_along_axis(links.gateway_index, best, 1)
        loss_db = np.take_along_axis(links.loss_db, best, 1)
        loss_db += links.fading_db[:, None] * self._random.standard_normal(loss_db.shape)
        is_heard = loss_db <= offered.budget_db[senders, None]
        is_heard &= from_db(self._power_dbm[senders, None] - loss_db) >= self._harm(
            senders, gateways
        )
        missed = 1 - is_heard * (1 - blocking(self.contention, rules.receive_paths)[gateways])
        return float(np.mean((1 - missed.prod(axis=1)) * self._spared[senders]))

    def of(self, devices: Ints) -> Steady:
        network, offered = self._network, self._offered
        frame_s, spacing_s, sent = (
            a[devices] for a in (offered.frame_s, offered.spacing_s, offered.accepted)
        )
        load = spacing_s / network.period_s[devices]
        is_random = network.scenario.devices.arrivals == "poisson"
        waits = np.where(load < 1, is_random * load / 2 / np.maximum(1 - load, 1e-9), np.inf)
        latency_s = frame_s + spacing_s * np.minimum(waits, network.queue_packets - 0.5)
        bandwidth_hz = network.scenario.region.downlink_bandwidth_hz
        first_s, second_s = (
            phy.PREAMBLE_SYMBOLS * phy.symbol_s(factor, bandwidth_hz)
            for factor in (self._factor[devices], 12)
        )
        awake_s = sent[:, None] * np.column_stack([frame_s, first_s + second_s, 2 - first_s])
        return Steady(sent * self._arriving(devices), sent, 1e3 * latency_s, awake_s)
