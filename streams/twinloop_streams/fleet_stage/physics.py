"""Feeds one window to the learners of links, currents and interference."""

from dataclasses import replace

import numpy as np
from msgspec import structs
from scipy.special import ndtr

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.network import Network
from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.hardware import CURRENTS, STATES
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.learners import links
from twinloop_streams.learners.currents import Readings
from twinloop_streams.learners.offsets import unwarp, warp
from twinloop_streams.twin.calibration import observed_kpis
from twinloop_streams.twin.sampler import Rates, Sampler
from twinloop_streams.twin.twin import Twin

_REOPENED_DB2 = 5.0**2
_NEWSWORTHY = 0.2  # expected arrivals
_NEWS_WINDOWS = 10
_STRONG, _LEAST_STRONG_SHARE = 2.5, 0.2  # in deviations of fading, and of the packets
_DEVIATION_GAIN = 0.1
_SURVEYED_LINKS = (12, 200)  # the fewest that a path-loss model needs, and the most that it uses
_NUDGE = 0.05
# How far each measure may be off for reasons other than interference, on the warped scale.
_MODEL_ERROR = {"delivery_pct": 0.01, "transmissions_per_packet": 0.01, "latency_ms": 0.1}
_LATENCY_GATE = 0.4  # a latency further off than this has another cause, such as a backhaul


def _budget_db(twin: Twin) -> tuple[Floats, Floats]:
    """Each device's weakest receivable level, and the loss at which its signal falls to that."""
    weakest_dbm = twin.network.sensitivity_dbm(twin.settings)
    return weakest_dbm, twin.settings["tx_power_dbm"] - weakest_dbm


def level_errors(twin: Twin, measured: Measured) -> Floats:
    fading_db, (weakest_dbm, budget_db) = twin.calibration.fading.predict(), _budget_db(twin)
    level_dbm, samples = measured.levels(twin.scenario)
    margin_db = budget_db - twin.network.loss_db.min(axis=1)
    expected_dbm = weakest_dbm + links.expected_level_db(margin_db, fading_db)
    expected_dbm = np.maximum(expected_dbm, twin.scenario.hardware.rssi_floor_dbm)
    return (level_dbm - expected_dbm) / np.sqrt(1 + fading_db**2 / np.maximum(samples, 1))


