"""One call that searches a scenario or a table."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from twinloop_sim.arguments import several
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import column_name
from twinloop_sim.kpis import REPORTED, Goal
from twinloop_sim.radio.parameters import is_consistent
from twinloop_sim.scale.rules import Rule
from twinloop_sim.scenario.load import as_scenario, example_names
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.base import Progress
from twinloop_sim.search.methods import create_search, state_criteria
from twinloop_sim.search.result import SearchResult
from twinloop_sim.search.space import Space
from twinloop_sim.search.table import KPI_COLUMNS, KpiTable
from twinloop_sim.search.topsis import Criteria
from twinloop_sim.simulation.runs import Runner, on_this_machine
from twinloop_sim.simulation.simulation import Simulation

# Past this many evaluations, each gets one replication unless told otherwise. It trades the
# precision of each against the time that a sweep takes.
_SWEEP_FROM = 1_000


def parse_weights(assignments: Iterable[str]) -> dict[str, float]:
    """Read weights that are written ``KPI=NUMBER``.

    >>> parse_weights(["power_mw=2", "cost=0"])
    {'power_mw': 2.0, 'cost': 0.0}
    """
    weights = {}
    for assignment in assignments:
        name, _, number = assignment.partition("=")
        try:
            weights[column_name(name)] = float(number)
        except ValueError as error:
            raise InputError(f"{assignment!r} is not KPI=NUMBER") from error
    return weights


def optimize(
    problem: Scenario | Path | str | Mapping[str, Any],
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
    """Find the best configuration of a scenario by simulation, or the best row of a table.

    Configurations that meet every goal come first, and TOPSIS closeness ranks them.

    :param problem: a scenario, as ``simulate`` takes it; or the path of a table that has columns
        of parameters and columns of KPIs. A ``.toml`` or ``.json`` file is a scenario.
    :param method: ``"online"``, ``"gp-ucb"``, ``"offline"``, ``"exhaustive"`` or ``"random"``.
        They are described in docs/search.md.
    :param budget: the most configurations to evaluate. The default is 50 for ``online`` and
        ``gp-ucb``, and otherwise as many as the method can use.
    :param goals: bounds such as ``"delivery_pct>90"``. They take the place of the scenario's own
        goals on the same KPIs.
    :param weights: how much each KPI counts in the ranking. They take the place of the scenario's
        own weights on the same KPIs.
    :param minimize: more KPIs to rank by, for which lower is better.
    :param maximize: more KPIs to rank by, for which higher is better.
    :param surrogate: the Gaussian processes of ``online`` and ``gp-ucb``: ``"gpytorch"`` or
        ``"sklearn"``. The default is GPyTorch if it is installed.
    :param granularity: how many values of each parameter the ``offline`` method samples.
    :param engine: ``"fast"`` for Twinloop's own simulator, or ``"ns3"``. A table ignores it.
    :param replications: how many runs each evaluation averages. The default is as for
        ``simulate``, or one in a search of over 1,000 evaluations. A table ignores it.
    :param seed: fixes the random draws of both the search and the simulation.
    :param rule: your own function for the scenario's ``[rule]``, as for ``simulate``.
    :param progress: called as the search goes on, with the evaluations done and planned.
    :param _runner: private; where the simulation's runs are done.
    :returns: the best configuration as ``config``, with its ``kpis``, its ``score`` and whether it
        ``meets_goals``; also the ``best`` few, the ``pareto_front``, the ``binding_goals`` and the
        ``convergence``. If none meets the goals, the best is the nearest to them.
    :raises InputError: if an argument or the table is wrong, or the work is past a limit.

    >>> from twinloop_sim import load_scenario, optimize
    >>> result = optimize(load_scenario("vineyard"), method="random", budget=10, replications=2)
    >>> result.evaluations, result.meets_goals
    (10, True)
    >>> "spreading_factor" in result.config
    True
    """
    minimize = [column_name(name) for name in several(minimize)]
    maximize = [column_name(name) for name in several(maximize)]
    parsed_goals = [Goal.parse(goal) for goal in several(goals)]
    for goal in parsed_goals:
        goal.warn_if_a_share()
    if isinstance(problem, Mapping) or _names_a_scenario(problem):
        problem = as_scenario(problem)
    if isinstance(problem, Scenario):
        space = Space.grid(problem.search_values(), partial(is_consistent, problem.parameters))
        known_kpis = list(REPORTED)
        default_weights = problem.kpi_weights
        parsed_goals = _with_goals_of(problem, parsed_goals)
    else:
        named_kpis = [*minimize, *maximize, *(goal.kpi for goal in parsed_goals)]
        table = KpiTable(Path(problem), named_kpis)
        space = table.space
        known_kpis = table.kpi_names
        default_weights = {name: 1.0 for name in known_kpis if name in KPI_COLUMNS}

    all_weights = default_weights | dict(weights or {})
    criteria = state_criteria(all_weights, parsed_goals, minimize, maximize)
    _check_kpi_names(criteria, known_kpis)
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


def _names_a_scenario(problem: Scenario | Path | str) -> bool:
    if isinstance(problem, Scenario):
        return False
    is_example = str(problem) in example_names() and not Path(problem).is_file()
    return is_example or Path(problem).suffix.lower() in (".toml", ".json")


def _with_goals_of(scenario: Scenario, given: list[Goal]) -> list[Goal]:
    """The given goals, followed by the scenario's own on any other KPIs."""
    overridden = {goal.kpi for goal in given}
    return given + [goal for goal in scenario.parsed_goals if goal.kpi not in overridden]


def _check_kpi_names(criteria: Criteria, known_kpis: list[str]) -> None:
    for name in (*criteria.weights, *criteria.names):
        if name not in known_kpis:
            raise InputError(unknown("KPI", name, known_kpis))
