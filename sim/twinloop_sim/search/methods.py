"""The search methods by name, and the criteria that users state."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from twinloop_sim.arguments import several
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.kpis import HIGHER_IS_BETTER, RANKED, Goal
from twinloop_sim.search.base import Exhaustive, RandomSearch, Search
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria

METHODS = ("online", "gp-ucb", "offline", "exhaustive", "random")


def create_search(
    method: str,
    space: Space,
    criteria: Criteria,
    *,
    seed: int = 0,
    surrogate: str | None = None,
    granularity: int = 3,
    start_with: Iterable[Mapping[str, Any]] = (),
) -> Search:
    """Make the search that ``method`` names. The options are those of ``start_search``.

    The methods that learn are imported here, because their libraries take seconds to load.
    """
    if method in ("online", "gp-ucb"):
        from twinloop_sim.search.online import Online
        from twinloop_sim.search.ucb import UpperConfidenceBound

        bayesian = Online if method == "online" else UpperConfidenceBound
        return bayesian(space, criteria, seed=seed, surrogate=surrogate, start_with=start_with)
    if method == "offline":
        from twinloop_sim.search.offline import Offline

        return Offline(space, criteria, seed=seed, granularity=granularity)
    if method == "exhaustive":
        return Exhaustive(space, criteria, seed=seed)
    if method == "random":
        return RandomSearch(space, criteria, seed=seed)
    raise InputError(unknown("method", method, METHODS))


def state_criteria(
    weights: Mapping[str, float],
    goals: Iterable[Goal],
    minimize: Sequence[str],
    maximize: Sequence[str],
) -> Criteria:
    """Combine what a user asked for into criteria.

    A KPI in ``minimize`` or ``maximize`` takes that direction, and weighs 1 unless ``weights``
    says otherwise.
    """
    all_weights = dict.fromkeys([*minimize, *maximize], 1.0) | dict(weights)
    maximised = (HIGHER_IS_BETTER | set(maximize)) - set(minimize)
    return Criteria(all_weights, tuple(goals), maximised)


def start_search(
    parameters: Mapping[str, Sequence[Any]],
    *,
    method: str = "online",
    goals: Iterable[str] = (),
    weights: Mapping[str, float] | None = None,
    minimize: Sequence[str] = (),
    maximize: Sequence[str] = (),
    allows: Callable[[dict[str, Any]], bool] | None = None,
    start_with: Iterable[Mapping[str, Any]] = (),
    surrogate: str | None = None,
    granularity: int = 3,
    seed: int = 0,
) -> Search:
    """Start a search that you drive with ``ask`` and ``tell``, for an experiment of your own.

    It ranks by the KPIs in ``minimize`` and ``maximize``. If both are empty, it ranks by the usual
    four: ``delivery_pct``, ``latency_ms``, ``power_mw`` and ``cost``.

    :param parameters: the values that each parameter may take. Every combination is a candidate.
    :param method: ``"online"``, ``"gp-ucb"``, ``"offline"``, ``"exhaustive"`` or ``"random"``.
        They are described in docs/search.md.
    :param goals: bounds such as ``"loss<0.2"``. A configuration that meets them all ranks above
        any that does not.
    :param weights: how much each KPI counts in the ranking. Those ranked by weigh 1 by default.
    :param minimize: the KPIs to rank by for which lower is better.
    :param maximize: the KPIs to rank by for which higher is better.
    :param allows: takes a configuration, and says whether it may be tried. By default all may.
    :param start_with: configurations that ``online`` and ``gp-ucb`` try first. Any that is not a
        candidate is skipped.
    :param surrogate: the Gaussian processes of ``online`` and ``gp-ucb``: ``"gpytorch"`` or
        ``"sklearn"``. The default is GPyTorch if it is installed.
    :param granularity: how many values of each parameter the ``offline`` method samples.
    :param seed: fixes the search's random choices.
    :returns: the search, with the methods ``ask``, ``tell``, ``result`` and ``run``.
    :raises InputError: if an argument is wrong, or there are no candidates or too many.

    >>> search = start_search(
    ...     {"slots": range(1, 5), "guard_ms": [1, 5]},
    ...     method="exhaustive",
    ...     minimize=["delay"],
    ...     goals=["loss<0.3"],
    ...     allows=lambda config: config["slots"] * config["guard_ms"] <= 10,
    ... )
    >>> while configs := search.ask():
    ...     for config in configs:
    ...         delay = config["slots"] * (3 + config["guard_ms"])
    ...         loss = 1 / config["slots"] / config["guard_ms"]
    ...         search.tell(config, {"delay": delay, "loss": loss})
    >>> search.result().config
    {'slots': 1, 'guard_ms': 5}
    """
    minimize = several(minimize)
    maximize = several(maximize)
    default_weights = {} if minimize or maximize else dict.fromkeys(RANKED, 1.0)
    parsed_goals = [Goal.parse(goal) for goal in several(goals)]
    criteria = state_criteria(
        default_weights | dict(weights or {}), parsed_goals, minimize, maximize
    )
    return create_search(
        method,
        Space.grid(parameters, allows),
        criteria,
        seed=seed,
        surrogate=surrogate,
        granularity=granularity,
        start_with=start_with,
    )
