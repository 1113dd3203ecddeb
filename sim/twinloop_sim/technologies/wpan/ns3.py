"""Runs an 802.15.4 network in ns-3, on the very packets that the fast engine would get."""

from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, Settings, from_db
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.errors import InputError
from twinloop_sim.ns3.build import run_driver
from twinloop_sim.radio.hardware import packaged_hardware
from twinloop_sim.technologies.wpan import phy
from twinloop_sim.technologies.wpan.cells import cells_of
from twinloop_sim.technologies.wpan.mac import JAM
from twinloop_sim.technologies.wpan.run import MAC_PARAMETERS, Run, prepare

_MODULES = ("core", "network", "mobility", "propagation", "spectrum", "lr-wpan")
_NS3 = packaged_hardware()["ns3"]
_DRIVER = Path(__file__).with_suffix(".cc")
_NODE_RESULT_COLUMNS = 5  # the driver's NodeResult: transmissions, and the time in four states
_PACKET_RESULT_COLUMNS = 2  # the driver's PacketResult: fate and latency


def _node_table(run: Run) -> Floats:
    """A row for each node, in the order of the driver's ``NodeSpec``."""
    network = run.network
    nodes = run.nodes
    cells = cells_of(network)
    gateway = np.repeat(cells.first_node[:-1], np.diff(cells.first_node))
    is_jammer = nodes["event"] == JAM
    positions_m = np.zeros((len(nodes), 3))
    positions_m[cells.device_node] = network.devices_m
    positions_m[cells.device_gateway] = network.gateways_m[network.best_gateway]
    parent = gateway.copy()
    if run.routes:
        parent[cells.device_node] = cells.nodes_of_parents(run.routes.tree.parents)
    listens = np.full(len(nodes), network.listens_when_idle)
    listens[cells.device_node] = run.listens
    copied_fields = ("gain_row", "power", "fading_db", *MAC_PARAMETERS, "fragments")
    payload_bytes = (nodes["frame_us"] - phy.frame_us(0)) // phy.BYTE_US
    return np.column_stack(
        [
            gateway,
            parent,
            listens,
            is_jammer,
            positions_m,
            *(nodes[name] for name in copied_fields),
            payload_bytes,
            nodes["next_arrival"],
            nodes["end_packet"],
        ]
    )


def _encode_request(run: Run) -> bytes:
    """The driver's input, all as doubles: its ``Rules``, nodes, gains, packets and fades."""
    network = run.network
    hardware = network.scenario.hardware
    # ns-3's noise floor is fixed, so every signal is scaled to keep its ratio to the hardware's.
    scale = from_db(_NS3.noise_dbm - hardware.noise_dbm)
    gains = scale * cells_of(network).gain
    fades = network.path_loss.fading_shape
    # A threshold of zero keeps ns-3's own assessment of the channel.
    cca_threshold = 0.0 if hardware.senses_carrier else scale * from_db(hardware.cca_threshold_dbm)
    rules = [
        len(run.nodes),
        len(gains),
        len(run.packets),
        len(fades),
        run.traffic.seed,
        round(network.duration_s * 1e6),
        network.queue_packets,
        bool(network.mesh and network.mesh.drops_duplicates),
        cca_threshold,
        network.interference.busy,
        network.interference.loss,
        *network.jammer_timing_us,
    ]
    packets = np.column_stack([run.packets["created"], run.packets["receiver"]])
    parts = (rules, _node_table(run), gains, packets, fades)
    return b"".join(np.asarray(part, dtype=float).tobytes() for part in parts)


def _store_answer(run: Run, answer: bytes) -> None:
    """Fill in the run's nodes and packets from the driver's output."""
    by_node, by_packet = np.split(np.frombuffer(answer), [_NODE_RESULT_COLUMNS * len(run.nodes)])
    by_node = by_node.reshape(-1, _NODE_RESULT_COLUMNS)
    by_packet = by_packet.reshape(-1, _PACKET_RESULT_COLUMNS)
    run.nodes["transmissions"] = by_node[:, 0]
    run.nodes["state_us"] = np.rint(by_node[:, 1:])
    run.packets["fate"] = by_packet[:, 0]
    run.packets["latency"] = by_packet[:, 1]


def run_ns3(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    """Simulate every packet with ns-3's lr-wpan module, through the driver in ``ns3.cc``."""
    if network.scenario.hardware.backoff_unit_us != _NS3.backoff_unit_us:
        raise InputError("ns-3 keeps the standard's backoff unit, and this hardware has another")
    run = prepare(network, settings, traffic)
    answer = run_driver(_DRIVER, _MODULES, _encode_request(run))
    _store_answer(run, answer)
    return run.outcome(counts_acknowledgements=False)
