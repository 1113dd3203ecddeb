"""One decision: search the calibrated twin, then test the winner on random numbers it never saw."""

import time
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product

import numpy as np

from twinloop_services.controller.candidates import (
    HEADROOM,
    Candidates,
    criteria_for,
    goals_of,
    with_margin,
)
from twinloop_services.controller.link_steps import LinkSteps
from twinloop_services.controller.polish import polish
from twinloop_services.controller.records import Control, Fingerprint, Step
from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import on_threads, summarise
from twinloop_sim.engine.network import Settings
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_sim.radio.parameters import Config, is_consistent
from twinloop_sim.search.base import Progress
from twinloop_sim.search.online import Online
from twinloop_sim.search.topsis import Criteria, Scale
from twinloop_streams.twin.estimates import estimate_from
from twinloop_streams.twin.sampler import Sampler, runs_for
from twinloop_streams.twin.twin import Twin

NOTHING_BETTER = "nothing_better"

# The sample for each candidate of the search. It is small, since it is paid for many times.
_SEARCH_PACKETS = 32_000
_SEARCH_RUNS = 8
# The sample for the finalists and the winner. It is larger, so that a small gain stands out.
_CHECK_PACKETS = 128_000
_CHECK_RUNS = 24  # one for each rival explanation
# The sample on which the score's scale is set. Only its means matter, so each run is short.
_SCALE_CONFIGS = 200
_SCALE_PACKETS = 2_000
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
# A candidate is in dispute if this share of the explanations think that it gains this much.
_LEAST_SUPPORT = 0.3
_DISPUTED_GAIN = 0.02
# What a decision simulates beside its search and its polish, as so many of the search's candidates.
_FIXED_EVALUATIONS = 200
_LEAST_BUDGET = 10
_PROGRESS_PCT = {
    "searched": 45,
    "shortlisted": 80,
    "picked": 95,
}  # by their usual share of the time


@dataclass(frozen=True)
class Dispute:
    """A candidate that some of the rival explanations prefer, and others do not."""

    settings: Settings
    support: float  # the share of the explanations that prefer it to today's settings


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
    dispute: Dispute | None = None
    steps: list[Step] = field(default_factory=list)  # for a large fleet, made while it was at hand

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
        self._candidates.stop_if_cancelled()
        kpis = estimate_from(self._twin, list(self._sampler.outcomes(settings))).kpis
        return kpis | {HEADROOM.kpi: self._candidates.headroom_db(settings)}

    def evaluate(self, choices: Sequence[Settings]) -> list[Kpis]:
        """The KPIs and the headroom of each choice, as the fleet would really run it."""
        return on_threads(self._kpis, [self._candidates.realised(choice) for choice in choices])

    def run_by_run(self, settings: Settings) -> list[Kpis]:
        """The KPIs of each run on its own, for a paired comparison."""
        self._candidates.stop_if_cancelled()
        twin = self._twin
        situation = twin.situation(twin.network, settings)
        outcomes = self._sampler.outcomes(settings)
        headroom = {HEADROOM.kpi: self._candidates.headroom_db(settings)}
        runs = [
            twin.correct(outcome.kpis(), situation, is_of_fleet=True).kpis for outcome in outcomes
        ]
        return [twin.reshape_latency(kpis, situation) | headroom for kpis in runs]