def learn_links(twin: Twin, measured: Measured, rates: Rates, *, reopen: bool) -> None:
    calibration, members = twin.calibration, twin.members
    level_dbm, samples = measured.levels(twin.scenario)
    weakest_dbm, budget_db = _budget_db(twin)
    margin_db = budget_db - twin.network.loss_db.min(axis=1)

    # What the simulation lost beyond weak signal is the share of collisions and interference.
    counts_attempts = measured["packets_with_known_tries"] > 0
    attempts = np.where(
        counts_attempts, 1.0, twin.scenario.radio.attempts_allowed(twin.scenario, twin.settings)
    )
    per_attempt = np.where(
        counts_attempts,
        np.minimum(rates.delivery / np.maximum(rates.transmissions, 1e-9), 1.0),
        1 - (1 - rates.delivery) ** (1 / attempts),
    )
    strong = rates.sent * ndtr(margin_db / np.maximum(twin.network.fading_db, 0.3))
    usual = (per_attempt @ rates.sent + 1) / (strong.sum() + 1)
    seen = links.LinkEvidence(
        level_db=level_dbm - weakest_dbm,
        levels=samples,
        floor_db=twin.scenario.hardware.rssi_floor_dbm - weakest_dbm,
        trials=np.where(
            counts_attempts, measured["transmissions"], measured["packets_with_known_fate"]
        )
        * (measured["packets_with_known_fate"] > 0),
        successes=measured["delivered"],
        attempts=attempts,
        survival=np.clip((per_attempt * rates.sent + 50 * usual) / (strong + 50), 0.0, 1.0),
    )

    shifts = [member.summary.shifts for member in members]
    variance_db2 = np.array([member.loss_variance_db2 for member in members])
    # A device notices a shift a few reports after the fleet does, by which time it is old news.
    is_fresh = calibration.version < calibration.drifted_at + _NEWS_WINDOWS
    has_shifted = np.array(shifts) > [member.shifts for member in members]
    variance_db2[has_shifted & (not is_fresh)] += _REOPENED_DB2
    # A link that starts afresh is led by its level, or, without one, by how the others have moved.
    is_first = reopen | np.isnan(np.array([member.loss_db for member in members], dtype=float))
    variance_db2[is_first] = links.PRIOR_VARIANCE_DB2
    guess_db, margin_db = margin_db, np.where(is_first & (samples > 0), seen.level_db, margin_db)
    if (unheard := is_first & (samples == 0)).any():
        margin_db[unheard], variance_db2[unheard] = links.like_the_others(
            margin_db, guess_db, unheard
        )
    # Silence from a link already believed dead is no news; heard again and again, it would
    # push the belief ever further out.
    is_news = is_first | (samples > 0) | (seen.successes > 0)
    is_news |= seen.trials * ndtr(margin_db / twin.calibration.fading.predict()) > _NEWSWORTHY
    margin_db, variance_db2 = links.update_margins(
        margin_db, variance_db2, seen, calibration.fading.predict()
    )
    for row in np.flatnonzero(is_news & (samples + seen.trials > 0)):
        member = members[row]
        member.loss_db = float(budget_db[row] - margin_db[row])
        member.loss_variance_db2, member.shifts = float(variance_db2[row]), shifts[row]

    # The receiver's floor would hide some of the spread, and a shift would add to it.
    clear_db = seen.floor_db + 1.5 * calibration.fading.predict()
    if not reopen and (usable := margin_db > clear_db).any():
        squares_db2, pairs = measured["spread_sum_db2"], measured["level_pairs"]
        calibration.fading.learn(squares_db2[usable], pairs[usable], margin_db[usable])


def _readings(twin: Twin, measured: Measured, rates: Rates) -> tuple[Floats, Floats, Bools]:
    """Shares of time at each current, mean current, and whether the shares were measured."""
    state_s = np.column_stack([measured[f"{state}_s"] for state in STATES])
    total_s = state_s.sum(axis=1, keepdims=True)
    shares = np.where(total_s > 0, state_s / np.maximum(total_s, 1e-9), rates.state_shares)
    hardware = twin.scenario.hardware
    voltage_v = [member.summary.profile.voltage_v or hardware.voltage_v for member in twin.members]
    current_ma = 1e3 * measured.per("energy_j", "metered_s") / voltage_v
    exposure = hardware.exposure_s(shares, np.asarray(twin.settings["tx_power_dbm"]))
    return (
        exposure,
        np.where((current_ma > 1e-6) & (current_ma < 1e5), current_ma, np.nan),
        total_s[:, 0] > 0,
    )


def current_errors(twin: Twin, measured: Measured, rates: Rates) -> Floats:
    shares, current_ma, is_timed = _readings(twin, measured, rates)
    noise = np.where(is_timed, 0.05, 0.05 + np.maximum(measured["sent"], 1) ** -0.5)
    return np.log(current_ma / ((shares * twin.network.currents_ma).sum(axis=1) + 1e-9)) / noise


