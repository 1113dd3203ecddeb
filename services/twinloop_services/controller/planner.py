"""One decision: search the calibrated twin, then test the winner on random numbers it never saw."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from twinloop_services.controller.candidates import (
    HEADROOM,
    Candidates,
    criteria_for,
    fingerprint,
    goals_of,
    with_margin,
)
from twinloop_services.controller.link_steps import LinkSteps
from twinloop_services.controller.records import Control, Fingerprint
from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import on_threads, summarise
from twinloop_sim.engine.network import Settings
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_sim.radio.parameters import Config
from twinloop_sim.search.base import Progress
from twinloop_sim.search.online import Online
from twinloop_sim.search.topsis import Criteria, Scale
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import estimate_from

NOTHING_BETTER = "nothing_better"

# The sample for each candidate of the search. It is small, since it is paid for many times.
_SEARCH_PACKETS = 32_000
_SEARCH_RUNS = 8
# The sample for the finalists and the winner. It is larger, so that a small gain stands out.
_CHECK_PACKETS = 128_000
_CHECK_RUNS = 16
# How many candidates get a second look. More would miss the best less often, but take longer.
_FINALISTS = 10
# How many candidates are simulated between fits of the surrogate. A larger batch uses more cores,
# but each choice in it is less informed.
_BATCH = 4
# The least progress that is worth a change, toward goals that stay out of reach, as a share of
# their bounds.
_LEAST_PROGRESS = 0.01
# A goal is at risk when it is met by less than this share of the margin that a new configuration
# needs. It is below 1 so that noise does not put a fresh configuration at risk at once.
_AT_RISK_SHARE = 0.5


@dataclass(frozen=True)
class Plan:
    """What a search found."""

    code: str
    finding: str
    before: Kpis = field(default_factory=dict)
    predicted: Kpis = field(default_factory=dict)
    targets: dict[str, Config] = field(default_factory=dict)  # empty: hold
    leaders: list[Config] = field(default_factory=list)  # where the next search should start
    figures: str = ""  # today's KPIs in words, for a plan to hold

    @property
    def reason(self) -> str:
        """The finding, followed by the figures if there are any."""
        return f"{self.finding} ({self.figures})" if self.figures else self.finding


@dataclass(frozen=True)
class _Shortlist:
    """The candidates that a search put forward."""

    best_first: list[Settings]
    scale: Scale  # on which they were ranked
    leaders: list[Config]  # where the next search should start


@dataclass(frozen=True)
class _Comparison:
    """The winner against today's settings."""

    before: Kpis
    predicted: Kpis
    missed: list[str]  # the goals that are missed or at risk today
    still_missed: list[str]  # the goals that the winner misses
    gain: float  # toward the missed goals if there are any, else in score
    noise: float  # two standard errors of the gain


class _Evaluator:
    """Simulates candidates on one set of random numbers, so that they compare fairly."""

    def __init__(self, candidates: Candidates, seed: int, packets: int, runs: int) -> None:
        self._candidates = candidates
        self._twin = candidates.twin
        self._sampler = Sampler.of_size(self._twin.network, seed, packets, runs)

    def _kpis(self, settings: Settings) -> Kpis:
        kpis = estimate_from(self._twin, list(self._sampler.outcomes(settings))).kpis
        return kpis | {HEADROOM.kpi: self._candidates.headroom_db(settings)}

    def evaluate(self, choices: Sequence[Settings]) -> list[Kpis]:
        """The KPIs and the headroom of each choice, as the fleet would really run it."""
        return on_threads(self._kpis, [self._candidates.realised(choice) for choice in choices])

    def run_by_run(self, settings: Settings) -> list[Kpis]:
        """The KPIs of each run on its own, for a paired comparison."""
        twin = self._twin
        situation = twin.situation(twin.network, settings)
        outcomes = self._sampler.outcomes(settings)
        return [twin.correct(outcome.kpis(), situation).kpis for outcome in outcomes]


def forecast(twin: Twin, settings: Settings) -> Kpis:
    """Predict the fleet's KPIs with these settings, always on the same random numbers."""
    sampler = Sampler.of_size(twin.network, 0, _CHECK_PACKETS)
    return estimate_from(twin, list(sampler.outcomes(settings))).kpis


def plan(
    candidates: Candidates,
    control: Control,
    *,
    seed: int,
    harmful: Collection[Fingerprint] = (),
    leaders: Sequence[Config] = (),
    progress: Progress | None = None,
) -> Plan:
    """Find the best change for a fleet, or conclude that none is clearly better than today.

    Each of the three stages has random numbers of its own, since the best of many noisy results is
    partly lucky.

    :param harmful: changes that were rolled back, and must not be advised again
    :param leaders: the best configurations of the last search, which this one starts with
    """
    if not candidates.values:
        return Plan(
            "nothing_settable", "this fleet's connector can set nothing that may be advised"
        )
    shortlist = _shortlist(candidates, control, 3 * seed, leaders, progress)
    winner = _pick_winner(candidates, shortlist, harmful, 3 * seed + 1)
    comparison = _compare_with_today(candidates, winner, shortlist.scale, 3 * seed + 2)

    targets = candidates.targets(winner)
    if not targets or comparison.gain <= max(comparison.noise, _least_gain(comparison, control)):
        return _plan_to_hold(comparison, shortlist.leaders)
    return _plan_to_change(comparison, targets, shortlist.leaders)


