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
    """The methods that learn are imported here, because their libraries take seconds to load."""
    if method in ("online", "gp-ucb"):
        from twinloop_sim.search.online import Online
        from twinloop_sim.search.ucb import UpperConfidenceBound

        bayesian = Online if method == "online" else UpperConfidenceBound
        return bayesian(space, criteria, seed=seed, surrogate=surrogate, start_with=start_with)
    if method == "offline":
        from twinloop_sim.search.offline import Offline

        return Offline(space, criteria, seed=seed, granularity=granularity)
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    return (Exhaustive if method == "exhaustive" else RandomSearch)(space, criteria, seed=seed)


def state_criteria(
    weights: Mapping[str, float],
    goals: Iterable[Goal],
    minimize: Sequence[str],
    maximize: Sequence[str],
) -> Criteria:
    named = dict.fromkeys([*minimize, *maximize], 1.0)
    return Criteria(
        named | dict(weights), tuple(goals), (HIGHER_IS_BETTER | set(maximize)) - set(minimize)
    )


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
    """A search over every combination of the values that ``allows`` accepts, to ask and tell.

    It ranks by the KPIs in ``minimize`` and ``maximize``, or else by Twinloop's usual four.
    """
    minimize, maximize = several(minimize), several(maximize)
    usual = {} if minimize or maximize else dict.fromkeys(RANKED, 1.0)
    criteria = state_criteria(
        usual | dict(weights or {}), map(Goal.parse, several(goals)), minimize, maximize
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
