"""Waves are judged by goals and score, and a rollout's lessons and debts are kept."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.rig import HEALTHY, Rig
from twinloop_services.controller.candidates import Candidates, fingerprint
from twinloop_services.controller.planner import Dispute
from twinloop_services.controller.probes import choose_probe
from twinloop_services.controller.records import Expectation
from twinloop_services.controller.worth import judge_worth
from twinloop_sim import load_scenario
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.twin.what_if import what_if

PATIENT = {"min_be": 3, "max_be": 5, "csma_backoffs": 4, "frame_retries": 3}


def kpis(delivery_pct, power_mw):
    return {"delivery_pct": delivery_pct, "latency_ms": None, "power_mw": power_mw}


@pytest.mark.parametrize(
    ("before", "promised", "seen", "is_better", "is_broken"),
    [
        ((78, 1.0), (91, 1.39), (80, 1.39), False, True),
        ((52, 1.0), (91, 1.3), (88, 1.7), True, False),
        ((78, 1.0), (91, 1.39), (80, 0.9), True, False),
    ],
)
def test_worth(before, promised, seen, is_better, is_broken):
    packets = 5_000
    evidence = Evidence(
        sent=packets,
        packets_with_known_fate=packets,
        delivered=packets * seen[0] // 100,
        metered_s=1e3,
        energy_j=seen[1],
    )
    expectation = Expectation(kpis(*promised), kpis(*before))
    worth = judge_worth(load_scenario("factory"), kpis(*before), expectation, evidence, {})
    assert (worth.is_clearly_better, bool(worth.broken_promise)) == (is_better, is_broken)


def rolled_out_with(fault):
    rig = Rig()
    rig.run(12)
    rig.world.fault = fault
    rig.ask("approve", rollout=rig.ask("create", config=PATIENT).rollout)
    return rig, rig.finish_rollout()


def drawing(factor):
    def fault(network, settings):
        factors = np.where(np.asarray(settings["frame_retries"]) > 0, factor, 1.0)
        return replace(network, currents_ma=network.currents_ma * factors[:, None])

    return fault


@pytest.mark.parametrize(("factor", "status"), [(1.35, "completed"), (3.0, "rolled_back")])
def test_reaching_the_goal_excuses_some_power_over_the_forecast(factor, status):
    assert rolled_out_with(drawing(factor))[1].status == status


def test_a_broken_promise_is_undone_and_learned_from():
    def retries_do_not_help(network, settings):
        share = np.mean(np.asarray(settings["frame_retries"]) > 0)
        dropped = 0.17 * (share > 0.5)
        return replace(network, effects=replace(network.effects, dropped=dropped))

    rig, rollout = rolled_out_with(retries_do_not_help)
    assert (rollout.status, rollout.outcome_code) == ("rolled_back", "not_worth_it")
    rig.run(8)
    promised_pct = rollout.predicted["delivery_pct"]
    assert what_if(rig.twin, PATIENT, {}).kpis["delivery_pct"] < promised_pct - 8


def test_nearly_the_same_change_counts_as_a_repeat():
    rig = Rig()
    rig.run(2)
    candidates = Candidates(rig.twin, {}, ())
    harmful = [fingerprint({"any": PATIENT})]
    assert candidates.repeats(candidates.realised(PATIENT | {"max_be": 6}), harmful)
    assert not candidates.repeats(candidates.realised({"min_be": 2}), harmful)
    assert not candidates.repeats(
        candidates.realised(PATIENT | {"min_be": 7, "max_be": 8}), harmful
    )


def deaf_rig(is_deaf_to):
    rig = Rig(changes=HEALTHY)
    rig.run(12)
    receive = rig.fleet.receive
    rig.fleet.receive = lambda name, body: [] if is_deaf_to(rig, name) else receive(name, body)
    rig.ask("approve", rollout=rig.ask("create", config={"frame_retries": 4}).rollout)
    return rig


@pytest.mark.parametrize("while_it_is", ["running", "confirming"])
def test_it_goes_back_for_a_device_that_missed_its_commands(while_it_is):
    def is_deaf_to(rig, name):
        first = rig.rollouts[0]
        return name == first.steps[-1].device and first.status == while_it_is

    rig = deaf_rig(is_deaf_to)
    rig.run(70)  # past the end of any trial
    assert [(each.status, each.is_catch_up) for each in rig.rollouts] == [
        ("completed", False),
        ("completed", True),
    ]
    assert rig.configs("frame_retries") == {4}


def test_it_gives_up_on_a_device_that_never_listens():
    rig = deaf_rig(lambda rig, name: name == rig.rollouts[0].steps[-1].device)
    rig.run(70)
    assert len(rig.rollouts) == 4
    assert (rig.state.owed, rig.state.harmful_changes) == (None, [])


def test_a_probe_for_a_dispute_keeps_to_the_goals_and_says_what_it_is_for():
    rig = Rig(effects=["bursts"])
    rig.run(12)
    candidates = Candidates(rig.twin, {}, ())
    probe = choose_probe(candidates, 1, Dispute(candidates.realised(PATIENT), 0.5))
    assert "of which 50% prefer min_be=3" in probe.reason
    assert probe.predicted["delivery_pct"] >= probe.before["delivery_pct"] - 1
