"""The network that a fleet's members and calibration describe."""

import re
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.learned import with_learned
from twinloop_sim.engine.network import Network, links_to_gateways
from twinloop_sim.radio.parameters import Config, Parameter, Value
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m, sunflower_m
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Backhaul
from twinloop_streams.twin.calibration import Calibration, Member, Sample

# These two keep a few odd or barely known links from making the whole simulation erratic.
_MOST_SHADOWING_DB = 8.0
_MOST_LOSS_VARIANCE_DB2 = 6.0**2
# The range that a reported power is clipped to, from 0.1 microwatts to a watt.
_LEAST_POWER_DBM = -40
_MOST_POWER_DBM = 30
_BESIDE_M = np.array([1.0, 1.0, 0.0])
_LEAST_PERIOD_S = 1e-4  # keeps a device's rate finite


def natural_order(name: str) -> list[tuple[int, str]]:
    """A key that sorts the numbers within names by their size.

    >>> sorted(["node-10", "node-2"], key=natural_order)
    ['node-2', 'node-10']
    """
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def _nearest_simulated(parameter: Parameter, value: Value) -> Value:
    if parameter.bounds:
        return min(max(value, _LEAST_POWER_DBM), _MOST_POWER_DBM)
    options = parameter.simulated or (*parameter.values, *parameter.unsearched)
    if value in options:
        return value
    return min(options, key=lambda option: abs(option - value))


def config_in_force(
    reported: Mapping[str, Value], defaults: Config, parameters: Mapping[str, Parameter]
) -> Config:
    """A complete configuration, as near to the reported one as the simulator can go."""
    config = dict(defaults)
    for name, value in reported.items():
        if parameter := parameters.get(name):
            config[name] = _nearest_simulated(parameter, value)
    for name, parameter in parameters.items():
        if parameter.at_most:
            config[parameter.at_most] = max(config[parameter.at_most], config[name])
    return config


def _stand_in_place_m(name: str, listed_m: Floats) -> Floats:
    """Near a listed device that its name picks, so that no other device moves when it comes."""
    return listed_m[zlib.crc32(name.encode()) % len(listed_m)] + _BESIDE_M


def positions_m(scenario: Scenario, members: Sequence[Member]) -> Floats:
    """Each member's position: as it reports, or else that of its row, by name or in order."""
    devices = scenario.devices
    if devices.positions_m is None:
        places_m = sunflower_m(len(members), devices.radius_m or 0.0)
    elif devices.names:
        listed_m, rows = place_devices_m(devices), devices.rows_of([m.name for m in members])
        places_m = np.array(
            [
                _stand_in_place_m(member.name, listed_m) if row is None else listed_m[row]
                for member, row in zip(members, rows, strict=True)
            ]
        )
    else:
        places_m = np.resize(place_devices_m(devices), (len(members), 3))
    for place_m, member in zip(places_m, members, strict=True):
        if reported := member.summary.profile.position_m:
            place_m[:] = [*reported, 0.0][:3]
    return places_m


def is_surveyed(scenario: Scenario, members: Sequence[Member]) -> bool:
    """Whether the devices' places are known, and not merely spread over a disc."""
    all_report = all(member.summary.profile.position_m for member in members)
    return all_report or bool(scenario.devices.positions_m)


def _by_row(scenario: Scenario, members: Sequence[Member], own: Any, usual: Any) -> Floats:
    """For each member, its row's entry in ``own``, or the usual value if it has no row."""
    if np.shape(own) == np.shape(usual):
        return np.array([usual] * len(members), dtype=float)
    rows = scenario.devices.rows_of([member.name for member in members])
    return np.array([usual if row is None else own[row] for row in rows], dtype=float)


def stated_traffic(scenario: Scenario, members: Sequence[Member]) -> tuple[Floats, Floats]:
    """Each member's period and payload, as the scenario has them."""

    def stated(key: str) -> Floats:
        usual = getattr(scenario.devices, key)
        return _by_row(scenario, members, scenario.devices.own_or(key, usual), usual)

    return stated("period_s"), stated("payload_bytes")


def _period_s(member: Member, stated_s: float) -> float:
    """The time between a member's packets. The stated period counts as one packet's evidence."""
    prior_s = min(stated_s, member.seconds or np.inf)
    return (member.seconds + prior_s) / (member.packets + 1)


