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


def _node_table(run: Run) -> Floats:
    network, nodes, cells = run.network, run.nodes, cells_of(run.network)
    positions_m = np.zeros((len(nodes), 3))
    positions_m[cells.device_node] = network.devices_m
    positions_m[cells.device_gateway] = network.gateways_m[network.best_gateway]
    return np.column_stack(
        [
            np.repeat(cells.first_node[:-1], np.diff(cells.first_node)),
            nodes["event"] == JAM,
            positions_m,
            *(
                nodes[name]
                for name in ("gain_row", "power", "fading_db", *MAC_PARAMETERS, "fragments")
            ),
            (nodes["frame_us"] - phy.frame_us(0)) // phy.BYTE_US,
            nodes["next_arrival"],
            nodes["end_packet"],
        ]
    )


def run_ns3(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    hardware = network.scenario.hardware
    if hardware.backoff_unit_us != _NS3.backoff_unit_us:
        raise InputError("ns-3 keeps the standard's backoff unit, and this hardware has another")
    run = prepare(network, settings, traffic)
    # ns-3's noise floor is fixed, so every signal is scaled to keep its ratio to the hardware's.
    scale = from_db(_NS3.noise_dbm - hardware.noise_dbm)
    shape = network.path_loss.fading_shape
    rules = [
        *(len(run.nodes), len(cells_of(network).gain), len(run.packets), len(shape)),
        traffic.seed,
        round(network.duration_s * 1e6),
        network.queue_packets,
        network.listens_when_idle,
        0.0 if hardware.senses_carrier else scale * from_db(hardware.cca_threshold_dbm),
        network.interference.busy,
        network.interference.loss,
        *network.jammer_timing_us,
    ]
    packets = np.column_stack([run.packets["created"], run.packets["receiver"]])
    parts = rules, _node_table(run), scale * cells_of(network).gain, packets, shape
    request = b"".join(np.asarray(part, dtype=float).tobytes() for part in parts)

    answer = np.frombuffer(run_driver(_DRIVER, _MODULES, request))
    by_node, by_packet = np.split(answer, [5 * len(run.nodes)])
    run.nodes["transmissions"] = by_node[::5]
    run.nodes["state_us"] = np.rint(by_node.reshape(-1, 5)[:, 1:])
    run.packets["fate"], run.packets["latency"] = by_packet[::2], by_packet[1::2]
    return run.outcome()
