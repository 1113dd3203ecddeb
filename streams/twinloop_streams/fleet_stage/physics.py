"""Feeds one window to the learners of links, currents and interference."""

import math
from dataclasses import dataclass, replace

import numpy as np
from msgspec import structs
from scipy.special import ndtr

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.kernel import RX, SLEEP
from twinloop_sim.engine.network import Network
from twinloop_sim.kpis import Kpis, unwarp, warp
from twinloop_sim.radio.hardware import CURRENTS, STATES
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.learners import links
from twinloop_streams.learners.currents import Readings
from twinloop_streams.twin.calibration import Member, observed_kpis
from twinloop_streams.twin.sampler import Rates, Sampler
from twinloop_streams.twin.twin import Twin

# Links.
_REOPENED_DB2 = 5.0**2  # added to a link's variance when its level shifts, so that it can follow
_SHIFT_LAG_WINDOWS = 10  # after a fleet's drift, a device's shift is taken for the same event
_LEAST_EXPECTED_ARRIVALS = 0.2  # with fewer, a silent window says nothing about a link
_LEAST_FADING_DB = 0.3  # keeps the chance of being strong enough from becoming a step
_SURVIVAL_PRIOR_PACKETS = 50  # the fleet's mean survival counts as this many of a device's own
_CLEAR_OF_FLOOR = 1.5  # deviations of fading; 93% of such a link's levels are above the floor

# Currents.
_CURRENT_ERROR = 0.05  # how far a device's current may be off without a drift, as a share
_LEAST_CURRENT_MA = 1e-6  # no radio draws less than a nanoampere,
_MOST_CURRENT_MA = 1e5  # or more than 100 amperes
_CURRENT_RATIO_GAIN = 0.1  # a device's own ratio has a memory of about 10 windows
_CURRENT_RATIO_RANGE = (0.5, 2.0)  # bounds how far one wild window can move that ratio

# Interference.
_STRONG_MARGIN = 2.5  # deviations of fading; such a link loses 0.6% of its frames to weak signal
_LEAST_STRONG_SHARE = 0.2  # of the packets; with fewer on strong links, all links are used
_SLOPE_STEP = 0.05  # of a chance; a smaller step would be lost in the simulation's noise
# How far each measure may be off for reasons other than interference, on the warped scale.
_MODEL_ERROR = {"delivery_pct": 0.01, "transmissions_per_packet": 0.01, "latency_ms": 0.1}
_LATENCY_GATE = 0.4  # a latency further off than this has another cause, such as a backhaul

# Path loss.
_LEAST_SURVEYED_LINKS = 12  # the fewest that a path-loss model needs
_MOST_SURVEYED_LINKS = 200  # more would fit it better, and hold up the window for longer


@dataclass(frozen=True)
class _LinkBudget:
    """A value for each device."""

    weakest_dbm: Floats  # the weakest level that can be received
    largest_loss_db: Floats  # the loss at which its signal falls to that

    def margin_db(self, network: Network) -> Floats:
        """How much more loss each device could bear, on the way to its best gateway."""
        return self.largest_loss_db - network.loss_db.min(axis=1)


def _link_budget(twin: Twin) -> _LinkBudget:
    weakest_dbm = twin.network.sensitivity_dbm(twin.settings)
    return _LinkBudget(weakest_dbm, twin.settings["tx_power_dbm"] - weakest_dbm)


def level_errors(twin: Twin, measured: Measured) -> Floats:
    """How far each device's mean level is from the predicted one, in standard deviations."""
    fading_db = twin.calibration.fading.predict()
    budget = _link_budget(twin)
    margin_db = budget.margin_db(twin.network)
    expected_dbm = budget.weakest_dbm + links.expected_level_db(margin_db, fading_db)
    expected_dbm = np.maximum(expected_dbm, twin.scenario.hardware.rssi_floor_dbm)
    level_dbm, samples = measured.levels(twin.scenario)
    return (level_dbm - expected_dbm) / np.sqrt(1 + fading_db**2 / np.maximum(samples, 1))


def learn_links(twin: Twin, measured: Measured, rates: Rates, *, reopen: bool) -> None:
    """Update each member's path loss, and the fleet's fading, from levels and delivery.

    :param rates: the simulation of this window
    :param reopen: whether the fleet's levels have drifted, so that every link starts afresh
    """
    fading_db = twin.calibration.fading.predict()
    budget = _link_budget(twin)
    seen = _link_evidence(twin, measured, rates, budget)
    starts_afresh = reopen | _has_no_loss_yet(twin)
    margin_db, variance_db2 = _prior_margins(twin, budget, seen, starts_afresh)
    is_informative = _is_informative(seen, margin_db, fading_db, starts_afresh)
    margin_db, variance_db2 = links.update_margins(margin_db, variance_db2, seen, fading_db)
    _store_losses(twin, budget.largest_loss_db - margin_db, variance_db2, is_informative)
    if not reopen:  # a shift would add to the spread of the levels
        _learn_fading(twin.calibration.fading, measured, seen, margin_db)


