"""What the fleet would do with other settings, other traffic or other devices."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.estimate import Z_SCORE, Estimate, summarise
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.simulation import affordable_replications, load_engine
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_FRAMES_PER_RUN
from twinloop_sim.radio.learned_loss import LearnedLoss
from twinloop_sim.radio.parameters import check_values, is_consistent
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.learners.offsets import TRACKED, warp
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin


def estimate_from(twin: Twin, outcomes: Sequence[Outcome]) -> Estimate:
    """Corrected KPIs, whose intervals hold both the simulation's noise and the twin's doubt."""
    raw = summarise([outcome.kpis() for outcome in outcomes])
    noise = {
        kpi: (warp(kpi, interval[1]) - warp(kpi, raw.kpis[kpi] or 0.0)) / Z_SCORE
        for kpi in TRACKED
        if (interval := raw.intervals[kpi])
    }
    situation = twin.situation(outcomes[0].network, outcomes[0].settings)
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
    if "positions_m" in devices:
        devices_m = place_devices_m(scenario.devices)
    elif "radius_m" in devices:
        radius_m = before.devices.radius_m or np.linalg.norm(devices_m, axis=1).max() or 1.0
        devices_m = devices_m * (scenario.devices.radius_m or radius_m) / radius_m
    gateways_m = network.gateways_m
    if scenario.gateways != before.gateways:
        gateways_m = place_gateways_m(scenario)
    if twin.members:
        excess_db = (network.loss_db - twin.nominal.loss_db)[source, :1]
    else:
        excess_db = np.zeros((count, 1))
        devices_m = place_devices_m(scenario.devices)

    loss_db: Floats = scenario.path_loss.mean_loss_db(devices_m, gateways_m) + excess_db
    if "positions_m" in devices and (model := twin.calibration.path_loss):
        loss_db = LearnedLoss.of(model).mean_loss_db(devices_m, gateways_m)

    def each(key: str) -> Any:
        if key in devices:
            return np.full(count, float(getattr(scenario.devices, key)))
        return getattr(network, key)[source]

    reshaped = replace(
        network,
        scenario=scenario,
        devices_m=devices_m,
        gateways_m=gateways_m,
        loss_db=loss_db,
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
    if not np.all(is_consistent(changed)):
        raise InputError("min_be must be at most max_be, on every device")
    return changed


def what_if(
    twin: Twin,
    config: Mapping[str, Any],
    devices: Mapping[str, Any],
    *,
    duration_s: float | None = None,
    seed: int = 0,
    engine: str = "fast",
) -> Estimate:
    """``config`` is laid over each device's own, and ``devices`` over the scenario's section."""
    config, layout = dict(config), dict(devices)
    if "positions_m" in layout:
        layout.setdefault("count", None)
    elif "count" in layout and twin.scenario.devices.positions_m:
        radius_m = float(np.linalg.norm(twin.network.devices_m, axis=1).max()) or 1.0
        layout = {"positions_m": None, "radius_m": radius_m} | layout
    changes: dict[str, Any] = {"devices": layout, "peak": None}
    if "gateways" in config:
        changes["config"] = {"gateways": config.pop("gateways")}
    if duration_s is not None:
        changes["duration_s"] = duration_s
    scenario = twin.scenario.changed(changes, "what-if")
    network, source = _reshape(twin, scenario, devices)
    settings = {name: np.asarray(values)[source] for name, values in twin.settings.items()}
    check_values(scenario.parameters, config)  # a larger payload rules out slow data rates

    packets, spec = scenario.run_s * float((1 / network.period_s).sum()), load_engine(engine)
    if packets > (most := MAX_FRAMES_PER_RUN // spec.frame_cost):
        raise LimitError(
            f"this comes to {packets:,.0f} packets, and the limit is {most:,}; "
            "give a shorter duration_s"
        )
    runs = affordable_replications(max(packets, len(network) ** 2 / 20), spec)  # links cost too
    sampler = Sampler(network, seed, runs, scenario.run_s, spec.run)
    return estimate_from(twin, list(sampler.outcomes(with_changes(twin, settings, config))))
