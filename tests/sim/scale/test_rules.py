import numpy as np
import pytest

from tests.support.scenarios import scenario
from tests.support.servers import twinloop
from twinloop_sim import InputError, optimize, simulate

ADR = {
    "devices": {"count": 300, "radius_m": 4_000, "period_s": 200},
    "duration_s": 5_000,
    "propagation": {"fading_db": 4},
    "config": {"spreading_factor": 12},
    "rule": {"name": "adr", "steps": 6},
}


def test_under_adr_a_fleet_speeds_up_over_time_and_saves_power():
    first, *_, last = simulate(scenario("lorawan", **ADR), replications=2).timeline
    assert (first["spreading_factor"], 7 < last["spreading_factor"] < 11) == (12, True)
    assert last["power_mw"] < 0.6 * first["power_mw"]
    assert last["delivery_pct"] > first["delivery_pct"]


def test_adaptive_backoff_lifts_a_crowded_cell():
    chosen = scenario(
        devices={"count": 60, "period_s": 0.4, "arrivals": "synchronized"},
        config={"min_be": 1},
        rule={"name": "adaptive-backoff"},
        duration_s=8,
    )
    answer = simulate(chosen, replications=2)
    assert answer.timeline[-1]["min_be"] > 5
    assert answer.kpis["delivery_pct"] > answer.timeline[0]["delivery_pct"] + 20


def test_cosimia_tunes_the_rule_and_not_what_the_rule_sets():
    chosen = scenario("lorawan", **ADR, goals={"delivery_pct": ">90"})
    found = optimize(chosen, budget=8, replications=1, surrogate="sklearn")
    careless = chosen.changed({"rule": {"parameters": {"margin_db": 0}}})
    assert list(found.config) == ["margin_db"]
    assert found.kpis["delivery_pct"] > 90 > simulate(careless, replications=1).kpis["delivery_pct"]


def test_a_users_own_rule_is_followed_within_range_and_can_be_tuned():
    def quieter(seen, parameters):
        return {"tx_power_dbm": seen.settings["tx_power_dbm"] - parameters["step_db"]}

    rule = {"name": "quieter", "steps": 4, "parameters": {"step_db": 7}}
    chosen = scenario(rule=rule, search={"step_db": [0, 9]}, devices={"hardware": "at86rf231"})
    steps = simulate(chosen, rule=quieter, replications=1).timeline
    assert [step["tx_power_dbm"] for step in steps] == [0, -7, -14, -17]
    weights = {"latency_ms": 0, "delivery_pct": 0}
    assert optimize(chosen, rule=quieter, method="exhaustive", weights=weights).config == {
        "step_db": 9
    }


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (None, "unknown rule 'mine'"),
        (lambda *_: {"minbe": 1}, "did you mean 'min_be'"),
        (lambda *_: {"min_be": 7}, "min_be above max_be"),
        (lambda *_: {"min_be": np.ones(3)}, "3 values for 10 devices"),
    ],
)
def test_a_faulty_rule_is_explained(rule, message):
    with pytest.raises(InputError, match=message):
        simulate(scenario(rule={"name": "mine"}), rule=rule)


def test_the_command_line_shows_the_steps():
    flags = ["--set", "rule.name=adr", "--set", "rule.parameters.margin_db=5"]
    assert "Under the rule" in twinloop("simulate", "vineyard", *flags).stdout
    assert "adr is not for 802.15.4" in twinloop("simulate", "factory", *flags).stderr