def nominal_network(
    scenario: Scenario, members: Sequence[Member], sample: Sample | None = None
) -> Network:
    """The uncalibrated twin: real devices and traffic, but the scenario's links and currents."""
    if not members:
        return with_learned(Network.from_scenario(scenario), scenario.devices.names)
    hardware = scenario.hardware
    crowd = 1.0
    if sample:
        devices_m = np.array([sample.places_m[member.name] for member in members])
        crowd = sample.devices / len(members) if scenario.radio.sampling == "crowd" else 1.0
    else:
        devices_m = positions_m(scenario, members)
    gateways_m = place_gateways_m(scenario)
    index, loss_db = links_to_gateways(scenario, scenario.path_loss, devices_m, gateways_m)
    stated_s, stated_bytes = stated_traffic(scenario, members)
    periods_s = list(map(_period_s, members, stated_s))
    payloads = np.rint(
        [m.payload_bytes or own for m, own in zip(members, stated_bytes, strict=True)]
    )
    currents_ma = hardware.currents_ma
    if "hardware" in scenario.devices.own:
        currents_ma = _by_row(scenario, members, scenario.own_currents_ma(), currents_ma)
    network = Network(
        scenario=scenario,
        duration_s=scenario.run_s,
        devices_m=devices_m,
        gateways_m=gateways_m,
        gateway_index=index,
        loss_db=loss_db,
        path_loss=scenario.path_loss,
        site_seed=0,
        fading_db=np.full(len(members), scenario.fading_db),
        period_s=np.maximum(periods_s, _LEAST_PERIOD_S),
        payload_bytes=np.minimum(payloads, scenario.radio.largest_payload_bytes(scenario)),
        currents_ma=currents_ma,
        voltage_v=hardware.voltage_v,
        backhaul=scenario.backhaul,
        crowd=crowd,
    )
    return with_learned(network, [member.name for member in members], is_live=True)


def _fitted_backhaul(nominal: Network, transit_ms: float | None) -> Backhaul | None:
    """The backhaul, with its fixed delay set so that reports take as long as they were seen to."""
    stated = nominal.backhaul
    if stated is None or not stated.fit or transit_ms is None:
        return stated
    rate_hz = np.array([(1 / nominal.period_s).sum() / len(nominal.gateways_m)])
    size_bytes = nominal.payload_bytes.mean() + stated.overhead_bytes
    modelled_ms = stated.delay_model.mean_delay_ms(rate_hz, size_bytes, nominal.duration_s)[0]
    delay_ms = max(stated.delay_ms + transit_ms - modelled_ms, 0.0)
    return stated.model_copy(update={"delay_ms": delay_ms})


def calibrated_network(
    nominal: Network, members: Sequence[Member], calibration: Calibration
) -> Network:
    """The nominal network, with the learned currents, interference, backhaul and links."""
    hardware = nominal.scenario.hardware
    profiles = [member.summary.profile for member in members]
    voltages_v = [profile.voltage_v for profile in profiles if profile.voltage_v]
    current_ratios = [member.current_ratio for member in members] or [1.0]
    currents_ma = np.outer(current_ratios, calibration.currents.predict(hardware).mean_ma)
    if not calibration.currents.windows:  # a meter would tell each device's own ratio
        currents_ma = currents_ma * nominal.currents_ma / np.maximum(hardware.currents_ma, 1e-12)
    has_learned = calibration.version > 0
    network = replace(
        nominal,
        currents_ma=currents_ma,
        voltage_v=float(np.median(voltages_v)) if voltages_v else hardware.voltage_v,
        interference=calibration.interference.predict() if has_learned else nominal.interference,
        backhaul=_fitted_backhaul(nominal, calibration.transit_ms),
    )
    if network.mesh:  # its members' losses are to their parents
        return network
    return _with_learned_links(network, members, calibration.fading.predict())


def _with_learned_links(network: Network, members: Sequence[Member], fading_db: float) -> Network:
    """Replace nominal losses by learned ones. A member without one gets the others' mean excess."""
    learned_db = np.array([member.loss_db for member in members], dtype=float)
    known = ~np.isnan(learned_db)
    if not known.any():
        return network
    excess_db = learned_db - network.loss_db.min(axis=1)
    mean_excess_db = excess_db[known].mean()
    # What the links to the gateways have in common is taken to hold between devices too.
    path_loss = replace(
        network.path_loss,
        reference_loss_db=network.path_loss.reference_loss_db + mean_excess_db,
        shadowing_db=min(excess_db[known].std(), _MOST_SHADOWING_DB),
    )
    # What is not known of a link's loss is simulated as more fading.
    variances_db2 = [member.loss_variance_db2 for member in members]
    return replace(
        network,
        loss_db=network.loss_db + np.where(known, excess_db, mean_excess_db)[:, None],
        path_loss=path_loss,
        fading_db=np.sqrt(fading_db**2 + np.minimum(variances_db2, _MOST_LOSS_VARIANCE_DB2)),
    )
