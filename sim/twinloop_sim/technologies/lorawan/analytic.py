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
_SAMPLING_STREAM = 6  # sets these random numbers apart from others that share their seed

# Each of these five is a judgement, which trades accuracy against time.
_RECEIVING_GATEWAYS = 16  # that may receive a frame
_INTERFERING_CELLS = 48  # whose frames may spoil it
_MOST_PAIRS = 2_500_000  # of an overlapping frame and a gateway, over all the samples
_FEWEST_SAMPLES = 200
_MOST_SAMPLES = 12_000

_MEAN_REPEAT_WAIT_S = 2


class Aloha:
    """The ``Model`` of LoRaWAN. Its cells share gateways, so each is checked amid others."""

    classes = 1
    largest_check = MAX_DEVICES

    def __init__(self, network: Network, settings: Settings, seed: int) -> None:
        matched = match_measured_links(network, settings)
        network = matched.network
        self._network = network
        self._matched = matched
        self._copies = np.broadcast_to(settings["nb_trans"], len(network)).astype(int)
        self._random = np.random.default_rng([seed, _SAMPLING_STREAM])
        self._offered = offered_by(network, settings)
        self._factor = np.broadcast_to(settings["spreading_factor"], len(network)).astype(int)
        self._power_dbm = np.broadcast_to(phy.narrow_power_dbm(settings), len(network))

        self.contention = load_erlangs(network, self._offered)
        self.load_erlangs: Floats | None = self.contention
        is_confirmed = np.any(settings["confirmed"])
        self.is_applicable = has_plain_traffic(network.scenario) and not is_confirmed
        gateways_m = network.gateways_m
        self.halo_cells = min(_HALO_CELLS, len(gateways_m))
        if len(network) <= MAX_DEVICES and is_saturated(network, self.contention):
            # Such gateways run out of paths together, which no patch shows.
            self.halo_cells = len(gateways_m)

        cell = network.best_gateway
        neighbours = min(_INTERFERING_CELLS, len(gateways_m))
        self._near_cells = nearest_gateways(gateways_m, gateways_m, neighbours)
        self._cell_hz = np.bincount(cell, self._offered.rate_hz, len(gateways_m))
        self._by_cell = np.argsort(cell.astype(np.uint16), kind="stable")
        self._running_hz = np.cumsum(self._offered.rate_hz[self._by_cell])

    def _draw_devices_in(self, cells: Ints) -> Ints:
        """Draw a device from each of these cells, in proportion to how often it sends."""
        cell_end_hz = np.cumsum(self._cell_hz)[cells]
        place_hz = cell_end_hz - self._cell_hz[cells] * self._random.random(len(cells))
        place = np.minimum(self._running_hz.searchsorted(place_hz), len(self._network) - 1)
        return self._by_cell[place]

    def _draw_overlaps(self, senders: Ints) -> tuple[Ints, Ints, Floats]:
        """Draw the frames that overlap a frame of each sender, on the same channel.

        Returns three things for each: which of ``senders`` it meets, the device that sent it, and
        the share of the frame that it covers.
        """
        frame_s = self._offered.frame_s
        length_s = frame_s[senders]
        near_cells = self._near_cells[self._network.best_gateway[senders]]
        window_s = (length_s + frame_s.max()) / self._network.scenario.lorawan.channels
        counts = self._random.poisson(self._cell_hz[near_cells] * window_s[:, None])
        sample = np.repeat(np.arange(len(senders)), counts.sum(axis=1))
        interferers = self._draw_devices_in(np.repeat(near_cells, counts.ravel()))
        start_s = self._random.uniform(-frame_s.max(), length_s[sample])
        end_s = start_s + frame_s[interferers]
        covered_s = np.minimum(end_s, length_s[sample]) - np.maximum(start_s, 0)
        return sample, interferers, np.maximum(covered_s, 0) / length_s[sample]

    def _required_sir(self, senders: Ints, interferers: Ints) -> Floats:
        """The ratio that each sender's frame needs against that of its interferer."""
        row = self._factor[senders] - phy.SPREADING_FACTORS[0]
        column = self._factor[interferers] - phy.SPREADING_FACTORS[0]
        if not self._network.scenario.lorawan.capture:
            return np.where(row == column, phy.NO_CAPTURE_SIR, 0.0)
        return from_db(phy.REQUIRED_SIR_DB)[row, column]

    def _capture_power(self, senders: Ints, gateways: Ints) -> Floats:
        """The power that each frame needs at each of its gateways, to be captured."""
        network = self._network
        sample, interferers, covered = self._draw_overlaps(senders)
        required_sir = self._required_sir(senders[sample], interferers)
        weight = covered * required_sir * from_db(self._power_dbm[interferers])
        deviation_db = np.hypot(network.path_loss.shadowing_db, network.fading_db[interferers])
        interferers_m = network.devices_m[interferers]
        columns = []
        for gateway in gateways.T:
            apart_m = interferers_m - network.gateways_m[gateway][sample]
            distance_m = np.sqrt(np.einsum("ij,ij->i", apart_m, apart_m))
            loss_db = network.path_loss.at_distance_db(distance_m)
            loss_db += deviation_db * self._random.standard_normal(len(interferers))
            columns.append(np.bincount(sample, weight * from_db(-loss_db), len(senders)))
        return np.column_stack(columns)

    def _draw_senders(self, devices: Ints) -> Ints:
        """Draw the senders of as many frames as ``_MOST_PAIRS`` allows."""
        offered = self._offered
        channels = self._network.scenario.lorawan.channels
        busiest_hz = self._cell_hz[self._near_cells].sum(axis=1).max()
        overlaps = busiest_hz * 2 * offered.frame_s.max() / channels
        pairs_per_frame = overlaps * min(_RECEIVING_GATEWAYS, len(self._near_cells))
        count = int(np.clip(_MOST_PAIRS / pairs_per_frame, _FEWEST_SAMPLES, _MOST_SAMPLES))
        running_hz = np.cumsum((offered.rate_hz / self._copies)[devices])
        return devices[running_hz.searchsorted(running_hz[-1] * self._random.random(count))]

    def _draw_links(self, senders: Ints) -> tuple[Ints, Floats]:
        """Each sender's best gateways, and one frame's loss to them, with its fading."""
        links = relinked(subnetwork(self._network, senders), self._random)
        best = np.argsort(links.loss_db, axis=1)[:, :_RECEIVING_GATEWAYS]
        gateways = np.take_along_axis(links.gateway_index, best, 1)
        loss_db = np.take_along_axis(links.loss_db, best, 1)
        loss_db += links.fading_db[:, None] * self._random.standard_normal(loss_db.shape)
        return gateways, loss_db

    def _share_received(self, devices: Ints) -> tuple[float, float]:
        """The share of these devices' packets that arrive, and the mean copies that came first."""
        senders = self._draw_senders(devices)
        arrived, waited = np.zeros(len(senders)), np.zeros(len(senders))
        for copy in range(self._copies[senders].max()):
            rows = np.flatnonzero(self._copies[senders] > copy)
            is_first = (1 - arrived[rows]) * self._frame_chance(senders[rows])
            arrived[rows] += is_first
            waited[rows] += copy * is_first
        share = np.mean(arrived * (1 - self._matched.packet_loss[senders]))
        return float(share), float(waited.sum() / max(arrived.sum(), 1e-12))

    def _frame_chance(self, senders: Ints) -> Floats:
        """Draw a frame of each sender, and give the chance that some gateway receives it."""
        gateways, loss_db = self._draw_links(senders)
        is_audible = loss_db <= self._offered.budget_db[senders, None]
        power = from_db(self._power_dbm[senders, None] - loss_db)
        is_captured = power >= self._capture_power(senders, gateways)
        paths = self._network.scenario.lorawan.receive_paths
        finds_path = 1 - blocking(self.contention, paths)[gateways]
        missed = 1 - (is_audible & is_captured) * finds_path
        return (1 - missed.prod(axis=1)) * (1 - self._matched.frame_loss[senders])

    def _latency_s(self, devices: Ints) -> Floats:
        """The time on air, and the wait behind earlier packets that the duty cycle holds back."""
        network = self._network
        spacing_s = self._offered.spacing_s[devices]
        load = spacing_s / network.period_s[devices]
        # The wait is counted in spacings. It is that of an M/D/1 queue, up to a full queue.
        wait = np.zeros_like(load)
        if network.scenario.devices.arrivals == "poisson":
            wait = load / 2 / np.maximum(1 - load, 1e-9)
        wait = np.minimum(np.where(load < 1, wait, np.inf), network.queue_packets - 0.5)
        return self._offered.frame_s[devices] + spacing_s * wait

    def _awake_s(self, devices: Ints) -> Floats:
        """The time in tx, rx and idle for one frame, after which both windows stay empty."""
        bandwidth_hz = self._network.scenario.region.downlink_bandwidth_hz
        windows_s = phy.empty_windows_s(self._factor[devices], bandwidth_hz)
        return np.column_stack([self._offered.frame_s[devices], *windows_s])

    def of(self, devices: Ints) -> Steady:
        """The steady state of these devices, which all get the same chance for a frame."""
        accepted = self._offered.accepted[devices]
        copies = self._copies[devices]
        share, copies_lost = self._share_received(devices)
        repeat_s = self._offered.spacing_s[devices] / copies + _MEAN_REPEAT_WAIT_S
        return Steady(
            delivery=accepted * share,
            transmissions=accepted * copies,
            latency_ms=1e3 * (self._latency_s(devices) + copies_lost * repeat_s),
            awake_s=(accepted * copies)[:, None] * self._awake_s(devices),
        )
