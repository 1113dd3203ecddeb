"""Runs a LoRaWAN network on the compiled kernel."""

from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints, Records
from twinloop_sim.engine import kernel
from twinloop_sim.engine.crowd import Crowd
from twinloop_sim.engine.network import Network, Settings, from_db
from twinloop_sim.engine.outcome import Collisions, Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.radio.links import links_kept
from twinloop_sim.scale.parts import settings_of, subnetwork
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.lorawan import mac, phy
from twinloop_sim.technologies.lorawan.channel import FOREIGN, GATEWAY, LINK, SIGNAL, Air
from twinloop_sim.technologies.lorawan.load import blocking_by_others
from twinloop_sim.technologies.lorawan.measured import (
    Matched,
    match_measured_links,
    uplink_airtime_s,
)

# A link is left out where, even in a lucky fade, it is this far below the weakest frame that a
# gateway can receive. Capture needs 6 dB, so such a signal cannot spoil that frame by itself.
_NEGLIGIBLE_DB = 10.0
_LUCKY_FADE = 3.0  # standard deviations


def _gateway_power_dbm(scenario: Scenario) -> tuple[float, float]:
    """In the first receive window, and in the second."""
    given_dbm = scenario.gateways.tx_power_dbm
    return scenario.region.gateway_power_dbm if given_dbm is None else (given_dbm, given_dbm)


def _pause(duty_cycle_pct: float) -> float:
    """The silence that a duty cycle demands after a frame, in frame lengths.

    >>> _pause(1)
    99.0
    """
    return 100 / duty_cycle_pct - 1


def _microseconds(seconds: object) -> Records:
    return np.rint(np.multiply(np.asarray(seconds), 1e6))


def _set_uplinks(devices: Records, network: Network, settings: Settings) -> None:
    devices["rate"] = np.subtract(settings["spreading_factor"], phy.SPREADING_FACTORS[0])
    devices["confirmed"] = settings["confirmed"]
    devices["power"] = from_db(phy.narrow_power_dbm(settings))
    devices["most_attempts"] = network.scenario.radio.attempts_allowed(network.scenario, settings)
    devices["fading_db"] = network.fading_db
    devices["frame_us"] = _microseconds(uplink_airtime_s(network, settings))


def _set_receive_windows(devices: Records, scenario: Scenario) -> None:
    """Set the timing and the sensitivity of both windows. The first uses the uplink's rate."""
    region = scenario.region
    bandwidth_hz = region.downlink_bandwidth_hz
    uplink_factor = devices["rate"] + phy.SPREADING_FACTORS[0]
    factors = np.column_stack([uplink_factor, np.full(len(devices), phy.SECOND_WINDOW_FACTOR)])
    payload_bytes = scenario.downlink.payload_bytes if scenario.downlink else 0
    sizes = {"ack_us": phy.ACK_BYTES, "downlink_us": payload_bytes + phy.FRAME_OVERHEAD_BYTES}
    for field, size in sizes.items():
        on_air_s = phy.time_on_air_s(size, factors, crc=False, bandwidth_hz=bandwidth_hz)
        devices[field] = _microseconds(on_air_s)
    devices["listen_us"] = _microseconds(phy.PREAMBLE_SYMBOLS * phy.symbol_s(factors, bandwidth_hz))
    noise_dbm = scenario.hardware.noise_dbm + 10 * np.log10(bandwidth_hz / phy.UPLINK_BANDWIDTH_HZ)
    sensitivity_dbm = noise_dbm + phy.required_snr_db(factors)
    devices["downlink_gain"] = from_db(sensitivity_dbm - _gateway_power_dbm(scenario))


def audible_links(network: Network, settings: Settings) -> Bools:
    """Which of ``network.loss_db`` are strong enough to matter."""
    snr_db = phy.required_snr_db(np.max(settings["spreading_factor"]))
    floor_dbm = network.scenario.hardware.noise_dbm + snr_db - _NEGLIGIBLE_DB
    reach_db = settings["tx_power_dbm"] + _LUCKY_FADE * network.fading_db - floor_dbm
    return network.loss_db <= reach_db[:, None]


