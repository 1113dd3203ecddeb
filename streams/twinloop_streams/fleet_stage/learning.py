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
_PATH_LOSS_EVERY = 100  # windows; the fit is slow, and a site changes little
_PATH_LOSS_AFTER = 2 * SETTLING_WINDOWS  # from a start or a drift, so that the links have settled
_TRANSIT_GAIN = 0.2  # a memory of about 5 windows
_WILD_POWER_RATIO = 2  # a power this many times above or below the physics is the meter's fault

# The packets simulated for one prediction, which trade its noise against the time for a window.
_PACKETS_EACH = 400
_MOST_PACKETS = 20_000

_LEAST_LATENCIES = 20  # fewer say too little about percentiles
# The noise of a percentile's residual has a floor, and a part that falls with the samples past it.
_PERCENTILE_NOISE_FLOOR = 0.02
_PERCENTILE_NOISE_SCALE = 5

# These keep a device's delivery from looking certain, so that a few losses are not a drift.
_LEAST_PACKET_VARIANCE = 0.01  # where its chance is near 0 or 1
_DELIVERY_MODEL_ERROR = 0.005  # however many packets it sends


def learn_window(
    definition: FleetDefinition,
    calibration: Calibration | None,
    members: Sequence[Member],
    now: float,
) -> tuple[Calibration, Window]:
    """Score and learn the members' open window. Returns the calibration and the closed window.

    The members are updated in place.

    :param calibration: what was learned so far, or None before the first window
    """
    twin = Twin(definition, calibration, members, "now")
    calibration = twin.calibration
    measured = Measured(twin.members)
    observed = observed_kpis(measured.total)
    number = calibration.version + 1
    try:
        check_technology(twin.scenario, twin.members)
        predicted, uncalibrated, drift = _score_then_learn(twin, measured, observed)
        calibration.fault = None
    except (ValueError, ArithmeticError) as error:  # one fleet's trouble must not stop the rest
        predicted = Estimate({}, {})
        uncalibrated = {}
        drift = []
        calibration.fault = str(error)
    calibration.version = number
    calibration.time = now
    window = Window(
        number=number,
        time=now,
        cohorts=measured.cohorts(),
        observed=observed,
        predicted=predicted.kpis,
        intervals=predicted.intervals,
        uncalibrated=uncalibrated,
        drift=drift,
    )
    return calibration, window


def _score_then_learn(
    twin: Twin, measured: Measured, observed: Kpis
) -> tuple[Estimate, Kpis, list[str]]:
    """Returns the twin's prediction, the uncalibrated one, and the measures that drifted."""
    calibration = twin.calibration
    number = calibration.version + 1
    packets = min(_PACKETS_EACH * len(twin.members), _MOST_PACKETS)
    sampler = Sampler.of_size(twin.network, seed=number, packets=packets)
    situation = twin.situation(twin.network, twin.settings)
    rates = sampler.rates(twin.settings)

    noise = {kpi: calibration.noise(kpi, measured.total) for kpi in TRACKED}
    stretch = {kpi: fidelity.predict() for kpi, fidelity in calibration.fidelity.items()}
    predicted = twin.correct(measured.expected(rates), situation, noise, stretch)
    uncalibrated = measured.expected(sampler.rates(twin.settings, twin.nominal))
    _score(calibration, measured.total, predicted, uncalibrated)

    # A link that is learned from frames allows for wandering, outages and interference itself.
    has_only_counters = np.array([not member.is_heard_by_frame for member in twin.members])
    by_counters = Measured(twin.members, has_only_counters)
    drift = _look_for_drift(twin, measured, by_counters, rates, predicted.kpis)

    if not _is_settled(calibration):  # until the links have caught up, these would take the blame
        calibration.offsets.forget()
        calibration.interference.forget()
    if by_counters.total.reports:
        physics.learn_links(twin, by_counters, rates, reopen="level" in drift)
    learn_frames(twin, rates)
    physics.learn_currents(twin, measured, rates)
    explained = _explain(twin, measured, sampler)
    _learn_offsets(calibration, observed, explained, situation, noise)
    _learn_latency_shape(twin, rates, situation)
    _learn_transit(calibration, measured.per("transit_sum_ms", "timed_reports"))
    if _is_path_loss_due(calibration):
        physics.learn_path_loss(twin)
    return predicted, uncalibrated, drift


def _explain(twin: Twin, measured: Measured, sampler: Sampler) -> Kpis:
    """The window's KPIs by the physics as just learned, after fitting interference if need be."""
    network = twin.network_as_learned()
    if not twin.is_heard_by_frame:
        return physics.learn_interference(twin, measured, sampler, network)
    # Links that are learned from frames account for all loss, so delivery gets no offset.
    return measured.expected(sampler.rates(twin.settings, network)) | {"delivery_pct": None}


def _as_stored(situation: Floats) -> list[float]:
    return np.round(situation, 3).tolist()


