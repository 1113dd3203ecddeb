"""Fits a site's rival explanations to the evidence, by simulating each of them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.engine.kernel import DELIVERED
from twinloop_sim.engine.network import Network, Rival, Settings, per_device
from twinloop_sim.engine.outcome import Outcome
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.fleet_stage.panel import Panel, window_sums
from twinloop_streams.learners.explanations import statistics
from twinloop_streams.learners.explanations.ensemble import Comparison, slopes_of
from twinloop_streams.learners.explanations.experiments import Experiment, column
from twinloop_streams.learners.explanations.site import Lesson, Site
from twinloop_streams.learners.explanations.sites import Unknowns, at_moment
from twinloop_streams.learners.explanations.statistics import STATISTICS, Observation
from twinloop_streams.learners.explanations.suspects import find_suspects
from twinloop_streams.twin.rivals import all_rivals, clues_of, with_load_swing
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin

MEMORY_S = 3 * 86_400  # evidence counts for less by a factor of e in this time: a few daily cycles
_PACKETS = 5_000  # for each member and experiment, whose delivery is then known to about a point
# A step takes some 50 ms for each experiment. A change of the evidence's kind is owed this many.
_STEPS_AFTER_A_START, _STEPS_AFTER_A_CHANGE = 14, 4
_MOST_STEPS_IN_A_WINDOW = 2
_STEP_EVERY = 5  # windows, while none is owed
_LONG_EXPERIMENT = 40  # windows, after which the latest ones tell more of today than all do
_SLOPE_GAIN = 0.4
_LEAST_HALF = 6  # devices; a smaller group is not split by the strength of its links
_SWING_TOLERANCE = 0.015  # warped
_UNEXPLAINED_SCORE = 3.0  # standard deviations, each of which holds the simulator's own error


@dataclass(frozen=True)
class _Trial:
    """One experiment, and what each member makes of it."""

    experiment: Experiment
    network: Network
    settings: Settings
    observed: Floats  # a row of SUMS for each device
    simulated: Floats  # the same, for each member
    swings: Floats  # the amplitude of each member's delivery over its cycle


def _swing_of(outcome: Outcome) -> float:
    """How far delivery falls at the top of a run's cycle, and rises at its bottom."""
    wave = np.sin(2e-6 * np.pi * outcome.traffic.uplink.created_us / outcome.network.duration_s)
    has_arrived = outcome.uplink["fate"] == DELIVERED
    if not has_arrived.any():
        return 0.0
    halves = [has_arrived[side].mean() if side.any() else 0.0 for side in (wave < 0, wave >= 0)]
    quiet, busy = np.arcsin(np.sqrt(halves))
    return float(quiet - busy) * np.pi / 4  # the mean of half a sine is 2 / pi of its height


def _as_it_was(rival: Rival, experiment: Experiment, site: Site) -> Rival:
    """A short experiment has seen only one point of the site's cycle."""
    if experiment.load.swing or experiment.delivery.predict():
        return with_load_swing(rival, experiment.load.swing)
    amplitude = site.load.predict()
    phase = (experiment.load.mean - site.load.mean) / amplitude if amplitude else 0.0
    return at_moment(rival, float(np.clip(phase, -1, 1)))


def _simulate(experiment: Experiment, panel: Panel, site: Site, rivals: list[Rival]) -> _Trial:
    names = list(panel.configs)
    observed = experiment.table(names)
    packets, seconds = column(observed, "timed_packets"), column(observed, "timed_s")
    period_s = (seconds + panel.network.period_s) / (packets + 1)
    network = replace(panel.network, period_s=period_s)
    settings = per_device([experiment.configs[experiment.config_of.get(n, 0)] for n in names])

    def run(rival: Rival) -> tuple[Floats, float]:
        alone = replace(network, rivals=(_as_it_was(rival, experiment, site),))
        seed = 1_000 * site.ensemble.steps + rival.site_seed
        (outcome,) = Sampler.of_size(alone, seed, _PACKETS, runs=1).outcomes(settings)
        table = statistics.simulated_table(outcome, panel.least_latency_ms)
        return statistics.weighed_alike(table, observed), _swing_of(outcome)

    # The runs are too short for threads: on two cores they saved no time, and cost 40% more work.
    tables, swings = zip(*map(run, rivals), strict=True)
    return _Trial(experiment, network, settings, observed, np.array(tables), np.array(swings))


def _by_config(experiment: Experiment, names: list[str]) -> Iterator[tuple[int, Bools]]:
    places = np.array([experiment.config_of.get(name, -1) for name in names])
    return ((place, places == place) for place in np.unique(places[places >= 0]).tolist())


def _groups(trial: _Trial, names: list[str], is_suspect: Bools) -> dict[str, Bools]:
    """The devices by configuration, by whether they are suspects, and by their links."""
    groups, loss_db = {}, trial.network.loss_db.min(axis=1)
    for place, has_config in _by_config(trial.experiment, names):
        for kind, devices in (("ordinary", ~is_suspect), ("suspect", is_suspect)):
            devices = devices & has_config
            if devices.sum() >= 2 * _LEAST_HALF:
                is_near = loss_db <= np.median(loss_db[devices])
                groups[f"near {kind} devices at {place}"] = devices & is_near
                groups[f"far {kind} devices at {place}"] = devices & ~is_near
            elif devices.any():
                groups[f"{kind} devices at {place}"] = devices
    return groups


def _members_values(trial: _Trial, seen: Observation) -> Floats:
    sums = trial.simulated[:, seen.devices].sum(axis=1)
    return np.array([STATISTICS[seen.name].of(each) for each in sums])


