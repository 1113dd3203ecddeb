"""A mesh's KPIs for each device, and for each number of hops."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.tally import ratio
from twinloop_sim.kpis import Kpis
from twinloop_sim.scenario.routing import GATEWAY

Rows = list[dict[str, Any]]


@dataclass(frozen=True)
class ByDevice:
    """One run of a mesh, for the devices that work. Plain lists, so that it can be sent on."""

    rows: list[int]
    parents: list[int]
    hops: list[int]
    # For each: packets sent and delivered, summed latency, power, and its battery in mW days.
    sums: list[list[float]]

    @classmethod
    def of(cls, outcome: Outcome) -> "ByDevice | None":
        """The figures of a run, if it is of a mesh."""
        network = outcome.network
        if outcome.routes is None or network.mesh is None:
            return None
        rows = np.flatnonzero(~network.mesh.has_failed)
        power_mw = 1e3 * outcome.energy_j / network.duration_s
        battery = np.full(
            len(network), network.scenario.devices.battery_mah * network.voltage_v / 24
        )
        sums = [outcome.sent, outcome.delivered, outcome.latency_sum_ms, power_mw, battery]
        tree = outcome.routes.tree
        return cls(
            rows=rows.tolist(),
            parents=tree.parents[rows].tolist(),
            hops=tree.hops[rows].tolist(),
            sums=np.column_stack(sums)[rows].tolist(),
        )


def _kpis(sums: Floats) -> Kpis:
    sent, delivered, latency_sum_ms, power_mw, battery_mw_days = sums.mean(axis=0)
    return {
        "delivery_pct": ratio(100 * delivered, sent),
        "latency_ms": ratio(latency_sum_ms, delivered),
        "power_mw": float(power_mw),
        "battery_days": ratio(battery_mw_days, power_mw),
    }


def device_rows(runs: Sequence[ByDevice], names: Sequence[str] | None) -> Rows:
    """Each device's KPIs over the runs, with the parent that it had most often.

    A device without a route has no parent, and 0 hops. Without names, devices go by their rows.
    """

    def name_of(row: int) -> str | None:
        if row < 0:
            return "gateway" if row == GATEWAY else None
        return names[row] if names else str(row)

    sums = np.array([run.sums for run in runs])
    found = []
    for place, row in enumerate(runs[0].rows):
        routes = Counter((run.parents[place], run.hops[place]) for run in runs)
        (parent, hops), _ = routes.most_common(1)[0]
        route = {"device": name_of(row), "parent": name_of(parent), "hops": hops}
        found.append(route | _kpis(sums[:, place]))
    return found


def hop_rows(runs: Sequence[ByDevice]) -> Rows:
    """The KPIs at each number of hops, and the mean number of devices there."""
    hops = np.concatenate([run.hops for run in runs])
    sums = np.concatenate([run.sums for run in runs])
    return [
        {"hops": count, "devices": float((hops == count).sum() / len(runs))}
        | _kpis(sums[hops == count])
        for count in np.unique(hops).tolist()
    ]
