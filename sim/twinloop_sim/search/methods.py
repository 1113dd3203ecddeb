"""The search methods, by name."""

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.search.base import Exhaustive, RandomSearch, Search
from twinloop_sim.search.space import Space
from twinloop_sim.search.topsis import Criteria

METHODS = ("online", "exhaustive", "random")


def create_search(
    method: str, space: Space, criteria: Criteria, *, seed: int = 0, surrogate: str | None = None
) -> Search:
    if method == "online":
        from twinloop_sim.search.online import Online  # scipy.stats is slow to import

        return Online(space, criteria, seed=seed, surrogate=surrogate)
    if method not in METHODS:
        raise InputError(unknown("method", method, METHODS))
    return (Exhaustive if method == "exhaustive" else RandomSearch)(space, criteria, seed=seed)
