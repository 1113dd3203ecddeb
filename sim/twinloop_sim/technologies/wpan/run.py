"""Runs an 802.15.4 network on the compiled kernel."""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Bools, Ints, Records
from twinloop_sim.engine import kernel
from twinloop_sim.engine.mesh import NO_ROUTE, Routes
from twinloop_sim.engine.network import Network, Settings, from_db
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.technologies.wpan import mac, phy
from twinloop_sim.technologies.wpan.cells import cells_of, gateway_power_dbm
from twinloop_sim.technologies.wpan.channel import FRAME, LOOK_BACK_FRAMES, Channel
from twinloop_sim.technologies.wpan.routes import routes_of

MAC_PARAMETERS = ("min_be", "max_be", "csma_backoffs", "frame_retries")
# While the longest frame is on the air, each other node can log this many frames at most.
_FRAMES_PER_NODE = 8
_DROPPING_STREAM = 11  # sets those random numbers apart from others that share their seed


@dataclass(frozen=True)
class Run:
    """The nodes and packets of one run, which an engine fills in."""

    network: Network
    settings: Settings
    traffic: Traffic
    nodes: Records
    packets: Records  # the uplinks, then the downlinks gateway by gateway
    routes: Routes | None = None  # in a mesh

    @property
    def listens(self) -> Bools:
        """Which devices keep their receivers on between packets. A relay must."""
        listens = np.full(len(self.network), self.network.listens_when_idle)
        return listens | self.routes.tree.is_relay if self.routes else listens

    def _downlinks(self) -> Records:
        """The downlink packets, put back into the order of ``traffic.downlink``."""
        packets = self.packets[len(self.traffic.uplink.device) :]
        if not len(packets):
            return packets
        return packets[np.argsort(_downlink_order(self.network, self.traffic))]

    def _drop_some(self, uplinks: Records) -> None:
        """Lose a share of the packets after their acknowledgement, as a gateway's host may."""
        if chance := self.network.effects.dropped:
            luck = np.random.default_rng([self.traffic.seed, _DROPPING_STREAM]).random(len(uplinks))
            uplinks["fate"][luck < chance] = kernel.LOST

    def outcome(self, *, counts_acknowledgements: bool = True) -> Outcome:
        """Read the results from the nodes and packets, once an engine has run."""
        devices = cells_of(self.network).device_node
        uplinks = len(self.traffic.uplink.device)
        self._drop_some(self.packets[:uplinks])
        state_s = self.nodes["state_us"][devices] / 1e6
        resting_s = self.network.duration_s - state_s.sum(axis=1)
        listening_s = resting_s * self.listens
        state_s[:, kernel.RX] += listening_s
        state_s[:, kernel.SLEEP] += resting_s - listening_s
        return Outcome(
            network=self.network,
            settings=self.settings,
            traffic=self.traffic,
            uplink=self.packets[:uplinks],
            downlink=self._downlinks(),
            transmissions=self.nodes["transmissions"][devices],
            state_s=np.maximum(state_s, 0.0),
            acknowledged=self.nodes["acknowledged"][devices] if counts_acknowledgements else None,
            routes=self.routes,
        )


def _set_frames(nodes: Records, senders: Ints, payload_bytes: object) -> None:
    """Give the senders the number and the lengths of the fragments of their packets."""
    count, *sizes = phy.fragments(np.asarray(payload_bytes))
    nodes["fragments"][senders] = count
    nodes["frame_us"][senders] = phy.frame_us(np.array(sizes).T)


def _downlink_order(network: Network, traffic: Traffic) -> Ints:
    """The order that sorts the downlinks by their gateway, and then by time."""
    down = traffic.downlink
    return np.lexsort([down.created_us, cells_of(network).device_gateway[down.device]])


def _load_packets(network: Network, traffic: Traffic, nodes: Records) -> Records:
    """Make the packets, and tell each sender which of them are its own."""
    cells = cells_of(network)
    up, down = traffic.uplink, traffic.downlink
    uplinks = len(up.device)
    packets = np.zeros(uplinks + len(down.device), kernel.PACKET)
    packets["created"][:uplinks] = up.created_us
    packets["receiver"][:uplinks] = np.repeat(cells.device_gateway, np.diff(up.first))
    nodes["next_arrival"][cells.device_node] = up.first[:-1]
    nodes["end_packet"][cells.device_node] = up.first[1:]
    if network.scenario.downlink:
        gateways = cells.first_node[:-1]
        senders = cells.device_gateway[down.device]
        order = _downlink_order(network, traffic)
        packets["created"][uplinks:] = down.created_us[order]
        packets["receiver"][uplinks:] = cells.device_node[down.device[order]]
        bounds = uplinks + np.searchsorted(senders[order], cells.first_node)
        nodes["next_arrival"][gateways] = bounds[:-1]
        nodes["end_packet"][gateways] = bounds[1:]
        _set_frames(nodes, gateways, network.scenario.downlink.payload_bytes)
    return packets