def _link_evidence(
    twin: Twin, measured: Measured, rates: Rates, budget: _LinkBudget
) -> links.LinkEvidence:
    """Each device's levels and trials. A trial is a transmission, or failing that a packet."""
    scenario = twin.scenario
    counts_attempts = measured["packets_with_known_tries"] > 0
    packets = measured["packets_with_known_fate"]
    trials = np.where(counts_attempts, measured["transmissions"], packets)
    attempts_allowed = scenario.radio.attempts_allowed(scenario, twin.settings)
    attempts = np.where(counts_attempts, 1.0, attempts_allowed)
    success_per_attempt = np.where(
        counts_attempts,
        np.minimum(rates.delivery / np.maximum(rates.transmissions, 1e-9), 1.0),
        1 - (1 - rates.delivery) ** (1 / attempts),
    )
    level_dbm, samples = measured.levels(scenario)
    return links.LinkEvidence(
        level_db=level_dbm - budget.weakest_dbm,
        levels=samples,
        floor_db=scenario.hardware.rssi_floor_dbm - budget.weakest_dbm,
        trials=np.where(packets > 0, trials, 0.0),
        successes=measured["delivered"],
        attempts=attempts,
        survival=_survival(twin.network, budget, rates.sent, success_per_attempt),
    )


def _survival(
    network: Network, budget: _LinkBudget, sent: Floats, success_per_attempt: Floats
) -> Floats:
    """The chance that an attempt which is strong enough gets through, in the simulation.

    What the simulation lost beyond weak signal is the share of collisions and interference.
    """
    fading_db = np.maximum(network.fading_db, _LEAST_FADING_DB)
    strong_enough = sent * ndtr(budget.margin_db(network) / fading_db)
    fleet_survival = (success_per_attempt @ sent + 1) / (strong_enough.sum() + 1)
    survived = success_per_attempt * sent + _SURVIVAL_PRIOR_PACKETS * fleet_survival
    return np.clip(survived / (strong_enough + _SURVIVAL_PRIOR_PACKETS), 0.0, 1.0)


def _has_no_loss_yet(twin: Twin) -> Bools:
    return np.isnan(np.array([member.loss_db for member in twin.members], dtype=float))


def _prior_margins(
    twin: Twin, budget: _LinkBudget, seen: links.LinkEvidence, starts_afresh: Bools
) -> tuple[Floats, Floats]:
    """The mean and the variance of each link's margin, before this window is learned."""
    calibration = twin.calibration
    variance_db2 = np.array([member.loss_variance_db2 for member in twin.members])
    # A device notices a shift a few reports after the fleet does, which has then allowed for it.
    if calibration.version >= calibration.drifted_at + _SHIFT_LAG_WINDOWS:
        has_shifted = np.array([member.summary.shifts > member.shifts for member in twin.members])
        variance_db2[has_shifted] += _REOPENED_DB2
    variance_db2[starts_afresh] = links.PRIOR_VARIANCE_DB2

    # A link that starts afresh is led by its level, or, without one, by how the others have moved.
    guess_db = budget.margin_db(twin.network)
    margin_db = np.where(starts_afresh & (seen.levels > 0), seen.level_db, guess_db)
    unheard = starts_afresh & (seen.levels == 0)
    if unheard.any():
        unheard_db, unheard_variance_db2 = links.like_the_others(margin_db, guess_db, unheard)
        margin_db[unheard] = unheard_db
        variance_db2[unheard] = unheard_variance_db2
    return margin_db, variance_db2


def _is_informative(
    seen: links.LinkEvidence, margin_db: Floats, fading_db: float, starts_afresh: Bools
) -> Bools:
    """Which links this window says something about.

    Silence from a link that is already believed dead does not count. Learned again and again, it
    would push the belief ever further out.
    """
    has_evidence = seen.levels + seen.trials > 0
    was_heard = (seen.levels > 0) | (seen.successes > 0)
    was_expected = seen.trials * ndtr(margin_db / fading_db) > _LEAST_EXPECTED_ARRIVALS
    return has_evidence & (starts_afresh | was_heard | was_expected)


def _store_losses(twin: Twin, loss_db: Floats, variance_db2: Floats, chosen: Bools) -> None:
    for row in np.flatnonzero(chosen):
        member = twin.members[row]
        member.loss_db = float(loss_db[row])
        member.loss_variance_db2 = float(variance_db2[row])
        member.shifts = member.summary.shifts