def _learn_offsets(
    calibration: Calibration,
    observed: Kpis,
    explained: Kpis,
    situation: Floats,
    noise: dict[str, float],
) -> None:
    """Learn the part of each KPI that the physics leaves unexplained."""
    number = calibration.version + 1
    for kpi in TRACKED:
        observed_value = observed[kpi]
        explained_value = explained.get(kpi)
        if observed_value is None or explained_value is None:
            continue
        error = warp(kpi, observed_value) - warp(kpi, explained_value)
        if kpi != "power_mw" or abs(error) < np.log(_WILD_POWER_RATIO):
            residual = Residual(number, _as_stored(situation), error, noise[kpi])
            calibration.offsets.learn(kpi, residual)


def _latency_shape(latencies_ms: Floats) -> Floats:
    """The logarithm of each percentile's ratio to the mean."""
    percentiles_ms = np.percentile(latencies_ms, list(PERCENTILES.values()))
    return np.log(percentiles_ms / latencies_ms.mean() + 1e-6)


def _learn_latency_shape(twin: Twin, rates: Rates, situation: Floats) -> None:
    """Learn how the percentiles of real latencies differ from the simulated ones."""
    summaries = [member.summary for member in twin.members if member.pending]
    real_ms = np.array([sample for summary in summaries for sample in summary.latencies_ms])
    simulated_ms = rates.latencies_ms
    if min(len(real_ms), len(simulated_ms)) < _LEAST_LATENCIES or not real_ms.any():
        return
    number = twin.calibration.version + 1
    errors = _latency_shape(real_ms) - _latency_shape(simulated_ms)
    for (name, percent), error in zip(PERCENTILES.items(), errors, strict=True):
        tail_pct = min(percent, 100 - percent)
        noise = _PERCENTILE_NOISE_FLOOR + _PERCENTILE_NOISE_SCALE / (len(real_ms) * tail_pct) ** 0.5
        residual = Residual(number, _as_stored(situation), round(error, 4), noise)
        twin.calibration.offsets.learn(name, residual)


def _learn_transit(calibration: Calibration, transits_ms: Floats) -> None:
    """Learn how long reports take to arrive, from the median device, since each clock is off."""
    if np.isnan(transits_ms).all():
        return
    seen_ms = max(float(np.nanmedian(transits_ms)), 0.0)
    if calibration.transit_ms is None:
        calibration.transit_ms = seen_ms
    else:
        calibration.transit_ms += _TRANSIT_GAIN * (seen_ms - calibration.transit_ms)


def _is_path_loss_due(calibration: Calibration) -> bool:
    number = calibration.version + 1
    is_routine = number % _PATH_LOSS_EVERY == _PATH_LOSS_AFTER
    follows_drift = number == calibration.drifted_at + _PATH_LOSS_AFTER
    return is_routine or follows_drift


def _is_settled(calibration: Calibration) -> bool:
    return calibration.version >= calibration.drifted_at + SETTLING_WINDOWS


def _score(
    calibration: Calibration, evidence: Evidence, predicted: Estimate, uncalibrated: Kpis
) -> None:
    """Add the errors of both predictions to each KPI's fidelity."""
    observed = observed_kpis(evidence)
    for kpi in TRACKED:
        seen = observed[kpi]
        by_twin = predicted.kpis[kpi]
        by_scenario = uncalibrated[kpi]
        interval = predicted.intervals[kpi]
        if seen is None or by_twin is None or by_scenario is None or not interval:
            continue
        fidelity = calibration.fidelity.setdefault(kpi, Fidelity())
        if _is_settled(calibration):
            miss = warp(kpi, seen) - warp(kpi, by_twin)
            fidelity.learn_dispersion(miss / sampling_noise(kpi, evidence))
        low, high = interval
        fidelity.learn(
            calibrated=error_of(kpi, by_twin, seen),
            uncalibrated=error_of(kpi, by_scenario, seen),
            covered=low <= seen <= high,
        )


def _delivery_errors(
    measured: Measured, by_counters: Measured, rates: Rates, predicted: Kpis
) -> Floats:
    """How far each device's delivery is from the predicted one, in standard deviations."""
    simulated = measured.expected(rates)
    offset_pct = (predicted["delivery_pct"] or 0) - (simulated["delivery_pct"] or 0)
    chance = np.clip(rates.delivery + offset_pct / 100, 0.0, 1.0)
    packets = measured["packets_with_known_fate"]
    packets = np.where(packets > 0, packets, np.nan)
    sampling_variance = (chance * (1 - chance) + _LEAST_PACKET_VARIANCE) / packets
    deviation = np.sqrt(sampling_variance + _DELIVERY_MODEL_ERROR**2)
    return (by_counters.per("delivered", "packets_with_known_fate") - chance) / deviation


def _look_for_drift(
    twin: Twin, measured: Measured, by_counters: Measured, rates: Rates, predicted: Kpis
) -> list[str]:
    """Return the measures whose errors have moved, and drop what that makes out of date.

    :param by_counters: the part of ``measured`` from devices that are not heard frame by frame
    """
    calibration = twin.calibration
    if not _is_settled(calibration):
        return []
    errors = {
        "delivery": _delivery_errors(measured, by_counters, rates, predicted),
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