def learn_currents(twin: Twin, measured: Measured, rates: Rates) -> None:
    shares, current_ma, is_timed = _readings(twin, measured, rates)
    rows = np.flatnonzero(~np.isnan(current_ma))
    if not len(rows):
        return
    members, unknown = [twin.members[row] for row in rows], [np.nan] * (len(CURRENTS) + 1)
    earlier = np.array([member.last_reading or unknown for member in members])
    earlier[~is_timed[rows]] = np.nan
    readings = Readings(shares[rows], current_ma[rows], earlier[:, :-1], earlier[:, -1])
    currents, hardware = twin.calibration.currents, twin.scenario.hardware
    believed = currents.learn(hardware, readings)
    ratios = readings.current_ma / (readings.shares @ currents.predict(hardware).mean_ma + 1e-9)
    for member, ratio, counts in zip(
        members, np.clip(ratios, 0.5, 2.0).tolist(), believed, strict=True
    ):
        member.current_ratio += counts * _DEVIATION_GAIN * (ratio - member.current_ratio)
    believed &= is_timed[rows]
    latest = np.column_stack([shares[rows], current_ma[rows]]).tolist()
    for member, reading, keeps in zip(members, latest, believed, strict=True):
        member.last_reading = reading if keeps else None


def _on_strong_links(twin: Twin, measured: Measured, network: Network) -> Measured:
    """Where the signal is ample, a loss can only be a collision or interference."""
    margin_db = _budget_db(twin)[1] - network.loss_db.min(axis=1)
    strong = Measured(twin.members, margin_db > _STRONG * network.fading_db)
    return strong if strong.total.sent >= _LEAST_STRONG_SHARE * measured.total.sent else measured


def _linearise(measured: Measured, runs: list[Rates]) -> dict[str, tuple[float, Floats]]:
    """Each KPI under the first run, warped, and its slope toward each of the others."""
    rows = [measured.expected(rates) for rates in runs]
    warped = {
        kpi: np.array([warp(kpi, row[kpi] or 0.0) for row in rows])
        for kpi in rows[0]
        if all(row[kpi] is not None for row in rows)
    }
    return {kpi: (values[0], (values[1:] - values[0]) / _NUDGE) for kpi, values in warped.items()}


def learn_interference(twin: Twin, measured: Measured, sampler: Sampler, network: Network) -> Kpis:
    """Returns what the physics, with everything learned, makes of this window."""
    now, calibration = network.interference, twin.calibration
    trials = now, replace(now, busy=now.busy + _NUDGE), replace(now, loss=now.loss + _NUDGE)
    runs = [sampler.rates(twin.settings, replace(network, interference=each)) for each in trials]
    strong = _on_strong_links(twin, measured, network)
    observed, rows = observed_kpis(strong.total), []
    for kpi, (expected, slopes) in _linearise(strong, runs).items():
        if kpi in _MODEL_ERROR and (seen := observed[kpi]) is not None:
            surprise = warp(kpi, seen) - expected
            if kpi != "latency_ms" or abs(surprise) < _LATENCY_GATE:
                noise = np.hypot(_MODEL_ERROR[kpi], calibration.noise(kpi, strong.total))
                rows.append((surprise, slopes, noise))
    moved: Floats = np.zeros(2)
    if rows:
        columns = map(np.array, zip(*rows, strict=True))
        moved = calibration.interference.learn(twin.scenario.radio.priors, *columns)
    return {
        kpi: unwarp(kpi, expected + float(slopes @ moved))
        for kpi, (expected, slopes) in _linearise(measured, runs).items()
    }


def learn_path_loss(twin: Twin) -> None:
    """From the links of devices that say where they are, a model for places where none is yet."""
    rows = [
        row
        for row, member in enumerate(twin.members)
        if member.loss_db is not None and member.summary.profile.position_m
    ]
    if len(rows) < _SURVEYED_LINKS[0]:
        return
    from twinloop_sim.calibrate.propagation.fit import QUICK_LEARNERS, fit_loss_model, gather

    rows, network = rows[:: -(-len(rows) // _SURVEYED_LINKS[1])], twin.network
    ends_m = network.gateways_m[network.best_gateway[rows]]
    loss_db = np.array([twin.members[row].loss_db for row in rows])
    model, _ = fit_loss_model(
        gather(np.hstack([network.devices_m[rows], ends_m]), loss_db), QUICK_LEARNERS
    )
    twin.calibration.path_loss = structs.replace(model, fading_db=[])