def _learn_fading(
    fading: links.Fading, measured: Measured, seen: links.LinkEvidence, margin_db: Floats
) -> None:
    """Learn from the links well above the receiver's floor, which would hide some of the spread."""
    usable = margin_db > seen.floor_db + _CLEAR_OF_FLOOR * fading.predict()
    if usable.any():
        squares_db2 = measured["spread_sum_db2"][usable]
        pairs = measured["level_pairs"][usable]
        fading.learn(squares_db2, pairs, margin_db[usable])


@dataclass(frozen=True)
class _Consumption:
    """A row for each device."""

    shares: Floats  # of its time, at each of ``CURRENTS``
    current_ma: Floats  # its mean current, or NaN without a plausible one
    is_timed: Bools  # whether the shares were measured, and not simulated


def _shares_as_counted(twin: Twin, measured: Measured, rates: Rates) -> Floats:
    """The simulated shares of time in each state, scaled to the frames that each device sent.

    The simulation's own luck would otherwise hide what a frame costs, the more so the fewer
    packets it has for each device.
    """
    if twin.network.mesh:  # a relay's counts need not hold what it forwards
        return rates.state_shares
    has_tries = measured["packets_with_known_tries"] > 0
    seen = np.where(has_tries, measured["transmissions"], measured["sent"])
    simulated = rates.sent * np.where(has_tries, rates.transmissions, 1.0)
    is_known = (seen > 0) & (simulated > 0) & (measured["seconds"] > 0)
    scale = np.where(is_known, seen * rates.seconds, 1.0)
    scale /= np.where(is_known, simulated * measured["seconds"], 1.0)
    resting = RX if twin.network.listens_when_idle else SLEEP
    shares = rates.state_shares * scale[:, None]
    shares[:, resting] = 0.0
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1.0)
    shares[:, resting] = 1 - shares.sum(axis=1)
    return shares


def _consumption(twin: Twin, measured: Measured, rates: Rates) -> _Consumption:
    hardware = twin.scenario.hardware
    state_s = np.column_stack([measured[f"{state}_s"] for state in STATES])
    total_s = state_s.sum(axis=1, keepdims=True)
    untimed_shares = _shares_as_counted(twin, measured, rates)
    state_shares = np.where(total_s > 0, state_s / np.maximum(total_s, 1e-9), untimed_shares)
    voltage_v = [member.summary.profile.voltage_v or hardware.voltage_v for member in twin.members]
    current_ma = 1e3 * measured.per("energy_j", "metered_s") / voltage_v
    is_plausible = (current_ma > _LEAST_CURRENT_MA) & (current_ma < _MOST_CURRENT_MA)
    return _Consumption(
        shares=hardware.exposure_s(state_shares, np.asarray(twin.settings["tx_power_dbm"])),
        current_ma=np.where(is_plausible, current_ma, np.nan),
        is_timed=total_s[:, 0] > 0,
    )


def current_errors(twin: Twin, measured: Measured, rates: Rates) -> Floats:
    """How far each device's mean current is from the predicted one, in standard deviations."""
    consumption = _consumption(twin, measured, rates)
    predicted_ma = (consumption.shares * twin.network.currents_ma).sum(axis=1)
    # Simulated shares do not know how many packets the window happened to have.
    traffic_noise = np.maximum(measured["sent"], 1) ** -0.5
    noise = np.where(consumption.is_timed, _CURRENT_ERROR, _CURRENT_ERROR + traffic_noise)
    return np.log(consumption.current_ma / (predicted_ma + 1e-9)) / noise


def learn_currents(twin: Twin, measured: Measured, rates: Rates) -> None:
    """Update the fleet's current in each state, and how far each member departs from them."""
    consumption = _consumption(twin, measured, rates)
    rows = np.flatnonzero(~np.isnan(consumption.current_ma))
    if not len(rows):
        return
    members = [twin.members[row] for row in rows]
    is_timed = consumption.is_timed[rows]
    earlier = _earlier_readings(members, is_timed)
    readings = Readings(
        shares=consumption.shares[rows],
        current_ma=consumption.current_ma[rows],
        earlier_shares=earlier[:, :-1],
        earlier_current_ma=earlier[:, -1],
    )
    believed = twin.calibration.currents.learn(twin.scenario.hardware, readings)
    _learn_current_ratios(twin, members, readings, believed)
    _store_readings(members, readings, believed & is_timed)


def _earlier_readings(members: list[Member], is_timed: Bools) -> Floats:
    """Each member's last reading, or a row of NaN if this window cannot be compared with one."""
    unknown = [np.nan] * (len(CURRENTS) + 1)
    earlier = np.array([member.last_reading or unknown for member in members])
    earlier[~is_timed] = np.nan
    return earlier


