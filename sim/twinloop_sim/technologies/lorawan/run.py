"""Runs a LoRaWAN network on the compiled kernel."""

import numpy as np

from twinloop_sim.arrays import Bools, Ints, Records
from twinloop_sim.engine import kernel
from twinloop_sim.engine.network import Network, Settings, from_db
from twinloop_sim.engine.outcome import Collisions, Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.technologies.lorawan import mac, phy
from twinloop_sim.technologies.lorawan.channel import FOREIGN, GATEWAY, LINK, SIGNAL, Air
from twinloop_sim.technologies.lorawan.load import blocking_by_others
from twinloop_sim.technologies.lorawan.measured import match_measured_links, uplink_airtime_s

# A link is left out where, even in a lucky fade, it is this far below the weakest frame that a
# gateway can receive. Capture needs 6 dB, so such a signal cannot spoil that frame by itself.
_NEGLIGIBLE_DB = 10.0
_LUCKY_FADE = 3.0  # standard deviations
_NO_CAPTURE_SIR = 1e30


def _pause(duty_cycle_pct: float) -> float:
    return 100 / duty_cycle_pct - 1


def _microseconds(seconds: object) -> Records:
    return np.rint(np.multiply(np.asarray(seconds), 1e6))


def _set_radios(devices: Records, network: Network, settings: Settings) -> None:
    scenario, factor = network.scenario, settings["spreading_factor"]
    region = scenario.region
    devices["rate"] = np.subtract(factor, 7)
    devices["confirmed"] = settings["confirmed"]
    devices["power"] = from_db(settings["tx_power_dbm"])
    devices["fading_db"] = network.fading_db
    devices["frame_us"] = _microseconds(uplink_airtime_s(network, settings))
    # The first window answers at the uplink's spreading factor, and the second at SF12.
    factors = np.column_stack([devices["rate"] + 7, np.full(len(devices), 12)])
    bandwidth_hz = region.downlink_bandwidth_hz
    payload_bytes = scenario.downlink.payload_bytes if scenario.downlink else 0
    sizes = {"ack_us": phy.ACK_BYTES, "downlink_us": payload_bytes + phy.FRAME_OVERHEAD_BYTES}
    for field, size in sizes.items():
        on_air_s = phy.time_on_air_s(size, factors, crc=False, bandwidth_hz=bandwidth_hz)
        devices[field] = _microseconds(on_air_s)
    devices["listen_us"] = _microseconds(phy.PREAMBLE_SYMBOLS * phy.symbol_s(factors, bandwidth_hz))
    noise_dbm = scenario.hardware.noise_dbm + 10 * np.log10(bandwidth_hz / phy.UPLINK_BANDWIDTH_HZ)
    devices["downlink_gain"] = from_db(
        noise_dbm + phy.required_snr_db(factors) - region.gateway_power_dbm
    )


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
    count, pairs = (
        len(network.gateways_m),
        (network.best_gateway[device], network.gateway_index[device, column]),
    )
    graph = coo_array((np.ones(len(device), dtype=bool), pairs), shape=(count, count))
    return connected_components(graph, directed=False)[1][network.best_gateway]


def _connect(nodes: Records, network: Network, settings: Settings) -> Air:
    scenario, snr_db = network.scenario, phy.required_snr_db(phy.SPREADING_FACTORS)
    sender, column = np.nonzero(audible_links(network, settings))
    gateway, loss_db = network.gateway_index[sender, column], network.loss_db[sender, column]
    if network.jammer:
        jammer_m, every = np.array([network.jammer.position_m]), np.arange(len(network.gateways_m))
        sender, gateway = (
            np.append(sender, np.full_like(every, len(network))),
            np.append(gateway, every),
        )
        loss_db = np.append(loss_db, network.path_loss.mean_loss_db(jammer_m, network.gateways_m))
    order = np.lexsort([loss_db, sender])
    links = np.zeros(len(order), LINK)
    links["gateway"], links["gain"] = gateway[order], from_db(-loss_db[order])
    bounds = np.searchsorted(sender, np.arange(len(nodes) + 1))
    nodes["first_link"], nodes["end_link"] = bounds[:-1], bounds[1:]

    gateways = np.zeros(len(network.gateways_m), GATEWAY)
    gateways["blocked_chance"] = blocking_by_others(network, settings)
    heard = np.bincount(gateway, minlength=len(gateways))
    gateways["first_signal"] = gateways["end_signal"] = np.cumsum(heard) - heard
    required_sir = np.zeros((FOREIGN + 1, FOREIGN + 1))
    required_sir[:FOREIGN, FOREIGN] = from_db(snr_db)
    required_sir[:FOREIGN, :FOREIGN] = (
        from_db(phy.REQUIRED_SIR_DB)
        if scenario.lorawan.capture
        else np.eye(FOREIGN) * _NO_CAPTURE_SIR
    )
    sensitivity = np.append(from_db(scenario.hardware.noise_dbm + snr_db), np.inf)
    signals = np.zeros(len(links), SIGNAL)
    return Air(
        links,
        signals,
        gateways,
        sensitivity,
        required_sir,
        scenario.lorawan.receive_paths,
        network.path_loss.fading_shape,
    )


def run(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    scenario, up, down = network.scenario, traffic.uplink, traffic.downlink
    matched = match_measured_links(network, settings)
    nodes = np.zeros(len(network) + bool(network.jammer), mac.NODE)
    nodes["random"] = kernel.random_streams(traffic.seed, len(nodes))
    devices, uplinks = nodes[: len(network)], len(up.device)
    _set_radios(devices, network, settings)
    devices["loss_chance"] = matched.frame_loss
    devices["packet_loss_chance"] = matched.packet_loss
    if network.jammer:
        nodes[-1]["event"], nodes[-1]["rate"] = mac.BURST_ENDS, FOREIGN
        nodes[-1]["power"] = from_db(network.jammer.power_dbm)

    packets = np.zeros(uplinks + len(down.device), kernel.PACKET)
    packets["created"][:uplinks], packets["created"][uplinks:] = up.created_us, down.created_us
    devices["next_arrival"], devices["end_packet"] = up.first[:-1], up.first[1:]
    devices["next_downlink"] = uplinks + down.first[:-1]
    devices["end_downlink"] = uplinks + down.first[1:]

    first_pct, second_pct = scenario.region.gateway_duty_cycle_pct
    rules = mac.Rules(
        round(network.duration_s * 1e6),
        network.queue_packets,
        scenario.lorawan.channels,
        scenario.lorawan.max_transmissions,
        _pause(scenario.lorawan.duty_cycle_pct or scenario.region.duty_cycle_pct),
        (_pause(first_pct), _pause(second_pct)),
        *network.jammer_timing_us,
    )
    air = _connect(nodes, matched.network, settings)
    heard = np.zeros(len(network.gateways_m), np.int64)
    mac.run_network(air, nodes, packets, kernel.new_agenda(len(nodes)), heard, rules)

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
