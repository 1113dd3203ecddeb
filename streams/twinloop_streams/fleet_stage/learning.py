"""One window, in order: predict it, score the prediction, look for drift, and only then learn."""

from collections.abc import Sequence

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Estimate
from twinloop_sim.engine.network import Network
from twinloop_sim.kpis import Kpis, warp
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.fleet_stage import physics
from twinloop_streams.fleet_stage.explaining import explain_window
from twinloop_streams.fleet_stage.frames import learn_frames, learn_outside_sample
from twinloop_streams.fleet_stage.hops import learn_hops
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.fleet_stage.panel import panel_of
from twinloop_streams.fleet_stage.sampling import LARGEST_WHOLE_FLEET, learn_gaps, update_sample
from twinloop_streams.fleet_stage.sanity import set_nonsense_aside
from twinloop_streams.fleet_stage.traffic import learn_rate
from twinloop_streams.fleet_stage.watching import (
    SETTLING_WINDOWS,
    are_changing,
    is_settled,
    look_for_drift,
)
from twinloop_streams.learners.fidelity import Fidelity, error_of
from twinloop_streams.learners.offsets import PERCENTILES, TRACKED, Residual
from twinloop_streams.twin.calibration import (
    Calibration,
    FleetDefinition,
    Member,
    Window,
    observed_kpis,
    sampling_noise,
)
from twinloop_streams.twin.inferred import check_technology, scenario_of
from twinloop_streams.twin.sampler import Rates, Sampler, pool
from twinloop_streams.twin.twin import Twin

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


def learn_window(
    definition: FleetDefinition,
    calibration: Calibration | None,
    members: Sequence[Member],
    now: float,
) -> tuple[Calibration, Window, list[Member]]:
    """Score and learn the members' open window.

    Returns the calibration, the closed window, and the members whose links or currents were
    learned. All are updated in place.

    :param calibration: what was learned so far, or None before the first window
    """
    calibration = calibration or Calibration(definition.name)
    scenario = scenario_of(definition, members[:: len(members) // LARGEST_WHOLE_FLEET + 1])
    whole = Measured(members)
    set_nonsense_aside(whole, scenario)
    for member in members:
        if member.pending:
            learn_rate(member, member.pending)
    update_sample(calibration, scenario, members)
    twin = Twin(definition, calibration, members, "now")
    calibration = twin.calibration
    measured = Measured(twin.members)
    observed = observed_kpis(measured.total)
    if twin.sample:
        learn_gaps(twin.sample, observed_kpis(whole.total), observed)
    number = calibration.version + 1
    taught = twin.members
    try:
        check_technology(twin.scenario, twin.members)
        predicted, uncalibrated, drift = _score_then_learn(twin, measured, observed)
        if twin.sample:
            taught = [*taught, *learn_outside_sample(twin, members)]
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
        cohorts=whole.cohorts(),
        observed=observed_kpis(whole.total),
        predicted=predicted.kpis,
        intervals=predicted.intervals,
        uncalibrated=uncalibrated,
        drift=drift,
    )
    return calibration, window, taught


def _score_then_learn(
    twin: Twin, measured: Measured, observed: Kpis
) -> tuple[Estimate, Kpis, list[str]]:
    """Returns the twin's prediction, the uncalibrated one, and the measures that drifted."""
    calibration = twin.calibration
    sampler = _sampler(twin, twin.network)
    situation = twin.situation(twin.network, twin.settings)
    outcomes = list(sampler.outcomes(twin.settings))
    rates = pool(outcomes).as_reported()

    noise = {kpi: calibration.noise(kpi, measured.total) for kpi in TRACKED}
    stretch = {kpi: fidelity.predict() for kpi, fidelity in calibration.fidelity.items()}
    predicted = twin.correct(measured.expected(rates), situation, noise, stretch)
    uncalibrated = measured.expected(_as_written(twin, sampler).as_reported())
    _score(calibration, measured.total, predicted, uncalibrated)

    # A link that is learned from frames allows for wandering, outages and interference itself.
    has_only_counters = np.array([not member.is_heard_by_frame for member in twin.members])
    by_counters = Measured(twin.members, has_only_counters)
    drift = look_for_drift(twin, measured, by_counters, rates, predicted.kpis)

    if not is_settled(calibration):  # until the links have caught up, these would take the blame
        calibration.offsets.forget()
        calibration.interference.forget()
    if twin.network.mesh:
        learn_hops(twin, measured, outcomes, reopen="delivery" in drift)
    elif by_counters.total.reports:
        physics.learn_links(twin, by_counters, rates, reopen="level" in drift)
    learn_frames(twin, rates)
    physics.learn_currents(twin, measured, rates)
    explained = _explain(twin, measured, sampler)
    if twin.tree and (packets := measured.total.packets_with_known_fate):
        settings = [] if drift else _as_stored(situation[:-1])  # its last is the load
        explained_pct = explained["delivery_pct"] or 0.0
        calibration.remainder.learn(settings, packets, measured.total.delivered, explained_pct)
    # In the middle of a change the site's own experiments say better which settings err.
    if not (twin.network.rivals and are_changing(twin).any()):
        _learn_offsets(calibration, observed, explained, situation, noise)
    _learn_latency_shape(twin, rates, situation)
    _learn_transit(calibration, measured.per("transit_sum_ms", "timed_reports"))
    if _is_path_loss_due(calibration) and not twin.network.mesh:
        physics.learn_path_loss(twin)
    return predicted, uncalibrated, drift


def _sampler(twin: Twin, network: Network) -> Sampler:
    packets = min(_PACKETS_EACH * len(twin.members), _MOST_PACKETS)
    seed = twin.calibration.version + 1
    if twin.sample and network.rivals:  # so many devices show even a small error of one explanation
        return Sampler.of_size(network, seed, packets, runs=len(network.rivals))
    return Sampler.of_size(network, seed, packets)


def _as_written(twin: Twin, sampler: Sampler) -> Rates:
    """What the scenario alone predicts. It meets the same packets, unless it knows other habits."""
    if twin.network.rivals:
        return _sampler(twin, twin.nominal).rates(twin.settings)
    return sampler.rates(twin.settings, twin.nominal)


def _explain(twin: Twin, measured: Measured, sampler: Sampler) -> Kpis:
    """The window's KPIs by the physics as just learned, after fitting what causes its losses."""
    network = twin.network_as_learned()
    if network.mesh:  # its links hold every cause of loss
        return measured.expected(_sampler(twin, network).rates(twin.settings).as_reported())
    panel = panel_of(twin, network) if twin.scenario.radio.has_site_effects else None
    if panel:
        explain_window(twin, measured, panel)
        rates = _sampler(twin, twin.network_as_learned()).rates(twin.settings)
        return measured.expected(rates.as_reported())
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
        if is_settled(calibration):
            miss = warp(kpi, seen) - warp(kpi, by_twin)
            fidelity.learn_dispersion(miss / sampling_noise(kpi, evidence))
        low, high = interval
        fidelity.learn(
            calibrated=error_of(kpi, by_twin, seen),
            uncalibrated=error_of(kpi, by_scenario, seen),
            covered=low <= seen <= high,
        )
