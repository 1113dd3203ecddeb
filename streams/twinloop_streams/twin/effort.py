"""How much a what-if simulates, to fit its time, and what a sample adds to its intervals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.engines import EngineSpec, affordable_replications
from twinloop_sim.engine.estimate import Z_SCORE, Estimate, bounded_interval
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.limits import MAX_DURATION_S

# A fleet of a few devices needs more than its scenario's duration for the simulation's own noise
# to be small: this many packets leave a quarter of a point.
_LEAST_PACKETS = 40_000
_RIVALS_PACKETS = 150_000  # over the runs of all rival explanations: some 80 ms
_MOST_RUNS = 64  # each has a fixed cost, however few its packets
_LINKS_PER_PACKET = 20  # this many links between devices cost about as much as one packet
DEFAULT_BUDGET_S = 2.0
# What one core simulates in a second, with room for loading the twin and for other work. The budget
# is counted in packets and not by the clock, so that the same question gets the same answer.
_PACKETS_PER_S = 250_000
_CROWD_COST = 2.5  # a packet of a crowd needs a device of its own to be set up
_FEWEST_RUNS, _SAMPLE_RUNS = 2, 4
_FEWEST_PERIODS = 4


def plan_runs(network: Network, spec: EngineSpec) -> tuple[int, float]:
    """How many runs to make, and the seconds that each simulates."""
    scenario = network.scenario
    packets = network.frames
    cost_in_packets = max(packets, len(network) ** 2 / _LINKS_PER_PACKET)
    runs = affordable_replications(cost_in_packets, spec)
    duration_s = scenario.run_s
    if network.measured and runs * packets < _LEAST_PACKETS:
        if scenario.duration_s is None:
            duration_s = min(duration_s * _LEAST_PACKETS / (runs * packets), MAX_DURATION_S)
        pairs = math.ceil(_LEAST_PACKETS * scenario.run_s / (2 * packets * duration_s))
        runs = min(max(2 * pairs, runs), _MOST_RUNS)
    if network.rivals and runs == spec.replications and spec.frame_cost == 1:
        runs = max(min(len(network.rivals), int(_RIVALS_PACKETS // cost_in_packets)), runs)
        if scenario.duration_s is None:
            duration_s = min(duration_s * max(_LEAST_PACKETS / runs / packets, 1), MAX_DURATION_S)
    return runs, duration_s


def fit_to_budget(
    network: Network, runs: int, duration_s: float, budget_s: float
) -> tuple[int, float]:
    """Fewer or shorter runs, if those planned would take too long. Their intervals are wider."""
    packets = budget_s * _PACKETS_PER_S / (_CROWD_COST if network.crowd > 1 else 1)
    packets_per_s = float((1 / network.period_s).sum())
    if runs * duration_s * packets_per_s <= packets and runs >= _FEWEST_RUNS:
        return runs, duration_s
    runs = min(max(runs, _FEWEST_RUNS), 2 * _SAMPLE_RUNS if network.rivals else _SAMPLE_RUNS)
    shortest_s = _FEWEST_PERIODS * float(np.median(network.period_s))
    return runs, min(duration_s, max(packets / runs / packets_per_s, shortest_s))


def _relative_error(parts: Floats, wholes: Floats) -> float:
    """The standard error of a ratio of sums over a sample, as a share of the ratio."""
    if len(parts) < 2 or not parts.sum():
        return 0.0
    misses = parts - wholes * parts.sum() / wholes.sum()
    return float(misses.std(ddof=1) * len(parts) ** 0.5 / parts.sum())


def with_sampling_error(estimate: Estimate, outcomes: Sequence[Outcome]) -> Estimate:
    """Widen the intervals by how much another sample of the fleet might differ."""
    network = outcomes[0].network
    _, unit = np.unique(network.best_gateway, return_inverse=True)  # whole cells were sampled
    if network.crowd > 1:
        unit = np.arange(len(network))
    sent, delivered, latency_ms, energy_j = (
        np.bincount(unit, np.sum([getattr(each, name) for each in outcomes], axis=0)).astype(float)
        for name in ("sent", "delivered", "latency_sum_ms", "energy_j")
    )
    errors = {
        "delivery_pct": _relative_error(delivered, sent),
        "latency_ms": _relative_error(latency_ms, delivered),
        "power_mw": _relative_error(energy_j, np.bincount(unit).astype(float)),
    }
    intervals = dict(estimate.intervals)
    for kpi, error in errors.items():
        if (value := estimate.kpis[kpi]) and (interval := intervals[kpi]):
            below, above = (math.hypot(end - value, Z_SCORE * error * value) for end in interval)
            intervals[kpi] = bounded_interval(kpi, value - below, value + above)
    return replace(estimate, intervals=intervals)
