"""Probes: changes that are made only to be measured, and are then undone (Learn-to-Bridge)."""

import numpy as np

from twinloop_services.controller.candidates import HEADROOM, Candidates, goals_of
from twinloop_services.controller.planner import Plan, forecast
from twinloop_sim.calibrate.offsets.selection import cost_exponent, expected_improvement
from twinloop_sim.errors import ConflictError
from twinloop_sim.kpis import format_kpis
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.what_if import estimate_from

_CANDIDATES, _PACKETS = 60, 8_000


def choose_probe(candidates: Candidates, seed: int) -> Plan:
    """The configuration where the twin may be most wrong, for what it costs in power and loss.

    A probe must be predicted to meet the fleet's goals, or to do no worse on them than today.
    """
    twin, space = candidates.twin, candidates.space()
    sampler, calibration = Sampler.of_size(twin.network, seed, _PACKETS), twin.calibration
    today, options = forecast(twin, twin.settings), []
    for row in np.random.default_rng(seed).permutation(len(space))[:_CANDIDATES]:
        settings = candidates.realised(space.config(row))
        kpis = estimate_from(twin, list(sampler.outcomes(settings))).kpis
        is_harmless = HEADROOM.is_met(candidates.headroom_db(settings)) and all(
            kpis[goal.kpi] is not None
            and goal.slack(kpis[goal.kpi]) >= min(goal.slack(today[goal.kpi] or 0.0), 0.0)
            for goal in goals_of(twin.scenario)
        )
        if is_harmless and candidates.targets(settings):
            offset, doubt = calibration.offsets.predict(
                "delivery_pct", twin.situation(twin.network, settings), calibration.version
            )
            cost = (kpis["power_mw"] or 0.0) / max(kpis["delivery_pct"] or 0.0, 1.0)
            options.append((settings, (abs(offset), doubt, cost)))
    if not options:
        raise ConflictError("no probe is predicted to keep to the fleet's goals")
    mean, deviation, costs = np.array([figures for _, figures in options]).T
    seen = [
        abs(residual.value) for residual in calibration.offsets.residuals.get("delivery_pct", [])
    ] or [0.0]
    worth = expected_improvement(mean, deviation, max(seen)) / costs ** cost_exponent(seen)
    settings = options[int(worth.argmax())][0]
    predicted = forecast(twin, settings)
    reason = f"a probe of what the twin knows least, to be undone: {format_kpis(today, predicted)}"
    return Plan("probe", reason, today, predicted, candidates.targets(settings))