def _shortlist(
    candidates: Candidates,
    control: Control,
    seed: int,
    leaders: Sequence[Config],
    progress: Progress | None,
) -> _Shortlist:
    """Search for settings that all devices share, and rank the best with per-device ones."""
    twin = candidates.twin
    criteria = criteria_for(twin.scenario)
    evaluator = _Evaluator(candidates, seed, _SEARCH_PACKETS, _SEARCH_RUNS)
    is_link_by_link = candidates.values.keys() <= LinkSteps.PARAMETERS
    if candidates.steps and twin.is_heard_by_frame and control.per_device and is_link_by_link:
        # One setting for all cannot beat each link's own best, so there is nothing to search for.
        choices = list(candidates.steps.from_frugal_to_safe())
        values = criteria.table(evaluator.evaluate(choices))
        scale = Scale.over(values, criteria)
        return _Shortlist(_best_first(choices, values, scale), scale, leaders=[])

    search = Online(
        candidates.space(),
        criteria,
        seed=seed,
        surrogate=control.surrogate,
        start_with=[candidates.usual_config(), *leaders],
    )
    found = search.run(evaluator.evaluate, control.budget, batch=_BATCH, progress=progress)
    off_the_front = [ranked for ranked in found.best if ranked not in found.pareto_front]
    promising = off_the_front + found.pareto_front
    choices = [ranked.config for ranked in promising]
    kpis = [ranked.kpis for ranked in promising]
    if control.per_device:
        tailored = _per_device_choices(candidates)
        choices += tailored
        kpis += evaluator.evaluate(tailored)
    values = criteria.table(kpis)
    scale = search.scale().including(values)
    new_leaders = [ranked.config for ranked in found.best]
    return _Shortlist(_best_first(choices, values, scale), scale, new_leaders)


def _per_device_choices(candidates: Candidates) -> list[Settings]:
    twin = candidates.twin
    radio = twin.scenario.radio
    choices = list(radio.settings_by_link(twin.network, twin.settings, candidates.values))
    if candidates.steps:
        choices += candidates.steps.from_frugal_to_safe()
    return choices


def _best_first(choices: list[Settings], values: Floats, scale: Scale) -> list[Settings]:
    return [choices[place] for place in np.argsort(-scale.merit(values), kind="stable")]


def _pick_winner(
    candidates: Candidates, shortlist: _Shortlist, harmful: Collection[Fingerprint], seed: int
) -> Settings:
    """Simulate the best of the safe candidates again, and return the one that does best."""
    safe = [
        settings
        for settings in map(candidates.realised, shortlist.best_first)
        if fingerprint(candidates.targets(settings)) not in harmful
        and HEADROOM.is_met(candidates.headroom_db(settings))
    ]
    finalists = safe[:_FINALISTS] or [candidates.twin.settings]
    kpis = _Evaluator(candidates, seed, _CHECK_PACKETS, _CHECK_RUNS).evaluate(finalists)
    merits = shortlist.scale.merit(shortlist.scale.criteria.table(kpis))
    return finalists[int(merits.argmax())]


def _compare_with_today(
    candidates: Candidates, winner: Settings, scale: Scale, seed: int
) -> _Comparison:
    evaluator = _Evaluator(candidates, seed, _CHECK_PACKETS, _CHECK_RUNS)
    today_runs = evaluator.run_by_run(candidates.twin.settings)
    winner_runs = evaluator.run_by_run(winner)
    before = summarise(today_runs).kpis
    predicted = summarise(winner_runs).kpis

    goals = goals_of(candidates.twin.scenario)
    tightened_goals = tuple(with_margin(goal, _AT_RISK_SHARE) for goal in goals)
    missed = [
        str(goal)
        for goal, tightened in zip(goals, tightened_goals, strict=True)
        if not tightened.is_met(before.get(goal.kpi))
    ]
    still_missed = [str(goal) for goal in goals if not goal.is_met(predicted.get(goal.kpi))]

    if missed:
        criteria = Criteria(scale.criteria.weights, tightened_goals)
        shortfall_today = criteria.shortfall(criteria.table(today_runs))
        shortfall_of_winner = criteria.shortfall(criteria.table(winner_runs))
        gains = shortfall_today - shortfall_of_winner
    else:
        score_of_winner = scale.closeness(scale.criteria.table(winner_runs))
        score_today = scale.closeness(scale.criteria.table(today_runs))
        gains = score_of_winner - score_today
    noise = float(2 * gains.std(ddof=1) / len(gains) ** 0.5)
    return _Comparison(before, predicted, missed, still_missed, float(gains.mean()), noise)


def _least_gain(comparison: _Comparison, control: Control) -> float:
    """The gain that is worth a change. No score is worth missing a goal that is met today."""
    if comparison.missed:
        return _LEAST_PROGRESS if comparison.still_missed else 0.0
    return np.inf if comparison.still_missed else control.min_gain


def _plan_to_hold(comparison: _Comparison, leaders: list[Config]) -> Plan:
    missed = ", ".join(comparison.missed)
    aim = f"comes clearly nearer to {missed}" if missed else "is clearly better"
    return Plan(
        NOTHING_BETTER,
        f"no configuration {aim} than today's",
        before=comparison.before,
        predicted=comparison.before,
        leaders=leaders,
        figures=format_kpis(comparison.before),
    )


def _plan_to_change(
    comparison: _Comparison, targets: dict[str, Config], leaders: list[Config]
) -> Plan:
    if comparison.still_missed:
        code = "nearer_to_goals"
        verdict = f"comes nearest to {', '.join(comparison.still_missed)}, which nothing meets"
    elif comparison.missed:
        code = "meets_goals"
        verdict = f"meets {', '.join(comparison.missed)}"
    else:
        code = "better_score"
        verdict = f"raises the score by {comparison.gain:.3f} (noise {comparison.noise:.3f})"
    finding = f"the change {verdict}: {format_kpis(comparison.before, comparison.predicted)}"
    return Plan(code, finding, comparison.before, comparison.predicted, targets, leaders)