def _learn_current_ratios(
    twin: Twin, members: list[Member], readings: Readings, believed: Bools
) -> None:
    """Update what each member draws, over what the pooled currents say."""
    pooled_ma = readings.shares @ twin.calibration.currents.predict(twin.scenario.hardware).mean_ma
    ratios = np.clip(readings.current_ma / (pooled_ma + 1e-9), *_CURRENT_RATIO_RANGE)
    gains = np.where(believed, _CURRENT_RATIO_GAIN, 0.0)
    for member, ratio, gain in zip(members, ratios.tolist(), gains, strict=True):
        member.current_ratio += gain * (ratio - member.current_ratio)


def _store_readings(members: list[Member], readings: Readings, usable: Bools) -> None:
    latest = np.column_stack([readings.shares, readings.current_ma]).tolist()
    for member, reading, is_usable in zip(members, latest, usable, strict=True):
        member.last_reading = reading if is_usable else None


def learn_interference(twin: Twin, measured: Measured, sampler: Sampler, network: Network) -> Kpis:
    """Update the interference. Returns the window's KPIs as the physics then explains them.

    :param network: with the links and currents that were learned from this window
    """
    runs = _runs_for_slopes(twin, sampler, network)
    moved = _update_interference(twin, _on_strong_links(twin, measured, network), runs)
    return {
        kpi: unwarp(kpi, expected + float(slopes @ moved))
        for kpi, (expected, slopes) in _linearise(measured, runs).items()
    }


def _runs_for_slopes(twin: Twin, sampler: Sampler, network: Network) -> list[Rates]:
    """Simulate the present interference, and then a step more of each of its two chances."""
    present = network.interference
    busier = replace(present, busy=present.busy + _SLOPE_STEP)
    lossier = replace(present, loss=present.loss + _SLOPE_STEP)
    return [
        sampler.rates(twin.settings, replace(network, interference=interference))
        for interference in (present, busier, lossier)
    ]


def _on_strong_links(twin: Twin, measured: Measured, network: Network) -> Measured:
    """The measurements of the links with ample signal, or of all if those carry too little.

    On a strong link, a loss can only be a collision or interference.
    """
    margin_db = _link_budget(twin).margin_db(network)
    strong = Measured(twin.members, margin_db > _STRONG_MARGIN * network.fading_db)
    return strong if strong.total.sent >= _LEAST_STRONG_SHARE * measured.total.sent else measured


def _linearise(measured: Measured, runs: list[Rates]) -> dict[str, tuple[float, Floats]]:
    """Each KPI under the first run, warped, and its slope toward each of the others."""
    expected = [measured.expected(rates) for rates in runs]
    linear = {}
    for kpi in expected[0]:
        if all(kpis[kpi] is not None for kpis in expected):
            warped = np.array([warp(kpi, kpis[kpi] or 0.0) for kpis in expected])
            linear[kpi] = warped[0], (warped[1:] - warped[0]) / _SLOPE_STEP
    return linear


def _update_interference(twin: Twin, measured: Measured, runs: list[Rates]) -> Floats:
    """Give the filter the KPIs that bear on interference. Returns how far its chances moved."""
    calibration = twin.calibration
    observed = observed_kpis(measured.total)
    surprises = []
    slope_rows = []
    noises = []
    for kpi, (expected, slopes) in _linearise(measured, runs).items():
        value = observed[kpi]
        if kpi not in _MODEL_ERROR or value is None:
            continue
        surprise = warp(kpi, value) - expected
        if kpi != "latency_ms" or abs(surprise) < _LATENCY_GATE:
            surprises.append(surprise)
            slope_rows.append(slopes)
            noises.append(np.hypot(_MODEL_ERROR[kpi], calibration.noise(kpi, measured.total)))
    if not surprises:
        return np.zeros(2)
    return calibration.interference.learn(
        twin.scenario.radio.priors, np.array(surprises), np.array(slope_rows), np.array(noises)
    )


def learn_path_loss(twin: Twin) -> None:
    """Fit a path-loss model to the links of the devices that report their position.

    It predicts the loss at places where there is no device yet.
    """
    rows = [
        row
        for row, member in enumerate(twin.members)
        if member.loss_db is not None and member.summary.profile.position_m
    ]
    if len(rows) < _LEAST_SURVEYED_LINKS:
        return
    from twinloop_sim.calibrate.propagation.fit import QUICK_LEARNERS, fit_loss_model, gather

    stride = math.ceil(len(rows) / _MOST_SURVEYED_LINKS)
    rows = rows[::stride]
    network = twin.network
    gateways_m = network.gateways_m[network.best_gateway[rows]]
    ends_m = np.hstack([network.devices_m[rows], gateways_m])
    loss_db = np.array([twin.members[row].loss_db for row in rows])
    model, _ = fit_loss_model(gather(ends_m, loss_db), QUICK_LEARNERS)
    twin.calibration.path_loss = structs.replace(model, fading_db=[])
