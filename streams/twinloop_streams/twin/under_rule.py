"""What a fleet would do if a server's own rule, such as its ADR, chose each device's settings."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from twinloop_sim.engine.estimate import Estimate, summarise
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.limits import MAX_DURATION_S
from twinloop_sim.scale.rules import SNR_HISTORY, outcomes_under

# A rule never comes to rest, so the answer is the mean over a few moments after it has settled.
_SETTLING_STEPS, _MOMENTS, _STEPS_BETWEEN = 15, 6, 3


def settings_under(rule: object, network: Network, today: Settings, seed: int) -> list[Settings]:
    """The settings at those moments. Devices begin as after a join: slowest, and at full power."""
    scenario = network.scenario
    rules = scenario.radio.rules
    if not isinstance(rule, str) or rule not in rules:
        raise InputError(unknown(f"rule of {scenario.technology}", str(rule), rules))
    strongest = {
        name: scenario.parameters[name].values[-1] for name in ("spreading_factor", "tx_power_dbm")
    }
    duration_s = min(SNR_HISTORY * float(np.median(network.period_s)), MAX_DURATION_S)
    outcomes = outcomes_under(
        rules[rule].follow,
        replace(network, duration_s=duration_s),
        {**today, **strongest},
        {name: each.default for name, each in rules[rule].parameters.items()},
        seed,
        run_fast,
    )
    last = _SETTLING_STEPS + _MOMENTS * _STEPS_BETWEEN
    return [each.settings for each in islice(outcomes, _SETTLING_STEPS, last, _STEPS_BETWEEN)]


def mean_of(estimates: Sequence[Estimate]) -> Estimate:
    """The mean of each KPI, and of each end of its interval."""
    intervals = dict(estimates[0].intervals)
    for kpi in intervals:
        if ends := [interval for each in estimates if (interval := each.intervals[kpi])]:
            low, high = np.mean(ends, axis=0).tolist()
            intervals[kpi] = low, high
    kpis = summarise([each.kpis for each in estimates]).kpis
    return replace(estimates[0], kpis=kpis, intervals=intervals)
