"""What the fleet would do with other settings, other traffic or other devices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Ints
from twinloop_sim.engine.engines import (
    EngineSpec,
    affordable_replications,
    load_engine,
    replication_seed,
)
from twinloop_sim.engine.estimate import Z_SCORE, Estimate, Levels, summarise
from twinloop_sim.engine.network import Network, Settings, links_to_gateways
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.kpis import Kpis
from twinloop_sim.limits import MAX_DURATION_S, MAX_FRAMES_PER_RUN
from twinloop_sim.radio.learned_loss import LearnedLoss
from twinloop_sim.radio.parameters import broken_order, check_values
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.learners.offsets import TRACKED, warp
from twinloop_streams.twin import measured_answer
from twinloop_streams.twin.measured_links import Horizon
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin

# A fleet of a few devices needs more than its scenario's duration for the simulation's own noise
# to be small: this many packets leave a quarter of a point.
_LEAST_PACKETS, _MOST_RUNS = 40_000, 64


def estimate_from(twin: Twin, outcomes: Sequence[Outcome]) -> Estimate:
    samples = [outcome.kpis() for outcome in outcomes]
    return _corrected(twin, samples, outcomes[0].network, outcomes[0].settings)


def _corrected(twin: Twin, samples: list[Kpis], network: Network, settings: Settings) -> Estimate:
    """Its intervals hold both the simulation's noise and the twin's doubt."""
    raw = summarise(samples)
    noise = {
        kpi: (warp(kpi, interval[1]) - warp(kpi, raw.kpis[kpi] or 0.0)) / Z_SCORE
        for kpi in TRACKED
        if (interval := raw.intervals[kpi])
    }
    situation = twin.situation(network, settings)
    corrected = twin.correct(raw.kpis, situation, noise)
    kpis, intervals = twin.reshape_latency(corrected.kpis, situation), {}
    for kpi, interval in raw.intervals.items():
        scale = (kpis[kpi] or 0.0) / (raw.kpis[kpi] or 1.0)
        intervals[kpi] = interval and (interval[0] * scale, interval[1] * scale)
    return Estimate(kpis, intervals | corrected.intervals)


def _reshape(twin: Twin, scenario: Scenario, devices: Mapping[str, Any]) -> tuple[Network, Ints]:
    """Added devices are like those known, and each keeps its own departure from the path loss."""
    network, before = twin.network, twin.scenario
    is_resized = "count" in devices or "positions_m" in devices
    count = scenario.devices.number if is_resized else len(network)
    source = np.arange(count) * len(network) // count
    devices_m = network.devices_m[source]
    if "positions_m" in devices or {"count", "radius_m"} <= devices.keys():
        devices_m = place_devices_m(scenario.devices)
    elif "radius_m" in devices:
        radius_m = before.devices.radius_m or np.linalg.norm(devices_m, axis=1).max() or 1.0
        devices_m = devices_m * (scenario.devices.radius_m or radius_m) / radius_m
    gateways_m = twin.nominal.gateways_m
    if scenario.gateways != before.gateways:
        gateways_m = place_gateways_m(scenario)
    if twin.members:
        excess_db = (network.loss_db.min(axis=1) - twin.nominal.loss_db.min(axis=1))[source, None]
    else:
        excess_db = np.zeros((count, 1))
        devices_m = place_devices_m(scenario.devices)

    path_loss = scenario.path_loss
    if "positions_m" in devices and (model := twin.calibration.path_loss):
        path_loss, excess_db = LearnedLoss.of(model), 0 * excess_db
    index, loss_db = links_to_gateways(scenario, path_loss, devices_m, gateways_m)
    loss_db = loss_db + excess_db
    is_moved = {"positions_m", "radius_m"} & devices.keys() or scenario.gateways != before.gateways
    if network.measured and not is_moved:  # it may have more gateways than the scenario knows of
        gateways_m = network.gateways_m
        index, loss_db = network.gateway_index[source], network.loss_db[source]

    def each(key: str) -> Any:
        if key in devices:
            return np.full(count, float(getattr(scenario.devices, key)))
        return getattr(network, key)[source]

    reshaped = replace(
        network,
        scenario=scenario,
        devices_m=devices_m,
        gateways_m=gateways_m,
        duration_s=scenario.run_s,
        gateway_index=index,
        loss_db=loss_db,
        measured=network.measured and network.measured.of(source),
        backhaul=network.backhaul if scenario.backhaul == before.backhaul else scenario.backhaul,
        fading_db=network.fading_db[source],
        currents_ma=network.currents_ma[source % len(network.currents_ma)],
        period_s=each("period_s"),
        payload_bytes=each("payload_bytes"),
    )
    if scenario.hardware != before.hardware:
        reshaped = replace(reshaped, currents_ma=scenario.hardware.currents_ma)
    return reshaped, source


def with_changes(twin: Twin, settings: Settings, config: Mapping[str, Any]) -> Settings:
    changed = {**settings, **check_values(twin.scenario.parameters, config)}
    if broken := broken_order(twin.scenario.parameters, changed):
        raise InputError(f"{broken[0]} must be at most {broken[1]}, on every device")
    return changed


def what_if(
    twin: Twin,
    config: Mapping[str, Any],
    devices: Mapping[str, Any],
    *,
    duration_s: float | None = None,
    resolution: str | None = None,
    focus: Mapping[str, Any] | None = None,
    backhaul: Mapping[str, Any] | None = None,
    seed: int = 0,
    engine: str = "fast",
    horizon: Horizon = "typical",
) -> Estimate:
    """``config`` is laid over each device's own, and ``devices`` over the scenario's section."""
    twin = twin.at(horizon)
    config, layout = dict(config), dict(devices)
    if "positions_m" in layout:
        layout.setdefault("count", None)
    elif "count" in layout and twin.scenario.devices.positions_m:
        radius_m = float(np.linalg.norm(twin.network.devices_m, axis=1).max()) or 1.0
        layout = {"positions_m": None, "radius_m": radius_m} | layout
    given = {
        "duration_s": duration_s,
        "resolution": resolution,
        "focus": focus,
        "backhaul": backhaul,
    }
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    changes |= {"devices": layout, "peak": None, "rule": None}
    if "gateways" in config:
        changes["config"] = {"gateways": config.pop("gateways")}
    scenario = twin.scenario.changed(changes, "what-if")
    network, source = _reshape(twin, scenario, devices)
    settings: Settings = {
        name: np.asarray(values)[source] for name, values in twin.settings.items()
    }
    check_values(scenario.parameters, config)  # a larger payload rules out slow data rates
    settings = with_changes(twin, settings, config)
    estimate = _answer(twin, network, settings, seed, load_engine(engine))
    if network.measured is None or estimate.resolution is None:
        return estimate

    changes_power = "tx_power_dbm" in config
    cautions = [
        estimate.resolution.caution,
        *measured_answer.cautions(network.measured, settings, changes_power=changes_power),
    ]
    levels = replace(estimate.resolution, caution="; ".join(filter(None, cautions)) or None)
    return measured_answer.with_measured_links(
        replace(estimate, resolution=levels), network, settings, changes_power=changes_power
    )


def _answer(
    twin: Twin, network: Network, settings: Settings, seed: int, spec: EngineSpec
) -> Estimate:
    scenario, packets = network.scenario, network.frames
    if (work := scenario.work(len(network), packets)) > (
        most := MAX_FRAMES_PER_RUN // spec.frame_cost
    ):
        raise LimitError(
            f"this comes to {work:,.0f} packets, and the limit is {most:,}; "
            "give a shorter duration_s"
        )
    if scenario.is_mixed(len(network), packets):
        from twinloop_sim.scale.mixed import run_mixed

        tally, levels = run_mixed(network, settings, replication_seed(seed, 0), spec.run)
        kpis = tally.kpis(scenario, network.duration_s, network.voltage_v)
        return replace(_corrected(twin, [kpis], network, settings), resolution=levels)
    runs = affordable_replications(max(packets, len(network) ** 2 / 20), spec)  # links cost too
    duration_s = scenario.run_s
    if network.measured and runs * packets < _LEAST_PACKETS:
        if scenario.duration_s is None:
            duration_s = min(duration_s * _LEAST_PACKETS / (runs * packets), MAX_DURATION_S)
        pairs = math.ceil(_LEAST_PACKETS * scenario.run_s / (2 * packets * duration_s))
        runs = min(max(2 * pairs, runs), _MOST_RUNS)
    sampler = Sampler(network, seed, runs, duration_s, spec.run)
    levels = Levels(len(network), caution=scenario.radio.caution(network, settings))
    return replace(estimate_from(twin, list(sampler.outcomes(settings))), resolution=levels)
