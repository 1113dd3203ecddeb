"""Runs an 802.15.4 mesh on the kernel that forwards."""

from dataclasses import replace

import numpy as np

from twinloop_sim.engine import kernel
from twinloop_sim.engine.mesh import HopCounts
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.technologies.wpan import forwarding, mac
from twinloop_sim.technologies.wpan.cells import cells_of
from twinloop_sim.technologies.wpan.run import Run, empty_channel, mac_rules, prepare


def _forwarding_for(run: Run) -> forwarding.Forwarding:
    network = run.network
    assert network.mesh is not None
    assert run.routes is not None
    cells = cells_of(network)
    devices = cells.device_node
    routers = np.zeros(len(run.nodes), forwarding.ROUTER)
    routers["listens"][devices] = run.listens
    routers["own_fragments"] = run.nodes["fragments"]
    routers["own_frame_us"] = run.nodes["frame_us"]
    if links := network.effects.hops:
        routers["frame_loss"][devices] = links.frame_loss
        routers["blocked"][devices] = links.blocked
    hops = np.zeros(len(run.nodes), kernel.PACKET)
    hops["receiver"][devices] = cells.nodes_of_parents(run.routes.tree.parents)
    return forwarding.Forwarding(
        routers=routers,
        hops=hops,
        queues=np.zeros((len(run.nodes), kernel.power_of_two(network.queue_packets)), np.int32),
        capacity=network.queue_packets,
        origins=devices[run.traffic.uplink.device],
        drops_duplicates=network.mesh.drops_duplicates,
    )


def run_mesh(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    """Simulate every packet of an 802.15.4 mesh, over every hop."""
    run = prepare(network, settings, traffic)
    nodes = run.nodes
    nodes["event"][nodes["event"] != mac.JAM] = forwarding.WAITING
    cells = cells_of(network)
    mesh = _forwarding_for(run)
    agenda = kernel.new_agenda(cells.largest)
    channel = empty_channel(network)
    rules = mac_rules(network)
    forwarding.run_trees(channel, mesh, nodes, cells.first_node, run.packets, agenda, rules)

    routers = mesh.routers[cells.device_node]
    counts = HopCounts(
        acknowledged=nodes["acknowledged"][cells.device_node],
        **{name: routers[name] for name in forwarding.COUNTS},
    )
    return replace(run.outcome(), acknowledged=routers["own_acknowledged"], hop_counts=counts)
