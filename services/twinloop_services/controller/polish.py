"""The last steps of a search, among the neighbours of the best configuration so far.

The best one lies on the edge of a goal, where a surrogate is least exact. To move along that edge,
two parameters must change at once.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import combinations, product

import numpy as np

from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.parameters import Config, Value
from twinloop_sim.search.topsis import Scale

_STEPS_IN_A_RANGE = 6  # a parameter with many values moves by more than one


def _neighbours(config: Config, values: Mapping[str, Sequence[Value]]) -> Iterator[Config]:
    """The configurations that are a step away in one parameter, and then in two."""
    moves = []
    for name, options in values.items():
        ordered = sorted(options)
        place = int(np.abs(np.subtract(ordered, config[name])).argmin())
        step = max(len(ordered) // _STEPS_IN_A_RANGE, 1)
        places = {max(place - step, 0), min(place + step, len(ordered) - 1)} - {place}
        moves.append([{name: ordered[each]} for each in sorted(places)])
    for alone in moves:
        yield from (config | move for move in alone)
    for firsts, seconds in combinations(moves, 2):
        yield from (config | first | second for first, second in product(firsts, seconds))


def polish(
    configs: list[Config],
    kpis: list[Kpis],
    values: Mapping[str, Sequence[Value]],
    is_allowed: Callable[[Config], bool],
    evaluate: Callable[[list[Config]], list[Kpis]],
    scale: Scale,
    budget: int,
) -> None:
    """Add up to ``budget`` more configurations and their KPIs to the two lists."""
    while budget > 0:
        table = scale.criteria.table(kpis)
        best = configs[int(scale.including(table).merit(table).argmax())]
        untried = [c for c in _neighbours(best, values) if c not in configs and is_allowed(c)]
        if not untried:
            return
        configs += untried[:budget]
        kpis += evaluate(untried[:budget])
        budget -= len(untried)
