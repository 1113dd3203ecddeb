"""One call that searches a scenario or a table."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from twinloop_sim.arguments import several
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import column_name
from twinloop_sim.kpis import REPORTED, Goal
from twinloop_sim.radio.parameters import is_consistent
from twinloop_sim.scale.rules import Rule
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Progress
from twinloop_sim.search.methods import create_search, state_criteria
from twinloop_sim.search.result import SearchResult
from twinloop_sim.search.space import Space
from twinloop_sim.search.table import KPI_COLUMNS, KpiTable
from twinloop_sim.simulation.runs import Runner, on_this_machine
from twinloop_sim.simulation.simulation import Simulation

_SWEEP_FROM = 1_000  # evaluations, beyond which each gets one replication unless told otherwise


def parse_weights(assignments: Iterable[str]) -> dict[str, float]:
    weights = {}
    for assignment in assignments:
        name, _, number = assignment.partition("=")
        try:
            weights[column_name(name)] = float(number)
        except ValueError as error:
            raise InputError(f"{assignment!r} is not KPI=NUMBER") from error
    return weights


def optimize(
    problem: Scenario | Path | str,
    *,
    method: str = "online",
    budget: int | None = None,
    goals: Iterable[str] = (),
    weights: Mapping[str, float] | None = None,
    minimize: Iterable[str] = (),
    maximize: Iterable[str] = (),
    surrogate: str | None = None,
    granularity: int = 3,
    engine: str = "fast",
    replications: int | None = None,
    seed: int = 0,
    rule: Rule | None = None,
    progress: Progress | None = None,
    _runner: Runner = on_this_machine,
) -> SearchResult:
    """Search a scenario by simulation, or the rows of a CSV file.

    ``goals`` and ``weights`` take the place of the scenario's own on the same KPIs.
    ``minimize`` and ``maximize`` name more KPIs to rank by. ``rule`` is as for ``simulate``.
    """
    lower, higher = (
        [column_name(name) for name in several(names)] for names in (minimize, maximize)
    )
    chosen = [Goal.parse(goal) for goal in several(goals)]
    if isinstance(problem, Scenario):
        space = Space.grid(problem.search_values(), partial(is_consistent, problem.parameters))
        known, usual = list(REPORTED), problem.kpi_weights
        chosen += [g for g in problem.parsed_goals if g.kpi not in {goal.kpi for goal in chosen}]
    else:
        table = KpiTable(Path(problem), [*lower, *higher, *(goal.kpi for goal in chosen)])
        space, known = table.space, table.kpi_names
        usual = {name: 1.0 for name in known if name in KPI_COLUMNS}
    criteria = state_criteria(usual | dict(weights or {}), chosen, lower, higher)
    for name in (*criteria.weights, *criteria.names):
        if name not in known:
            raise InputError(unknown("KPI", name, known))
    search = create_search(
        method, space, criteria, seed=seed, surrogate=surrogate, granularity=granularity
    )
    if not isinstance(problem, Scenario):
        return search.run(table.evaluate, budget, progress=progress)
    evaluations = search.plan(budget)
    if replications is None and evaluations > _SWEEP_FROM:
        replications = 1
    simulation = Simulation(
        problem, seed=seed, replications=replications, engine=engine, rule=rule, runner=_runner
    )
    simulation.check_size(evaluations)
    return search.run(simulation.evaluate, budget, progress=progress)