def _compare(trial: _Trial, groups: dict[str, Bools], values: Floats) -> Comparison | None:
    """Also brings the experiment's slopes up to date."""
    experiment, seen = trial.experiment, list(statistics.observations(trial.observed, groups))
    rows = [(each.key, each.value, each.noise, _members_values(trial, each)) for each in seen]
    if swing := experiment.delivery.predict():
        rows.append(("swing of all", swing, math.hypot(_SWING_TOLERANCE, swing / 5), trial.swings))
    if not rows:
        return None
    keys, observed, noise, columns = map(list, zip(*rows, strict=True))
    simulated = np.column_stack(columns)
    slopes = slopes_of(values, simulated)
    for key, row in zip(keys, slopes, strict=True):
        if len(earlier := experiment.slopes.get(key, [])) == len(row):
            row += (1 - _SLOPE_GAIN) * (earlier - row)
    experiment.slopes = dict(zip(keys, slopes.round(5).tolist(), strict=True))
    return Comparison(keys, np.array(observed), np.array(noise), simulated, slopes)


def _joined(parts: list[Comparison]) -> Comparison:
    return Comparison(
        keys=[f"{key} in {place}" for place, part in enumerate(parts) for key in part.keys],
        observed=np.concatenate([part.observed for part in parts]),
        noise=np.concatenate([part.noise for part in parts]),
        simulated=np.hstack([part.simulated for part in parts]),
        slopes=np.vstack([part.slopes for part in parts]),
    )


def _lessons(twin: Twin, trial: _Trial, names: list[str], weights: Floats) -> Iterator[Lesson]:
    """What the members together get wrong, at each of the experiment's configurations."""
    is_present = trial.experiment is twin.calibration.site.experiments[0]
    is_long = is_present and trial.experiment.windows >= _LONG_EXPERIMENT
    expected = np.average(trial.simulated, axis=0, weights=weights)
    for place, devices in _by_config(trial.experiment, names):
        situation = twin.situation(twin.network, trial.experiment.configs[place]).round(3).tolist()
        seen, ours = trial.observed[devices].sum(axis=0), expected[devices].sum(axis=0)
        if packets := float(column(seen, "packets_with_known_fate")):
            delivery = STATISTICS["delivery_pct"]
            # A few devices say little of the fleet, since where each stands matters.
            of_sample = delivery.tolerance**2 * (0.1 + 4 / devices.sum() - 4 / len(devices))
            noise = math.sqrt(of_sample + delivery.variance / packets)
            yield Lesson(
                "delivery_pct", situation, delivery.of(seen) - delivery.of(ours), noise, is_long
            )
        if packets and column(seen, "energy_j") > 0 and column(ours, "energy_j") > 0:
            residual = math.log(column(seen, "energy_j") / column(ours, "energy_j"))
            yield Lesson(
                "power_mw", situation, residual, math.sqrt(0.005**2 + 0.25 / packets), is_long
            )


def _unexplained(comparison: Comparison, weights: Floats) -> list[str]:
    expected = weights @ comparison.simulated
    is_off = np.abs(comparison.observed - expected) > _UNEXPLAINED_SCORE * comparison.noise
    return sorted({key.split()[0] for key in np.array(comparison.keys)[is_off].tolist()})


def _step(twin: Twin, panel: Panel) -> None:
    site, names = twin.calibration.site, list(panel.configs)
    clues = clues_of(site, panel.network, names)
    rivals, values = all_rivals(site, clues), site.ensemble.predict(len(Unknowns._fields))
    trials = [_simulate(experiment, panel, site, rivals) for experiment in site.experiments]
    parts = [_compare(trial, _groups(trial, names, clues.is_suspect), values) for trial in trials]
    if not any(parts):
        return
    comparison = _joined([part for part in parts if part])
    site.ensemble.learn(comparison)
    weights = site.ensemble.weights()
    site.lessons = [each for trial in trials for each in _lessons(twin, trial, names, weights)]
    site.unexplained = _unexplained(comparison, weights)


def _suspects(site: Site, panel: Panel) -> list[str]:
    """Those of the experiment that shows most. A good configuration may hide them all."""
    names, found = list(panel.configs), list[str]()
    for experiment in site.experiments:
        table = experiment.table(names)
        for place, devices in _by_config(experiment, names):
            margins_db = panel.network.margins_db(experiment.configs[place])
            is_suspect = find_suspects(table * devices[:, None], margins_db)
            found = max(found, np.array(names)[is_suspect].tolist(), key=len)
    return found


def explain_window(twin: Twin, measured: Measured, panel: Panel) -> None:
    """Add one window to the site's evidence, and move its explanations on if that is due."""
    site = twin.calibration.site
    kind_before = _kind_of_evidence(site)
    sums = window_sums(twin, measured, panel)
    window_s = float(np.median(measured["seconds"][panel.rows]))
    has_changed = site.observe(panel.configs, sums, kept=math.exp(-window_s / MEMORY_S))
    suspects = _suspects(site, panel)
    if suspects or len(site.experiments) == 1:
        site.suspects = suspects

    is_first = has_changed and len(site.experiments) == 1
    if is_first or _kind_of_evidence(site) != kind_before:
        site.steps_owed = max(site.steps_owed, _STEPS_AFTER_A_START)
    elif has_changed:
        site.steps_owed = max(site.steps_owed, _STEPS_AFTER_A_CHANGE)
    steps = min(site.steps_owed, _MOST_STEPS_IN_A_WINDOW)
    site.steps_owed -= steps
    for _ in range(steps or twin.calibration.version % _STEP_EVERY == 0):
        _step(twin, panel)


def _kind_of_evidence(site: Site) -> tuple[bool, bool, bool]:
    """When one of these changes, the unknowns come to mean something else."""
    return bool(site.suspects), bool(site.batching.predict()[0]), site.has_slow_losses