def forecast(twin: Twin, settings: Settings) -> Kpis:
    """Predict the fleet's KPIs with these settings, always on the same random numbers."""
    sampler = Sampler.of_size(twin.network, 0, _CHECK_PACKETS, runs_for(twin.network))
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
    report = progress or (lambda done, planned: None)
    control = control.model_copy(update={"budget": _affordable_budget(candidates, control)})

    def report_search(done: int, planned: int) -> None:
        report(_PROGRESS_PCT["searched"] * done // planned, 100)

    shortlist = _shortlist(candidates, control, 3 * seed, leaders, report_search)
    report(_PROGRESS_PCT["shortlisted"], 100)
    winner, dispute = _pick_winner(candidates, shortlist, harmful, 3 * seed + 1)
    report(_PROGRESS_PCT["picked"], 100)
    comparison = _compare_with_today(candidates, winner, shortlist.scale, 3 * seed + 2)

    targets = candidates.targets(winner)
    if not targets or comparison.gain <= max(comparison.noise, _least_gain(comparison, control)):
        return replace(_plan_to_hold(comparison, shortlist.leaders), dispute=dispute)
    return _plan_to_change(comparison, targets, shortlist.leaders)


def _affordable_budget(candidates: Candidates, control: Control) -> int:
    """How many configurations a search may try in ``search_s``. Only a large fleet's are timed."""
    twin = candidates.twin
    if not twin.sample:
        return control.budget
    evaluator = _Evaluator(candidates, 0, _SEARCH_PACKETS, _SEARCH_RUNS)
    evaluator.evaluate([twin.settings])  # the first also lays out the site
    started = time.perf_counter()
    evaluator.evaluate([twin.settings] * _BATCH)
    affordable = control.search_s * _BATCH / (time.perf_counter() - started)
    return int(np.clip((affordable - _FIXED_EVALUATIONS) / 2, _LEAST_BUDGET, control.budget))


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
        steps = list(candidates.steps.from_frugal_to_safe())
        values = criteria.table(evaluator.evaluate(steps))
        scale = Scale.over(values, criteria)
        return _Shortlist(_best_first(steps, values, scale), scale, leaders=[])

    usual = candidates.usual_config()
    search = Online(
        candidates.space,
        criteria,
        seed=seed,
        surrogate=control.surrogate,
        start_with=[usual, *({n: each.get(n, usual[n]) for n in usual} for each in leaders)],
    )
    found = search.run(evaluator.evaluate, control.budget, batch=_BATCH, progress=progress)
    off_the_front = [ranked for ranked in found.best if ranked not in found.pareto_front]
    promising = off_the_front + found.pareto_front
    configs = [ranked.config for ranked in promising]
    kpis = [ranked.kpis for ranked in promising]
    is_allowed = partial(is_consistent, twin.scenario.parameters)
    scale = _steady_scale(candidates, criteria)
    polish(configs, kpis, candidates.values, is_allowed, evaluator.evaluate, scale, control.budget)
    choices: list[Settings] = list(configs)
    if control.per_device:
        tailored = _per_device_choices(candidates)
        choices += tailored
        kpis += evaluator.evaluate(tailored)
    values = criteria.table(kpis)
    scale = scale.including(values)
    order = np.argsort(-scale.merit(values[: len(configs)]), kind="stable")
    new_leaders = [configs[place] for place in order[: len(found.best)]]
    return _Shortlist(_best_first(choices, values, scale), scale, new_leaders)


def _steady_scale(candidates: Candidates, criteria: Criteria) -> Scale:
    """The score's scale, over the same sample of configurations at every decision.

    A search's own scale moves with what it has tried, and so would trade the KPIs anew each time.
    The ends of the parameters' ranges give the ideals, which a sample would fall short of.
    """
    space, values = candidates.space, candidates.values
    rows = np.random.default_rng(0).permutation(len(space))[:_SCALE_CONFIGS]
    sample = [space.config(row) for row in rows]
    ends = product(*({min(options), max(options)} for options in values.values()))
    corners = [dict(zip(values, each, strict=True)) for each in ends]
    corners = [each for each in corners if space.find(each) is not None]
    evaluator = _Evaluator(candidates, 0, _SCALE_PACKETS, runs=1)
    table = criteria.table(evaluator.evaluate([*sample, *corners]))
    return Scale.over(table[: len(sample)], criteria).including(table)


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
) -> tuple[Settings, Dispute | None]:
    """Simulate the best safe candidates again. Return the one that does best, and any dispute."""
    safe = [
        settings
        for settings in map(candidates.realised, shortlist.best_first)
        if not candidates.repeats(settings, harmful) and candidates.is_safe(settings)
    ]
    finalists = safe[:_FINALISTS] or [candidates.twin.settings]
    evaluator = _Evaluator(candidates, seed, _CHECK_PACKETS, _CHECK_RUNS)
    today, *runs = on_threads(evaluator.run_by_run, [candidates.twin.settings, *finalists])
    scale = shortlist.scale
    merits = scale.merit(scale.criteria.table([summarise(each).kpis for each in runs]))
    winner = finalists[int(merits.argmax())]
    if not candidates.twin.network.rivals:
        return winner, None

    # Each run is of another explanation.
    by_rival = np.array([scale.merit(scale.criteria.table(each)) for each in (today, *runs)])
    support = (by_rival[1:] > by_rival[0] + _DISPUTED_GAIN).mean(axis=1)
    favourite = int(support.argmax())
    is_disputed = support[favourite] >= _LEAST_SUPPORT
    return winner, Dispute(finalists[favourite], float(support[favourite])) if is_disputed else None


def _compare_with_today(
    candidates: Candidates, winner: Settings, scale: Scale, seed: int
) -> _Comparison:
    evaluator = _Evaluator(candidates, seed, _CHECK_PACKETS, _CHECK_RUNS)
    today_runs = evaluator.run_by_run(candidates.twin.settings)
    winner_runs = evaluator.run_by_run(winner)
    before, predicted = summarise(today_runs).kpis, summarise(winner_runs).kpis
    del before[HEADROOM.kpi], predicted[HEADROOM.kpi]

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
