"""Probes: changes that are made only to be measured, and are then undone (Learn-to-Bridge)."""

from dataclasses import dataclass

import numpy as np

from twinloop_services.controller.candidates import HEADROOM, Candidates, goals_of
from twinloop_services.controller.planner import Plan, forecast
from twinloop_sim.calibrate.offsets.selection import cost_exponent, expected_improvement
from twinloop_sim.engine.network import Settings
from twinloop_sim.errors import ConflictError
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import estimate_from

# How many random configurations are screened, and on how many packets each. Both trade a better
# choice against the time for which the controller does nothing else.
_CANDIDATES = 60
_PACKETS = 8_000


@dataclass(frozen=True)
class _Option:
    """A possible probe."""

    settings: Settings
    expected_error: float  # the size of the offset that the twin expects in delivery
    deviation: float  # the standard deviation of that offset
    cost: float  # power for each point of delivery


def choose_probe(candidates: Candidates, seed: int) -> Plan:
    """Choose the configuration where the twin may be most wrong, for its cost in power and loss.

    A probe must be predicted to meet the fleet's goals, or to do no worse on them than today.
    Raises ``ConflictError`` if none is.
    """
    twin = candidates.twin
    today = forecast(twin, twin.settings)
    options = _harmless_options(candidates, today, seed)
    if not options:
        raise ConflictError("no probe is predicted to keep to the fleet's goals")
    settings = _most_informative(twin, options).settings
    predicted = forecast(twin, settings)
    reason = f"a probe of what the twin knows least, to be undone: {format_kpis(today, predicted)}"
    return Plan("probe", reason, today, predicted, candidates.targets(settings))


def _harmless_options(candidates: Candidates, today: Kpis, seed: int) -> list[_Option]:
    twin = candidates.twin
    space = candidates.space()
    sampler = Sampler.of_size(twin.network, seed, _PACKETS)
    options = []
    for row in np.random.default_rng(seed).permutation(len(space))[:_CANDIDATES]:
        settings = candidates.realised(space.config(row))
        kpis = estimate_from(twin, list(sampler.outcomes(settings))).kpis
        has_headroom = HEADROOM.is_met(candidates.headroom_db(settings))
        if has_headroom and _keeps_to_goals(twin, kpis, today) and candidates.targets(settings):
            options.append(_option_of(twin, settings, kpis))
    return options


def _keeps_to_goals(twin: Twin, kpis: Kpis, today: Kpis) -> bool:
    """Whether each goal is met, or missed by no more than today."""
    return all(
        kpis[goal.kpi] is not None
        and goal.slack(kpis[goal.kpi]) >= min(goal.slack(today[goal.kpi] or 0.0), 0.0)
        for goal in goals_of(twin.scenario)
    )


def _option_of(twin: Twin, settings: Settings, kpis: Kpis) -> _Option:
    calibration = twin.calibration
    situation = twin.situation(twin.network, settings)
    offset, deviation = calibration.offsets.predict("delivery_pct", situation, calibration.version)
    cost = (kpis["power_mw"] or 0.0) / max(kpis["delivery_pct"] or 0.0, 1.0)
    return _Option(settings, abs(offset), deviation, cost)


def _most_informative(twin: Twin, options: list[_Option]) -> _Option:
    """The option that is expected to exceed the largest known error by most, for its cost."""
    residuals = twin.calibration.offsets.residuals.get("delivery_pct", [])
    known_errors = [abs(residual.value) for residual in residuals] or [0.0]
    errors, deviations, costs = np.array(
        [(option.expected_error, option.deviation, option.cost) for option in options]
    ).T
    improvement = expected_improvement(errors, deviations, max(known_errors))
    worth = improvement / costs ** cost_exponent(known_errors)
    return options[int(worth.argmax())]