def islands(network: Network, settings: Settings) -> Ints:
    """A label for each device, which it shares with all that any of its gateways hears."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    device, column = np.nonzero(audible_links(network, settings))
    count = len(network.gateways_m)
    # Two gateways are joined if one is a device's best, and the other hears that device.
    pairs = (network.best_gateway[device], network.gateway_index[device, column])
    graph = coo_array((np.ones(len(device), dtype=bool), pairs), shape=(count, count))
    _, island_of_gateway = connected_components(graph, directed=False)
    return island_of_gateway[network.best_gateway]


def _make_nodes(network: Network, settings: Settings, matched: Matched, seed: int) -> Records:
    """A node for each device, and then one for the jammer if there is one."""
    jammers = 1 if network.jammer else 0
    nodes = np.zeros(len(network) + jammers, mac.NODE)
    nodes["random"] = kernel.random_streams(seed, len(nodes))
    devices = nodes[: len(network)]
    _set_uplinks(devices, network, settings)
    _set_receive_windows(devices, network.scenario)
    devices["loss_chance"] = matched.frame_loss
    devices["packet_loss_chance"] = matched.packet_loss
    if network.jammer:
        jammer = nodes[-1]
        jammer["event"] = mac.BURST_ENDS
        jammer["rate"] = FOREIGN
        jammer["power"] = from_db(network.jammer.power_dbm)
    return nodes


def _load_packets(devices: Records, traffic: Traffic) -> Records:
    """Make the uplinks and then the downlinks, and tell each device which are its own."""
    up, down = traffic.uplink, traffic.downlink
    uplinks = len(up.device)
    packets = np.zeros(uplinks + len(down.device), kernel.PACKET)
    packets["created"][:uplinks] = up.created_us
    packets["created"][uplinks:] = down.created_us
    devices["next_arrival"] = up.first[:-1]
    devices["end_packet"] = up.first[1:]
    devices["next_downlink"] = uplinks + down.first[:-1]
    devices["end_downlink"] = uplinks + down.first[1:]
    return packets


def _load_links(nodes: Records, network: Network, settings: Settings) -> Records:
    """Make the links, each sender's strongest first, and tell each node which are its own."""
    sender, column = np.nonzero(audible_links(network, settings))
    gateway = network.gateway_index[sender, column]
    loss_db = network.loss_db[sender, column]
    if network.jammer:
        jammer_m = np.array([network.jammer.position_m])
        every_gateway = np.arange(len(network.gateways_m))
        sender = np.append(sender, np.full_like(every_gateway, len(network)))
        gateway = np.append(gateway, every_gateway)
        loss_db = np.append(loss_db, network.path_loss.mean_loss_db(jammer_m, network.gateways_m))
    order = np.lexsort([loss_db, sender])
    links = np.zeros(len(order), LINK)
    links["gateway"] = gateway[order]
    links["gain"] = from_db(-loss_db[order])
    bounds = np.searchsorted(sender, np.arange(len(nodes) + 1))
    nodes["first_link"] = bounds[:-1]
    nodes["end_link"] = bounds[1:]
    return links


def _make_gateways(links: Records, network: Network, settings: Settings) -> Records:
    """The gateways, each with room for a signal on every one of its links."""
    gateways = np.zeros(len(network.gateways_m), GATEWAY)
    gateways["blocked_chance"] = blocking_by_others(network, settings)
    link_counts = np.bincount(links["gateway"], minlength=len(gateways))
    gateways["first_signal"] = np.cumsum(link_counts) - link_counts
    gateways["end_signal"] = gateways["first_signal"]
    return gateways


