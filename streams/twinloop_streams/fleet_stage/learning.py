"""One window, in order: predict it, score the prediction, look for drift, and only then learn."""

from collections.abc import Sequence

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Estimate
from twinloop_sim.kpis import Kpis
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.fleet_stage import physics
from twinloop_streams.fleet_stage.frames import learn_frames
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.learners.fidelity import Fidelity, error_of
from twinloop_streams.learners.offsets import PERCENTILES, TRACKED, Residual, warp
from twinloop_streams.twin.calibration import (
    Calibration,
    FleetDefinition,
    Member,
    Window,
    observed_kpis,
    sampling_noise,
)
from twinloop_streams.twin.inferred import check_technology
from twinloop_streams.twin.sampler import Rates, Sampler
from twinloop_streams.twin.twin import Twin

SETTLING_WINDOWS = 3  # after a start or a drift, errors shrink because the twin is learning
_PATH_LOSS_EVERY = 100  # windows
_LEAST_LATENCIES = 20
_TRANSIT_GAIN = 0.2
_PACKETS_EACH, _MOST_PACKETS = 400, 20_000  # simulated for one prediction


def learn_window(
    definition: FleetDefinition,
    calibration: Calibration | None,
    members: Sequence[Member],
    now: float,
) -> tuple[Calibration, Window]:
    """Updates the members in place."""
    twin = Twin(definition, calibration, members, "now")
    calibration, measured = twin.calibration, Measured(twin.members)
    number, observed = calibration.version + 1, observed_kpis(measured.total)
    try:
        check_technology(twin.scenario, twin.members)
        predicted, uncalibrated, drift = _score_then_learn(twin, measured, observed)
        calibration.fault = None
    except (ValueError, ArithmeticError) as error:  # one fleet's trouble must not stop the rest
        predicted, uncalibrated, drift = Estimate({}, {}), {}, []
        calibration.fault = str(error)
    calibration.version, calibration.time = number, now
    cohorts = measured.cohorts()
    return calibration, Window(
        number, now, cohorts, observed, predicted.kpis, predicted.intervals, uncalibrated, drift
    )


def _score_then_learn(
    twin: Twin, measured: Measured, observed: Kpis
) -> tuple[Estimate, Kpis, list[str]]:
    calibration, settings = twin.calibration, twin.settings
    number = calibration.version + 1
    packets = min(_PACKETS_EACH * len(twin.members), _MOST_PACKETS)
    sampler = Sampler.of_size(twin.network, number, packets)
    situation = twin.situation(twin.network, settings)
    rates = sampler.rates(settings)
    noise = {kpi: calibration.noise(kpi, measured.total) for kpi in TRACKED}

    stretch = {kpi: fidelity.predict() for kpi, fidelity in calibration.fidelity.items()}
    predicted = twin.correct(measured.expected(rates), situation, noise, stretch)
    uncalibrated = measured.expected(sampler.rates(settings, twin.nominal))
    _score(calibration, measured.total, predicted, uncalibrated)
    # A link that is learned from frames allows for wandering, outages and interference itself.
    by_counters = Measured(twin.members, np.array([not m.is_heard_by_frame for m in twin.members]))
    drift = _look_for_drift(twin, measured, by_counters, rates, predicted.kpis)

    if not _is_settled(calibration):  # until the links have caught up, these would take the blame
        calibration.offsets.forget()
        calibration.interference.forget()
    if by_counters.total.reports:
        physics.learn_links(twin, by_counters, rates, reopen="level" in drift)
    learn_frames(twin, rates)
    physics.learn_currents(twin, measured, rates)
    network = twin.network_as_learned()
    if twin.is_heard_by_frame:
        explained = measured.expected(sampler.rates(settings, network)) | {"delivery_pct": None}
    else:
        explained = physics.learn_interference(twin, measured, sampler, network)
    for kpi in TRACKED:
        value, physical = observed[kpi], explained.get(kpi)
        if value is not None and physical is not None:
            residual = warp(kpi, value) - warp(kpi, physical)
            if kpi != "power_mw" or abs(residual) < np.log(2):  # or else a meter went wild
                place = np.round(situation, 3).tolist()
                calibration.offsets.learn(kpi, Residual(number, place, residual, noise[kpi]))
    _learn_latency_shape(twin, rates, np.round(situation, 3).tolist())
    _learn_transit(calibration, measured.per("transit_sum_ms", "timed_reports"))
    if (
        number % _PATH_LOSS_EVERY == SETTLING_WINDOWS * 2
        or number == calibration.drifted_at + SETTLING_WINDOWS * 2
    ):
        physics.learn_path_loss(twin)
    return predicted, uncalibrated, drift


