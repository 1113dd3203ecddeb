"""Probes: changes that are made only to be measured, and are then undone (Learn-to-Bridge)."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from twinloop_services.controller.candidates import Candidates, describe, goals_of
from twinloop_services.controller.planner import Dispute, Plan, forecast
from twinloop_services.controller.records import Fingerprint
from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.offsets.selection import cost_exponent, expected_improvement
from twinloop_sim.engine.network import Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import ConflictError
from twinloop_sim.kpis import Kpis, format_kpis, warp
from twinloop_streams.twin.estimates import estimate_from
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin

# How many random configurations are screened, and on how many packets each. Both trade a better
# choice against the time for which the controller does nothing else.
_CANDIDATES = 40
_PACKETS = 24_000
_RUNS = 12


@dataclass(frozen=True)
class _Option:
    """A possible probe. Its figures of delivery are on the offsets' scale."""

    settings: Settings
    expected_error: float  # the size of the offset that the twin expects
    deviation: float  # of that offset, and of the rival explanations, together
    cost: float  # power for each point of delivery
    by_run: Floats  # the simulated delivery in each run, which is of one explanation


def choose_probe(
    candidates: Candidates,
    seed: int,
    dispute: Dispute | None = None,
    harmful: Collection[Fingerprint] = (),
) -> Plan:
    """Choose the configuration where the twin may be most wrong, for its cost in power and loss.

    A probe must be predicted to meet the fleet's goals, or to do no worse on them than today.
    Raises ``ConflictError`` if none is.

    :param dispute: the probe must then tell apart the explanations that disagree on it
    :param harmful: changes that were rolled back
    """
    twin = candidates.twin
    today = forecast(twin, twin.settings)
    space = candidates.space
    rows = np.random.default_rng(seed).permutation(len(space))[:_CANDIDATES]
    choices = [candidates.realised(space.config(row)) for row in rows]
    choices += [dispute.settings] if dispute else []
    sampler = Sampler.of_size(twin.network, seed, _PACKETS, _RUNS)
    options = []
    for settings in choices:
        is_new = candidates.targets(settings) and not candidates.repeats(settings, harmful)
        if is_new and candidates.is_safe(settings):
            outcomes = list(sampler.outcomes(settings))
            kpis = estimate_from(twin, outcomes).kpis
            if _keeps_to_goals(twin, kpis, today):
                options.append(_option_of(twin, settings, kpis, _by_run(outcomes)))
    if not options:
        raise ConflictError("no probe is predicted to keep to the fleet's goals")

    worth = _worth(twin, options)
    aim = "of what the twin knows least"
    if dispute:
        disputed = _by_run(list(sampler.outcomes(dispute.settings)))
        worth *= [_likeness(option.by_run, disputed) for option in options]
        aim = (
            f"to tell the explanations apart, of which {dispute.support:.0%} prefer "
            f"{describe(candidates.targets(dispute.settings))}"
        )
    settings = options[int(worth.argmax())].settings
    predicted = forecast(twin, settings)
    reason = f"a probe {aim}, to be undone: {format_kpis(today, predicted)}"
    return Plan("probe", reason, today, predicted, candidates.targets(settings))


def _by_run(outcomes: list[Outcome]) -> Floats:
    shares_pct = [100 * each.delivered.sum() / max(each.sent.sum(), 1) for each in outcomes]
    return np.array([warp("delivery_pct", share_pct) for share_pct in shares_pct])


def _likeness(one: Floats, other: Floats) -> float:
    """The share of the variance of one that measuring the other would settle."""
    if not (one.std() and other.std()):
        return 0.0
    return float(np.corrcoef(one, other)[0, 1] ** 2)


def _keeps_to_goals(twin: Twin, kpis: Kpis, today: Kpis) -> bool:
    """Whether each goal is met, or missed by no more than today."""
    return all(
        kpis[goal.kpi] is not None
        and goal.slack(kpis[goal.kpi]) >= min(goal.slack(today[goal.kpi] or 0.0), 0.0)
        for goal in goals_of(twin.scenario)
    )


def _option_of(twin: Twin, settings: Settings, kpis: Kpis, by_run: Floats) -> _Option:
    offset, deviation = twin.offset("delivery_pct", twin.situation(twin.network, settings))
    if twin.network.rivals:
        deviation = math.hypot(deviation, by_run.std())
    cost = (kpis["power_mw"] or 0.0) / max(kpis["delivery_pct"] or 0.0, 1.0)
    return _Option(settings, abs(offset), deviation, cost, by_run)


def _worth(twin: Twin, options: list[_Option]) -> Floats:
    """By how much each option is expected to exceed the largest known error, for its cost."""
    residuals = twin.calibration.offsets.residuals.get("delivery_pct", [])
    known_errors = [abs(residual.value) for residual in residuals] or [0.0]
    errors, deviations, costs = np.array(
        [(option.expected_error, option.deviation, option.cost) for option in options]
    ).T
    improvement = expected_improvement(errors, deviations, max(known_errors))
    return improvement / costs ** cost_exponent(known_errors)