def _required_sir(scenario: Scenario, snr_db: Floats) -> Floats:
    """The ratio that a frame (row) needs against an interferer. A foreign one acts as noise."""
    required_sir = np.zeros((FOREIGN + 1, FOREIGN + 1))
    required_sir[:FOREIGN, FOREIGN] = from_db(snr_db)
    if scenario.lorawan.capture:
        required_sir[:FOREIGN, :FOREIGN] = from_db(phy.REQUIRED_SIR_DB)
    else:
        required_sir[:FOREIGN, :FOREIGN] = np.eye(FOREIGN) * phy.NO_CAPTURE_SIR
    return required_sir


def _connect(nodes: Records, network: Network, settings: Settings) -> Air:
    """Link the nodes to the gateways, with nothing on the air yet."""
    scenario = network.scenario
    snr_db = phy.required_snr_db(phy.SPREADING_FACTORS)
    links = _load_links(nodes, network, settings)
    sensitivity = from_db(scenario.hardware.noise_dbm + snr_db)
    return Air(
        links=links,
        signals=np.zeros(len(links), SIGNAL),
        gateways=_make_gateways(links, network, settings),
        sensitivity=np.append(sensitivity, np.inf),  # a foreign signal is never received
        required_sir=_required_sir(scenario, snr_db),
        receive_paths=scenario.lorawan.receive_paths,
        fading_shape=network.path_loss.fading_shape,
    )


def _mac_rules(network: Network) -> mac.Rules:
    scenario = network.scenario
    first_pct, second_pct = scenario.region.gateway_duty_cycle_pct
    burst_us, gap_us = network.jammer_timing_us
    return mac.Rules(
        duration_us=round(network.duration_s * 1e6),
        queue_packets=network.queue_packets,
        channels=scenario.lorawan.channels,
        pause=_pause(scenario.lorawan.duty_cycle_pct or scenario.region.duty_cycle_pct),
        gateway_pause=(_pause(first_pct), _pause(second_pct)),
        burst_us=burst_us,
        gap_us=gap_us,
    )


def _with_best_links(network: Network) -> Network:
    """A sample, with only as many links as each device of its whole fleet would keep."""
    devices = round(network.crowd * len(network))
    kept = links_kept(
        devices, len(network.gateways_m), network.scenario.radio.gateways_kept(devices)
    )
    if kept >= network.loss_db.shape[1]:
        return network
    best = np.argpartition(network.loss_db, kept, axis=1)[:, :kept]
    return replace(
        network,
        gateway_index=np.take_along_axis(network.gateway_index, best, axis=1),
        loss_db=np.take_along_axis(network.loss_db, best, axis=1),
    )


def run(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    """Simulate every packet of a LoRaWAN network, among its crowd if it is a sample."""
    if network.crowd <= 1:
        return _run_matched(network, match_measured_links(network, settings), settings, traffic)
    matched = match_measured_links(_with_best_links(network), settings)
    crowd = Crowd.of(network, traffic)
    source = crowd.source
    copies = subnetwork(matched.network, source)
    matched = Matched(copies, matched.frame_loss[source], matched.packet_loss[source])
    outcome = _run_matched(copies, matched, settings_of(settings, source), crowd.traffic)
    return crowd.gathered(outcome, network, settings, traffic)


def _run_matched(
    network: Network, matched: Matched, settings: Settings, traffic: Traffic
) -> Outcome:
    nodes = _make_nodes(network, settings, matched, traffic.seed)
    devices = nodes[: len(network)]
    packets = _load_packets(devices, traffic)
    air = _connect(nodes, matched.network, settings)
    agenda = kernel.new_agenda(len(nodes))
    heard = np.zeros(len(network.gateways_m), np.int64)
    mac.run_network(air, nodes, packets, agenda, heard, _mac_rules(network))

    uplinks = len(traffic.uplink.device)
    state_s = devices["state_us"] / 1e6
    state_s[:, kernel.SLEEP] = np.maximum(network.duration_s - state_s.sum(axis=1), 0.0)
    return Outcome(
        network=network,
        settings=settings,
        traffic=traffic,
        uplink=packets[:uplinks],
        downlink=packets[uplinks:],
        transmissions=devices["transmissions"],
        state_s=state_s,
        collisions=Collisions(devices["audible"], devices["collided"]),
    )