def _unconfigured(network: Network, traffic: Traffic) -> tuple[Records, Records]:
    """The nodes and packets, with all that does not depend on the configuration."""
    cells = cells_of(network)
    nodes = np.zeros(len(cells.gain_row), mac.NODE)
    nodes["number"] = np.arange(len(nodes))
    nodes["random"] = kernel.random_streams(traffic.seed, len(nodes))
    nodes["gain_row"] = cells.gain_row
    nodes["is_gateway"][cells.first_node[:-1]] = True
    nodes["fading_db"][cells.device_node] = network.fading_db
    if network.effects.downlink_loss is not None:
        nodes["downlink_loss"][cells.device_node] = network.effects.downlink_loss
    _set_frames(nodes, cells.device_node, network.payload_bytes)
    if network.jammer:
        jammers = cells.first_node[1:] - 1
        nodes["event"][jammers] = mac.JAM
    return nodes, _load_packets(network, traffic, nodes)


def prepare(network: Network, settings: Settings, traffic: Traffic) -> Run:
    """Make the nodes and packets of a run, with the settings applied, for either engine."""
    nodes, packets = traffic.fresh_copies(network, _unconfigured)
    cells = cells_of(network)
    devices = cells.device_node
    gateways = cells.first_node[:-1]
    powers = nodes["power"]
    powers[devices] = from_db(settings["tx_power_dbm"])
    powers[gateways] = from_db(gateway_power_dbm(network))
    # A gateway backs off and retries as its first device does.
    for name in MAC_PARAMETERS:
        column = nodes[name]
        values = settings[name]
        if isinstance(values, np.ndarray):
            column[devices] = values
            column[gateways] = column[gateways + 1]
        else:
            column[:] = values
    if network.jammer:
        jammers = cells.first_node[1:] - 1
        powers[jammers] = from_db(network.jammer.power_dbm)
    if network.mesh is None:
        return Run(network, settings, traffic, nodes, packets)
    routes = routes_of(network, settings)
    is_silent = network.mesh.has_failed | (routes.tree.parents == NO_ROUTE)
    nodes["next_arrival"][devices[is_silent]] = nodes["end_packet"][devices[is_silent]]
    packets["fate"][is_silent[traffic.uplink.device]] = kernel.LOST
    packets["receiver"] = cells.nodes_of_parents(routes.tree.parents)[traffic.uplink.device]
    return Run(network, settings, traffic, nodes, packets, routes)


def empty_channel(network: Network) -> Channel:
    """The channel before any frame."""
    cells = cells_of(network)
    hardware = network.scenario.hardware
    log_length = kernel.power_of_two(_FRAMES_PER_NODE * cells.largest + LOOK_BACK_FRAMES)
    return Channel(
        frames=np.zeros(log_length, FRAME),
        logged=np.ones(1, np.int64),
        gain=cells.gain,
        fading_shape=network.path_loss.fading_shape,
        noise=from_db(hardware.noise_dbm),
        cochannel=from_db(hardware.cochannel_db),
        cca_threshold=from_db(hardware.cca_threshold_dbm - network.effects.sensing_db),
        senses_carrier=hardware.senses_carrier,
        overlooks_ended_frames=hardware.overlooks_ended_frames,
    )


def mac_rules(network: Network) -> mac.Rules:
    """What is the same for all of the network's nodes."""
    burst_us, gap_us = network.jammer_timing_us
    return mac.Rules(
        duration_us=round(network.duration_s * 1e6),
        queue_packets=network.queue_packets,
        backoff_unit_us=network.scenario.hardware.backoff_unit_us,
        listens_when_idle=network.listens_when_idle,
        busy_chance=float(network.interference.busy),
        loss_chance=float(network.interference.loss),
        burst_us=burst_us,
        gap_us=gap_us,
        jammer_swing=float(network.effects.interference_swing),
    )


def run(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    """Simulate every packet of an 802.15.4 network that has one hop."""
    prepared = prepare(network, settings, traffic)
    cells = cells_of(network)
    channel = empty_channel(network)
    rules = mac_rules(network)
    agenda = kernel.new_agenda(cells.largest)
    mac.run_cells(channel, prepared.nodes, cells.first_node, prepared.packets, agenda, rules)
    return prepared.outcome()
