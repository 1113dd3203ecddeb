"""Was a change worth it? What a wave's devices did, by the fleet's goals and then by its score."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from twinloop_services.controller.candidates import goals_of
from twinloop_services.controller.checks import SIGMAS
from twinloop_services.controller.records import Expectation
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis, format_kpis, unwarp, warp
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.learners.offsets import PERCENTILES, TRACKED
from twinloop_streams.twin.calibration import observed_kpis, sampling_noise

# Progress is toward the goals, as a share of their bounds. A promise of less is within the twin's
# own error, and a change that keeps less than this share of its promise has broken it.
_LEAST_PROGRESS = 0.03
_KEPT_SHARE = 0.5
# The KPIs that telemetry shows only through others, and the powers of those that they follow.
_FOLLOWS = {
    "battery_days": {"power_mw": -1},
    "first_battery_days": {"power_mw": -1},
    "bytes_per_joule": {"power_mw": -1, "delivery_pct": 1},
    **{name: {"latency_ms": 1} for name in (*PERCENTILES, "end_to_end_ms")},
    **{name: {name: 1} for name in TRACKED},
}


@dataclass(frozen=True)
class Worth:
    """The verdict on a wave's changed devices."""

    is_clearly_better: bool  # than before, so that a cost above the forecast is accepted
    broken_promise: str | None  # it costs score, and clearly does not buy the progress promised


def _log_ratio(kpi: str, before: Kpis, after: Kpis) -> float:
    """How a KPI has changed, or 0 if telemetry does not show that."""
    total = 0.0
    for shown, power in _FOLLOWS.get(kpi, {}).items():
        old, new = before.get(shown), after.get(shown)
        if old and new is not None:
            total += power * math.log(max(new / old, 1e-6))
    return total


def _score_gain(scenario: Scenario, before: Kpis, after: Kpis) -> float:
    """The weighted sum of the relative gains. TOPSIS needs a field of candidates, not two."""
    return sum(
        weight * (1 if kpi in HIGHER_IS_BETTER else -1) * _log_ratio(kpi, before, after)
        for kpi, weight in scenario.kpi_weights.items()
    )


def _progress(scenario: Scenario, fleet: Kpis, before: Kpis, after: Kpis) -> float:
    """How much nearer the goals are.

    :param fleet: the whole fleet's KPIs before, for those that a group's evidence does not have
    """
    progress = 0.0
    for goal in goals_of(scenario):
        if old := before.get(goal.kpi) or fleet.get(goal.kpi):
            new = old * math.exp(_log_ratio(goal.kpi, before, after))
            progress += min(goal.slack(new), 0.0) - min(goal.slack(old), 0.0)
    return progress


def _at_edge(evidence: Evidence, dispersion: Mapping[str, float], favour: int) -> Kpis:
    """The observed KPIs at the favourable (1) or unfavourable (-1) edge of their noise."""
    edge: Kpis = {}
    for kpi, value in observed_kpis(evidence).items():
        if kpi in TRACKED and value is not None:
            noise = SIGMAS * sampling_noise(kpi, evidence) * dispersion.get(kpi, 1.0) ** 0.5
            upward = favour if kpi in HIGHER_IS_BETTER else -favour
            edge[kpi] = unwarp(kpi, warp(kpi, value) + upward * noise)
    return edge


def judge_worth(
    scenario: Scenario,
    fleet_before: Kpis,
    expectation: Expectation,
    evidence: Evidence,
    dispersion: Mapping[str, float],
) -> Worth:
    """Compare a group's evidence with how it did before, and with what was promised."""
    before, promised, seen = expectation.before, expectation.predicted, observed_kpis(evidence)
    best, worst = _at_edge(evidence, dispersion, 1), _at_edge(evidence, dispersion, -1)

    def progress(after: Kpis) -> float:
        return _progress(scenario, fleet_before, before, after)

    has_better_score = progress(seen) >= 0 and _score_gain(scenario, before, worst) > 0
    is_broken = (
        progress(promised) > _LEAST_PROGRESS
        and progress(best) < _KEPT_SHARE * progress(promised)
        and _score_gain(scenario, before, best) < 0
    )
    words = f"it promised {format_kpis(before, promised)}, and gave {format_kpis(seen)}"
    return Worth(
        progress(worst) > _LEAST_PROGRESS or has_better_score, words if is_broken else None
    )
