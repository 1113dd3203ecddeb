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

_SEARCH_PACKETS, _CHECK_PACKETS = 32_000, 128_000
_SEARCH_RUNS, _CHECK_RUNS = 8, 16
_FINALISTS = 10
_BATCH = 4
_LEAST_PROGRESS = 0.01  # toward goals that stay out of reach, as a share of their bounds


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
        return f"{self.finding} ({self.figures})" if self.figures else self.finding


class _Trials:
    def __init__(self, candidates: Candidates, seed: int, packets: int, runs: int) -> None:
        self._candidates, self._twin = candidates, candidates.twin
        self._sampler = Sampler.of_size(self._twin.network, seed, packets, runs)

    def _kpis(self, settings: Settings) -> Kpis:
        kpis = estimate_from(self._twin, list(self._sampler.outcomes(settings))).kpis
        return kpis | {HEADROOM.kpi: self._candidates.headroom_db(settings)}

    def evaluate(self, wishes: Sequence[Settings]) -> list[Kpis]:
        return on_threads(self._kpis, [self._candidates.realised(wish) for wish in wishes])

    def run_by_run(self, settings: Settings) -> list[Kpis]:
        situation = self._twin.situation(self._twin.network, settings)
        return [
            self._twin.correct(o.kpis(), situation).kpis for o in self._sampler.outcomes(settings)
        ]


def forecast(twin: Twin, settings: Settings) -> Kpis:
    sampler = Sampler.of_size(twin.network, 0, _CHECK_PACKETS)
    return estimate_from(twin, list(sampler.outcomes(settings))).kpis


def _shortlist(
    candidates: Candidates,
    control: Control,
    seed: int,
    leaders: Sequence[Config],
    progress: Progress | None,
) -> tuple[list[Settings], Scale, list[Config]]:
    twin, criteria = candidates.twin, criteria_for(candidates.twin.scenario)
    trials, today = (
        _Trials(candidates, seed, _SEARCH_PACKETS, _SEARCH_RUNS),
        candidates.usual_config(),
    )
    is_link_by_link = candidates.values.keys() <= LinkSteps.PARAMETERS
    if candidates.steps and twin.is_heard_by_frame and control.per_device and is_link_by_link:
        # One setting for all cannot beat each link's own best, so there is nothing to search for.
        choices = list(candidates.steps.from_frugal_to_safe())
        values = criteria.table(trials.evaluate(choices))
        scale = Scale.over(values, criteria)
        return _best_first(choices, values, scale), scale, []
    search = Online(
        candidates.space(),
        criteria,
        seed=seed,
        surrogate=control.surrogate,
        start_with=[today, *leaders],
    )
    found = search.run(trials.evaluate, control.budget, batch=_BATCH, progress=progress)
    good = [
        ranked for ranked in found.best if ranked not in found.pareto_front
    ] + found.pareto_front
    wishes: list[Settings] = [ranked.config for ranked in good]
    kpis = [ranked.kpis for ranked in good]
    if control.per_device:
        tailored = list(
            twin.scenario.radio.settings_by_link(twin.network, twin.settings, candidates.values)
        )
        if candidates.steps:
            tailored += candidates.steps.from_frugal_to_safe()
        wishes, kpis = wishes + tailored, kpis + trials.evaluate(tailored)
    values = criteria.table(kpis)
    scale = search.scale().including(values)
    return _best_first(wishes, values, scale), scale, [ranked.config for ranked in found.best]


def _best_first(choices: list[Settings], values: Floats, scale: Scale) -> list[Settings]:
    return [choices[place] for place in np.argsort(-scale.merit(values), kind="stable")]


def _gain(better: Floats, worse: Floats) -> tuple[float, float]:
    """The mean of paired differences, and two of its standard errors."""
    differences = better - worse
    return float(differences.mean()), float(2 * differences.std(ddof=1) / len(differences) ** 0.5)


def plan(
    candidates: Candidates,
    control: Control,
    *,
    seed: int,
    harmful: Collection[Fingerprint] = (),
    leaders: Sequence[Config] = (),
    progress: Progress | None = None,
) -> Plan:
    twin = candidates.twin
    if not candidates.values:
        return Plan(
            "nothing_settable", "this fleet's connector can set nothing that may be advised"
        )
    wishes, scale, best = _shortlist(candidates, control, 3 * seed, leaders, progress)
    finalists = [
        settings
        for settings in map(candidates.realised, wishes)
        if fingerprint(candidates.targets(settings)) not in harmful
        and HEADROOM.is_met(candidates.headroom_db(settings))
    ][:_FINALISTS] or [twin.settings]
    second_look = _Trials(candidates, 3 * seed + 1, _CHECK_PACKETS, _CHECK_RUNS).evaluate(finalists)
    winner = finalists[int(scale.merit(scale.criteria.table(second_look)).argmax())]

    check = _Trials(candidates, 3 * seed + 2, _CHECK_PACKETS, _CHECK_RUNS)
    today_runs, winner_runs = check.run_by_run(twin.settings), check.run_by_run(winner)
    before, predicted = summarise(today_runs).kpis, summarise(winner_runs).kpis
    goals = goals_of(twin.scenario)
    safe = tuple(with_margin(goal, 0.5) for goal in goals)  # nearer than this, a goal is at risk
    missed = [
        str(g) for g, near in zip(goals, safe, strict=True) if not near.is_met(before.get(g.kpi))
    ]
    still_missed = [str(goal) for goal in goals if not goal.is_met(predicted.get(goal.kpi))]
    if missed:
        stated = Criteria(scale.criteria.weights, safe)
        gain, noise = _gain(*(stated.shortfall(stated.table(r)) for r in (today_runs, winner_runs)))
        enough = _LEAST_PROGRESS if still_missed else 0.0
        verdict = f"meets {', '.join(missed)}"
        if still_missed:
            verdict = f"comes nearest to {', '.join(still_missed)}, which nothing meets"
    else:
        gain, noise = _gain(
            *(scale.closeness(scale.criteria.table(r)) for r in (winner_runs, today_runs))
        )
        enough = np.inf if still_missed else control.min_gain
        verdict = f"raises the score by {gain:.3f} (noise {noise:.3f})"

    targets = candidates.targets(winner)
    if not targets or gain <= max(noise, enough):
        aim = f"comes clearly nearer to {', '.join(missed)}" if missed else "is clearly better"
        finding = f"no configuration {aim} than today's"
        return Plan(NOTHING_BETTER, finding, before, before, {}, best, format_kpis(before))
    code = "nearer_to_goals" if still_missed else "meets_goals" if missed else "better_score"
    return Plan(
        code,
        f"the change {verdict}: {format_kpis(before, predicted)}",
        before,
        predicted,
        targets,
        best,
    )