def _learn_latency_shape(twin: Twin, rates: Rates, situation: list[float]) -> None:
    real = np.array([ms for m in twin.members if m.pending for ms in m.summary.latencies_ms])
    simulated, calibration = rates.latencies_ms, twin.calibration
    if min(len(real), len(simulated)) < _LEAST_LATENCIES or not real.any():
        return
    percents = list(PERCENTILES.values())
    shapes = [
        np.log(np.percentile(side, percents) / side.mean() + 1e-6) for side in (real, simulated)
    ]
    for (name, percent), residual in zip(PERCENTILES.items(), shapes[0] - shapes[1], strict=True):
        noise = 0.02 + 5 / (len(real) * min(percent, 100 - percent)) ** 0.5
        calibration.offsets.learn(
            name, Residual(calibration.version + 1, situation, round(residual, 4), noise)
        )


def _learn_transit(calibration: Calibration, transits_ms: Floats) -> None:
    """By the median device, because each clock is off in its own way."""
    if not np.isnan(transits_ms).all():
        seen_ms, known_ms = max(float(np.nanmedian(transits_ms)), 0.0), calibration.transit_ms
        calibration.transit_ms = (
            seen_ms if known_ms is None else known_ms + _TRANSIT_GAIN * (seen_ms - known_ms)
        )


def _is_settled(calibration: Calibration) -> bool:
    return calibration.version >= calibration.drifted_at + SETTLING_WINDOWS


def _score(
    calibration: Calibration, evidence: Evidence, predicted: Estimate, uncalibrated: Kpis
) -> None:
    observed = observed_kpis(evidence)
    for kpi in TRACKED:
        seen, ours, theirs = observed[kpi], predicted.kpis[kpi], uncalibrated[kpi]
        interval = predicted.intervals[kpi]
        if seen is not None and ours is not None and theirs is not None and interval:
            fidelity = calibration.fidelity.setdefault(kpi, Fidelity())
            if _is_settled(calibration):
                miss = warp(kpi, seen) - warp(kpi, ours)
                fidelity.learn_dispersion(miss / sampling_noise(kpi, evidence))
            fidelity.learn(
                error_of(kpi, ours, seen),
                error_of(kpi, theirs, seen),
                covered=interval[0] <= seen <= interval[1],
            )


def _look_for_drift(
    twin: Twin, measured: Measured, by_counters: Measured, rates: Rates, predicted: Kpis
) -> list[str]:
    calibration = twin.calibration
    if not _is_settled(calibration):
        return []
    raw, judged = (
        measured.expected(rates),
        np.where(
            measured["packets_with_known_fate"] > 0, measured["packets_with_known_fate"], np.nan
        ),
    )
    chance = rates.delivery + ((predicted["delivery_pct"] or 0) - (raw["delivery_pct"] or 0)) / 100
    chance = np.clip(chance, 0.0, 1.0)
    spread = np.sqrt((chance * (1 - chance) + 0.01) / judged + 0.005**2)
    errors = {
        "delivery": (by_counters.per("delivered", "packets_with_known_fate") - chance) / spread,
        "level": physics.level_errors(twin, by_counters),
        "power": physics.current_errors(twin, measured, rates),
    }
    for name, values in errors.items():
        calibration.drift.learn(name, values)
    drift = [name for name, values in errors.items() if calibration.drift.predict(name, values)]
    if drift:
        calibration.drifted_at = calibration.version + 1
        calibration.drifts += 1
        calibration.drift.forget()
    if "power" in drift:
        calibration.currents.forget()
        for member in twin.members:
            member.last_reading = None
    return drift
