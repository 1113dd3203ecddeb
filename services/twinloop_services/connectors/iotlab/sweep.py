"""Trying configurations on real nodes, one after another."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_services.connectors.iotlab.meters import MOST_WAIT_S
from twinloop_services.connectors.iotlab.sweep_tables import SweepTables
from twinloop_services.connectors.iotlab.testbed import Testbed
from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.offsets.distributions import kl_divergence, quantiles
from twinloop_sim.calibrate.offsets.selection import choose_states
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_sim.kpis import Kpis, format_kpis
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Search
from twinloop_sim.search.methods import create_search, state_criteria
from twinloop_sim.search.result import SearchResult
from twinloop_sim.search.space import Space
from twinloop_streams.messages.device import Ack, Command, Report

STRATEGIES = ("online", "cost-aware", "random")

_KPIS = ("delivery_pct", "latency_ms", "power_mw")
_RESEND_S = 2.0
_SPARE_S = 60.0  # beyond a run's time, for nodes to be set and their last reports to come

_logger = logging.getLogger("twinloop")

Config = dict[str, Any]


def _power_mw(reports: list[Report]) -> float | None:
    metered = [(each.time or 0.0, each.energy_j) for each in reports if each.energy_j is not None]
    times_s, energies_j = np.reshape(metered, (-1, 2)).T
    goes_on = np.diff(energies_j) > 0  # else the meter began a new count
    if not goes_on.any():
        return None
    return float(1e3 * np.diff(energies_j)[goes_on].sum() / np.diff(times_s)[goes_on].sum())


def _measured(boots: list[list[Report]]) -> tuple[Kpis, Floats]:
    """KPIs and latencies. A node's first report on a configuration only starts its counts."""
    sent = sum((reports[-1].sent or 0) - (reports[0].sent or 0) for reports in boots)
    delivered = sum((reports[-1].delivered or 0) - (reports[0].delivered or 0) for reports in boots)
    samples = [np.atleast_1d(each.latency_ms or []) for reports in boots for each in reports[1:]]
    latencies_ms = np.concatenate([np.empty(0), *samples])
    powers_mw = [power for reports in boots if (power := _power_mw(reports)) is not None]
    kpis: Kpis = {
        "delivery_pct": 100 * delivered / sent if sent else None,
        "latency_ms": float(latencies_ms.mean()) if len(latencies_ms) else None,
        "power_mw": float(np.mean(powers_mw)) if powers_mw else None,
    }
    return kpis, latencies_ms


class Sweep:
    """Each configuration is a trial, so the nodes end as they began. Rows are saved as they come.

    :param seconds: for which each configuration is measured
    :param out: the folder for the tables
    :param is_metered: whether the testbed has power traces
    """

    def __init__(
        self,
        scenario: Scenario,
        space: Space,
        devices: Sequence[str],
        seconds: float,
        out: Path,
        is_metered: bool,
    ) -> None:
        self._scenario = scenario
        self._space = space
        self._devices = devices
        self._seconds = seconds
        self._tables = SweepTables(out)
        self._kpis = _KPIS if is_metered else _KPIS[:-1]
        self._longest_s = seconds + _SPARE_S + (MOST_WAIT_S if is_metered else 0.0)
        self._version = 0
        self._discrepancies: dict[int, float] = {}  # by row of the space
        self._simulated = cache(self._simulate)

    def _simulate(self, row: int) -> Floats:
        scenario = self._scenario.changed({"config": self._space.config(row)})
        network = Network.from_scenario(scenario)
        settings = {name: each.default for name, each in scenario.parameters.items()}
        return run_fast(network, settings | scenario.config, draw_traffic(network, 0)).latencies_ms

    def _run(self, testbed: Testbed, config: Config) -> list[list[Report]]:
        """Set every node, and gather the reports of each of its boots on this configuration."""
        self._version += 1
        command = Command(self._version, config, revert_after_s=math.ceil(2 * self._longest_s))
        reports: dict[tuple[str, Any], list[Report]] = defaultdict(list)
        unset, unfinished = set(self._devices), set(self._devices)
        deadline, next_sending = testbed.clock() + self._longest_s, 0.0
        while unfinished and testbed.clock() < deadline:
            if testbed.clock() >= next_sending:
                next_sending = testbed.clock() + _RESEND_S
                for node in unset:
                    testbed.queue_command(node, command)
            for node, message in testbed.step():
                if isinstance(message, Ack):
                    if message.version == self._version and message.status != "applied":
                        raise InputError(f"{node} refused {config}; it has {message.config}")
                    unset -= {node} if message.version == self._version else set()
                elif message.config_version == self._version:
                    boot = reports[node, message.boot]
                    boot.append(message)
                    if (message.time or 0.0) - (boot[0].time or 0.0) >= self._seconds:
                        unfinished.discard(node)
        if not reports:
            raise UnavailableError("no node has reported; do they all run RIOT's gnrc_networking?")
        if unfinished:
            _logger.warning("%s: measured for less than the time", ", ".join(sorted(unfinished)))
        return list(reports.values())

    def _evaluate(self, testbed: Testbed, config: Config) -> Kpis:
        measured, latencies_ms = _measured(self._run(testbed, config))
        kpis = {name: measured[name] for name in self._kpis}
        _logger.info("%s: %s", config, format_kpis(kpis))
        if None in kpis.values():
            missing = ", ".join(name for name, value in kpis.items() if value is None)
            _logger.warning("%s could not be measured, so this run ranks low", missing)
        self._tables.add_run(config, kpis)
        row = self._space.find(config)
        assert row is not None
        self._discrepancies[row] = 0.0
        if len(latencies_ms) and len(simulated := self._simulated(row)):
            self._tables.add_samples("real", config, latencies_ms)
            self._discrepancies[row] = kl_divergence(quantiles(latencies_ms), quantiles(simulated))
        return kpis

    def _search(self, method: str, seed: int) -> Search:
        weights = {name: self._scenario.kpi_weights[name] for name in self._kpis}
        goals = self._scenario.parsed_goals
        if unmeasured := [goal.kpi for goal in goals if goal.kpi not in self._kpis]:
            raise InputError(f"a goal is on {unmeasured[0]}, which this sweep cannot measure")
        return create_search(method, self._space, state_criteria(weights, goals, [], []), seed=seed)

    def prepare(self, budget: int | None, strategy: str, seed: int) -> Search:
        """Do all that needs no nodes: choose the search, and simulate every configuration."""
        method = "random" if strategy == "cost-aware" else strategy
        search = self._search(method if budget else "exhaustive", seed)
        for row in range(len(self._space)):
            self._tables.add_samples("sim", self._space.config(row), self._simulated(row))
        return search

    def run(
        self, testbed: Testbed, search: Search, budget: int | None, strategy: str
    ) -> SearchResult:
        """Try every configuration, or with a budget those that the strategy chooses."""
        if not budget or strategy != "cost-aware":
            return search.run(lambda c: [self._evaluate(testbed, c[0])], budget, batch=1)
        costs = np.ones(len(self._space))  # every run takes the same time
        for _ in range(min(budget, len(self._space))):
            (row,) = choose_states(self._space.points, costs, self._discrepancies, 1.0)
            config = self._space.config(row)
            search.tell(config, self._evaluate(testbed, config))
        return search.result()
