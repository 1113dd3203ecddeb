"""How near to the best row do the searches come, on the COSIMIA authors' ns-3 tables?"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.data import DATA
from benchmarks.processes import on_processes
from twinloop_sim.kpis import Goal
from twinloop_sim.search.methods import create_search
from twinloop_sim.search.table import KpiTable
from twinloop_sim.search.topsis import Criteria, Scale

CASES = {"6lowpan": 50, "lorawan": 30, "wifi": 20}  # with their budgets
# The proximity that the paper prints in its Tables 7 and 8.
PUBLISHED = {
    "gradient_boosting": (0.99, 0.99),
    "extra_trees": (0.99, 0.99),
    "random_forest": (0.98, 0.99),
    "nearest_neighbours": (0.98, 0.997),
    "support_vector": (0.94, 0.94),
    "linear": (0.79, 0.81),
}


class Case:
    def __init__(self, name: str) -> None:
        self.table, self.budget = KpiTable(DATA / f"cosimia/{name}.csv"), CASES[name]
        self.space = space = self.table.space
        self.criteria = Criteria(
            dict.fromkeys(self.table.kpi_names, 1.0), (Goal.parse("delivery_pct>90"),)
        )
        values = self.criteria.table(
            self.table.evaluate([space.config(i) for i in range(len(space))])
        )
        scale = Scale.over(values, self.criteria)
        self.score = scale.paper_score(values)
        self.merit, self.closeness = scale.merit(values), scale.closeness(values)

    def rank(self, config: dict[str, Any]) -> int:
        """Equal rows share the best of their ranks."""
        return int(1 + (self.merit > self.merit[self.space.find(config)]).sum())


def ours(method: str, surrogate: str | None, case: Case, seed: int) -> dict[str, Any]:
    search = create_search(method, case.space, case.criteria, seed=seed, surrogate=surrogate)
    return search.run(case.table.evaluate, case.budget).config


def optuna_search(sampler: str, case: Case, seed: int, **options: Any) -> dict[str, Any]:
    """Optuna is given the true score, which ours have to estimate, and pays nothing for repeats."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(
        direction="maximize", sampler=getattr(optuna.samplers, sampler)(seed=seed, **options)
    )
    paid: dict[int | None, dict[str, Any]] = {}
    while len(paid) < case.budget and len(study.trials) < 2 * case.budget:
        trial = study.ask()
        config = {n: v[trial.suggest_int(n, 0, len(v) - 1)] for n, v in case.space.values.items()}
        paid[row := case.space.find(config)] = config
        study.tell(trial, case.score[row] if row is not None else 0.0)
    return min(paid.values(), key=case.rank)


SEARCHES: dict[str, Callable[[Case, int], dict[str, Any]]] = {
    "online, scikit-learn": partial(ours, "online", "sklearn"),
    "online, GPyTorch": partial(ours, "online", "gpytorch"),
    "the paper's GP-UCB": partial(ours, "gp-ucb", "sklearn"),
    "random": partial(ours, "random", None),
    "Optuna TPE": partial(optuna_search, "TPESampler"),
    "Optuna GP": partial(optuna_search, "GPSampler"),
    "Optuna GP, noiseless": partial(optuna_search, "GPSampler", deterministic_objective=True),
}


def run(name: str, search: str, seeds: int) -> str:
    case, ranks, seconds = Case(name), [], []
    for seed in range(seeds):
        start = time.perf_counter()
        ranks.append(case.rank(SEARCHES[search](case, seed)))
        seconds.append(time.perf_counter() - start)
    return (
        f"{name:8} {search:21} {np.median(ranks):7g} {np.mean(ranks):7.1f} "
        f"{max(ranks):6} {np.median(seconds):8.1f}"
    )


def offline() -> None:
    print(
        "\noffline: table, evaluations, regressor, its choice, rank, proximity (ours, the paper's)"
    )
    for column, name in enumerate(("6lowpan", "lorawan")):
        case = Case(name)
        result = create_search("offline", case.space, case.criteria).run(case.table.evaluate)
        best = case.closeness[case.merit.argmax()]
        for regressor, found in result.details["regressors"].items():
            proximity = case.closeness[case.space.find(found["config"])] / best
            print(
                f"{name:8} {result.evaluations:4} {regressor:19} "
                f"{list(found['config'].values())!s:18}"
                f"{case.rank(found['config']):6} {proximity:6.3f} {PUBLISHED[regressor][column]:6}"
            )


def main(seeds: int = 20) -> None:
    print(f"table    search, {seeds} seeds       median    mean  worst  seconds")
    for line in on_processes(run, [(name, search, seeds) for name in CASES for search in SEARCHES]):
        print(line, flush=True)
    offline()


if __name__ == "__main__":
    main()
