"""The network that a fleet's members and calibration describe."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.network import Network, links_to_gateways
from twinloop_sim.radio.parameters import Config, Parameter, Value
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m, sunflower_m
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Backhaul
from twinloop_streams.twin.calibration import Calibration, Member

_MOST_SHADOWING_DB = 8.0
_MOST_DOUBT_DB2 = 6.0**2


def natural_order(name: str) -> list[tuple[int, str]]:
    """Sorts ``node-2`` before ``node-10``."""
    return [(len(part) if part.isdigit() else 0, part) for part in re.split(r"(\d+)", name)]


def config_in_force(
    reported: Mapping[str, Value], defaults: Config, parameters: Mapping[str, Parameter]
) -> Config:
    """A complete configuration, as near to the reported one as the simulator can go."""
    config = dict(defaults)
    for name, value in reported.items():
        if parameter := parameters.get(name):
            options = parameter.simulated or parameter.values
            if parameter.bounds:
                config[name] = min(max(value, -40), 30)
            else:
                config[name] = (
                    value if value in options else min(options, key=lambda o: abs(o - value))
                )
    for name, parameter in parameters.items():
        if parameter.at_most:
            config[parameter.at_most] = max(config[parameter.at_most], config[name])
    return config


def _positions_m(scenario: Scenario, members: Sequence[Member]) -> Floats:
    """A device that reports no position takes the scenario's, in the order of their names."""
    if scenario.devices.positions_m is None:
        positions_m = sunflower_m(len(members), scenario.devices.radius_m or 0.0)
    else:
        positions_m = np.resize(place_devices_m(scenario.devices), (len(members), 3))
    for row, member in zip(positions_m, members, strict=True):
        if reported := member.summary.profile.position_m:
            row[:] = [*reported, 0.0][:3]
    return positions_m


def nominal_network(scenario: Scenario, members: Sequence[Member]) -> Network:
    """The uncalibrated twin: real devices and traffic, but the scenario's links and currents."""
    if not members:
        return Network.from_scenario(scenario)
    devices, hardware = scenario.devices, scenario.hardware
    devices_m, gateways_m = _positions_m(scenario, members), place_gateways_m(scenario)
    index, loss_db = links_to_gateways(scenario, scenario.path_loss, devices_m, gateways_m)
    # The scenario's period counts as one packet's worth of evidence.
    periods_s = [
        (m.seconds + min(devices.period_s, m.seconds or np.inf)) / (m.packets + 1) for m in members
    ]
    payloads = np.rint([member.payload_bytes or devices.payload_bytes for member in members])
    return Network(
        scenario=scenario,
        duration_s=scenario.run_s,
        devices_m=devices_m,
        gateways_m=gateways_m,
        gateway_index=index,
        loss_db=loss_db,
        path_loss=scenario.path_loss,
        site_seed=0,
        fading_db=np.full(len(members), scenario.fading_db),
        period_s=np.maximum(periods_s, 1e-4),
        payload_bytes=np.minimum(payloads, scenario.radio.largest_payload_bytes(scenario)),
        currents_ma=hardware.currents_ma,
        voltage_v=hardware.voltage_v,
        backhaul=scenario.backhaul,
    )


def _fitted_backhaul(nominal: Network, transit_ms: float | None) -> Backhaul | None:
    """The delay is what the rate leaves unexplained of the time that reports take."""
    stated = nominal.backhaul
    if stated is None or not stated.fit or transit_ms is None:
        return stated
    rate_hz = np.array([(1 / nominal.period_s).sum() / len(nominal.gateways_m)])
    size_bytes = nominal.payload_bytes.mean() + stated.overhead_bytes
    modelled_ms = stated.delay_model.mean_delay_ms(rate_hz, size_bytes, nominal.duration_s)[0]
    return stated.model_copy(
        update={"delay_ms": max(stated.delay_ms + transit_ms - modelled_ms, 0.0)}
    )


def calibrated_network(
    nominal: Network, members: Sequence[Member], calibration: Calibration
) -> Network:
    hardware = nominal.scenario.hardware
    voltages = [v for member in members if (v := member.summary.profile.voltage_v)]
    network = replace(
        nominal,
        currents_ma=np.outer(
            [member.current_ratio for member in members] or [1.0],
            calibration.currents.predict(hardware).mean_ma,
        ),
        voltage_v=float(np.median(voltages)) if voltages else hardware.voltage_v,
        interference=calibration.interference.predict(),
        backhaul=_fitted_backhaul(nominal, calibration.transit_ms),
    )
    learned_db = np.array([member.loss_db for member in members], dtype=float)
    known = ~np.isnan(learned_db)
    if not known.any():
        return network
    # What the links to the gateways have in common is taken to hold between devices too.
    excess_db = learned_db - nominal.loss_db.min(axis=1)
    shared_db, spread_db = excess_db[known].mean(), excess_db[known].std()
    doubt_db2 = np.minimum([member.loss_variance_db2 for member in members], _MOST_DOUBT_DB2)
    return replace(
        network,
        loss_db=nominal.loss_db + np.where(known, excess_db, shared_db)[:, None],
        path_loss=replace(
            nominal.path_loss,
            reference_loss_db=nominal.path_loss.reference_loss_db + shared_db,
            shadowing_db=min(spread_db, _MOST_SHADOWING_DB),
        ),
        fading_db=np.sqrt(calibration.fading.predict() ** 2 + doubt_db2),
    )
