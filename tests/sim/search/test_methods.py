import math

import numpy as np
import pytest

from benchmarks.search import Case, ours
from tests.support.needs import shared
from tests.support.servers import twinloop_json
from twinloop_sim import InputError, optimize, start_search
from twinloop_sim.search.methods import METHODS
from twinloop_sim.search.surrogates import SURROGATES, load_surrogate

GRID = {"x": range(12), "y": range(12), "mode": ["eco", "turbo"]}


@pytest.fixture(params=SURROGATES)
def surrogate(request):
    pytest.importorskip(request.param)
    return request.param


def bowl(config):
    """Cost is least at (3, 8) in eco mode, but the goal on quality needs x of at least 5."""
    cost = 1 + (config["x"] - 3) ** 2 + (config["y"] - 8) ** 2 + 9 * (config["mode"] == "turbo")
    return {"cost": cost, "quality": 10.0 * config["x"]}


def searched(function=bowl, budget=30, grid=GRID, **options):
    options = {"minimize": ["cost"], "goals": ["quality>45"], "surrogate": "sklearn"} | options
    return start_search(grid, **options).run(lambda configs: list(map(function, configs)), budget)


class TestEverySurrogate:
    def test_it_interpolates_and_is_unsure_far_away(self, surrogate):
        points = np.random.default_rng(0).uniform(0, 0.6, (30, 2))
        model = load_surrogate(surrogate)[1](2)
        model.fit(points, np.sin(6 * points[:, 0]), tune=True)
        mean, deviation = model.predict(np.array([[0.3, 0.3], [0.3, 1.0], [1.0, 0.3]]))
        assert mean[:2] == pytest.approx(math.sin(1.8), abs=0.05)  # it found that y is idle
        assert deviation[2] > 5 * deviation[1]

    def test_it_averages_noisy_repeats(self, surrogate):
        model = load_surrogate(surrogate)[1](1)
        model.fit(np.full((50, 1), 0.5), np.random.default_rng(0).normal(0, 1, 50), tune=True)
        (mean,), (deviation,) = model.predict(np.array([[0.5]]))
        assert (abs(mean) < 0.3, deviation) == (True, pytest.approx(1, abs=0.2))

    def test_the_search_finds_the_optimum_on_the_edge_of_its_goal(self, surrogate):
        result = searched(surrogate=surrogate)
        assert result.config == {"x": 5, "y": 8, "mode": "eco"}
        assert (result.binding_goals, result.details) == (["quality>45"], {"surrogate": surrogate})
        assert result.convergence[-1] == result.score

    @pytest.mark.parametrize("method", ["online", "gp-ucb"])
    def test_degenerate_evidence_gives_a_proposal_or_an_end(self, surrogate, method):  # fault 16
        options = {"method": method, "surrogate": surrogate, "goals": ["delivery_pct>90"]}
        search = start_search(GRID, **options)
        for _ in range(50):
            search.tell({"x": 1, "y": 1, "mode": "eco"}, {"delivery_pct": 50.0})
        assert all(search.ask() for _ in range(10))

        nothing = {"delivery_pct": 0.0, "latency_ms": None, "power_mw": 1.0}
        result = searched(lambda _: nothing, 12, minimize=[], **options)
        assert (result.meets_goals, result.evaluations, result.binding_goals) == (
            False,
            12,
            ["delivery_pct>90"],
        )

        search = start_search({"x": range(7)}, **options)
        assert (
            search.run(lambda configs: [{"delivery_pct": 95.0}] * len(configs), 99).evaluations == 7
        )
        assert search.ask() == []


def test_the_two_surrogates_are_the_same_model():
    pytest.importorskip("gpytorch")
    points, asked = np.random.default_rng(1).random((2, 25, 3))
    answers = []
    for name in SURROGATES:
        model = load_surrogate(name)[1](3)
        model.fit(points, np.cos(4 * points[:, 0]) + points[:, 1], tune=True)
        answers.append(np.array(model.predict(asked)))
    assert answers[0] == pytest.approx(answers[1], abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_its_budget_its_constraint_and_its_seed(method):
    def run():
        seen = []
        budget = None if method == "exhaustive" else 25
        result = searched(
            lambda c: seen.append(c) or bowl(c),
            budget,
            method=method,
            allows=lambda c: c["x"] <= c["y"],
            seed=3,
        )
        assert result.evaluations == len(seen) == len({str(c) for c in seen}) <= (budget or 156)
        assert all(config["x"] <= config["y"] for config in seen)
        return seen

    assert run() == run()


def test_noise_and_missing_kpis_do_not_derail_the_search():
    random = np.random.default_rng(0)

    def rough(config):
        kpis = bowl(config)
        return kpis | {"cost": None if config["y"] < 3 else kpis["cost"] * random.lognormal(0, 0.1)}

    assert bowl(searched(rough, 40).config)["cost"] <= 6


def test_a_warm_start_is_tried_first():
    best = {"x": 5, "y": 8, "mode": "eco"}
    assert searched(budget=1, start_with=[{"x": 99}, best]).config == best


def test_the_front_holds_exactly_what_nothing_dominates():
    result = searched(budget=None, method="exhaustive", maximize=["quality"], goals=[])
    assert sorted(each.config["x"] for each in result.pareto_front) == list(range(3, 12))
    assert {(each.config["y"], each.config["mode"]) for each in result.pareto_front} == {(8, "eco")}


def test_an_exhaustive_search_refuses_a_budget_that_is_too_small():
    with pytest.raises(InputError, match="needs 288 evaluations"):
        searched(method="exhaustive")


@pytest.mark.parametrize(
    ("table", "winner", "score"),
    [("6lowpan", [3, 4, 3, 4, 0], 0.8817), ("lorawan", [5, 8, 0, 1, 0], 0.9516)],
)
def test_exhaustive_search_returns_the_papers_winner(table, winner, score):
    result = twinloop_json(
        "optimize",
        "--table",
        shared(f"cosimia/{table}.csv"),
        "--method",
        "exhaustive",
        "--goal",
        "delivery_pct>90",
    )
    assert (list(result["config"].values()), result["score"]) == (
        winner,
        pytest.approx(score, abs=5e-5),
    )


def test_offline_cosimia_samples_as_the_paper_did_and_checks_each_regressor():
    result = optimize(shared("cosimia/6lowpan.csv"), method="offline", goals=["delivery_pct>90"])
    assert 405 <= result.evaluations <= 411
    assert [bool(each["kpis"]) for each in result.details["regressors"].values()] == [True] * 6
    assert result.config["gateways"] == 3


def test_the_default_finds_case_bs_best_row_in_thirty_evaluations(surrogate):
    shared("cosimia/lorawan.csv")
    case = Case("lorawan")
    assert np.median([case.rank(ours("online", surrogate, case, seed)) for seed in range(3)]) == 1


def test_a_table_may_have_named_values_other_kpis_and_repeats(tmp_path):
    rows = [
        "Antenna;Slots;Throughput;Cost",
        "whip;1;5;10",
        "whip;1;7;10",
        "patch;1;9;10",
        "patch;2;;5",
    ]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    result = optimize(
        tmp_path / "t.csv", method="exhaustive", maximize=["Throughput"], goals=["throughput>=6"]
    )
    assert result.config == {"antenna": "patch", "slots": 1}
    assert [each.kpis["throughput"] for each in result.best] == [9, 6, None]
