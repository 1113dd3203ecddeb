"""A fleet that is learned on a sample. The sizes are lowered, so that 300 devices are large."""

import threading

import numpy as np
import pytest

from tests.support.rig import FLEET, Rig
from twinloop_services.controller import groups, planner
from twinloop_services.controller.candidates import Candidates
from twinloop_services.controller.groups import for_whole_fleet
from twinloop_services.controller.records import JOBS
from twinloop_services.controller.requests import submit
from twinloop_streams.fleet_stage import sampling
from twinloop_streams.log.catalogue import MEMBERS
from twinloop_streams.runtime.fleets import load_whole_twin
from twinloop_streams.runtime.workers import FleetWorker
from twinloop_streams.twin.what_if import what_if

CELLS = ("count=300", "gateways=10", "radius_m=70")
CITY = ("count=300", "gateways=2", "period_s=120", "radius_m=2500", "spreading_factor=10")


@pytest.fixture(autouse=True)
def small_samples(monkeypatch):
    monkeypatch.setattr(sampling, "LARGEST_WHOLE_FLEET", 200)
    monkeypatch.setattr(sampling, "SAMPLED_DEVICES", 90)


def learned(example, changes, intervals=12):
    rig = Rig(example, changes, budget=10)
    controller, rig.controller = rig.controller, None
    rig.run(intervals)
    rig.controller = controller
    return rig


@pytest.mark.parametrize(
    ("example", "changes", "config"),
    [
        ("factory", CELLS, {"frame_retries": 3, "min_be": 3}),
        ("vineyard", CITY, {"spreading_factor": 9}),
    ],
)
def test_a_sample_answers_for_the_whole_fleet(example, changes, config):
    rig = learned(example, changes)
    assert rig.twin.calibration.fault is None
    assert len(rig.twin.members) < 130
    assert sum(cohort.devices for cohort in rig.windows[-1].cohorts) == 300
    answer, truth = what_if(rig.twin, config, {}), rig.truth(config)
    assert answer.resolution.sampled_from == 300
    for kpi in ("delivery_pct", "power_mw"):
        low, high = answer.intervals[kpi]
        assert low <= truth[kpi] <= high < 1.3 * low
    crowded = what_if(rig.twin, config, {"count": 900})
    assert crowded.resolution.sampled_from == 900
    assert crowded.kpis["delivery_pct"] < answer.kpis["delivery_pct"]


def test_a_smaller_budget_simulates_less_and_has_wider_intervals():
    twin = learned("vineyard", ("count=200", "duration_s=400000"), 3).twin

    def width(budget_s):
        answers = [what_if(twin, {}, {}, budget_s=budget_s, seed=seed) for seed in range(3)]
        return np.mean([np.ptp(answer.intervals["bytes_per_joule"]) for answer in answers])

    assert width(0.01) > width(2)


def test_members_outside_the_sample_are_stored_once_a_window_and_restored_as_they_were():
    rig = learned("vineyard", CITY, 4)
    rig.stages[1].batch = 1
    rig.run()
    in_memory = rig.stages[1]._fleets._states[FLEET].members
    outside = [m for m in MEMBERS.values(rig.log) if m.name not in rig.twin.sample.places_m]
    assert sum(member.pending is None for member in outside) <= 1
    restored = FleetWorker(rig.log)._fleets._state(FLEET, []).members
    assert restored == in_memory


def test_advice_that_was_found_on_the_sample_is_rolled_out_to_every_device():
    rig = learned("factory", CELLS)
    before = rig.truth({})["delivery_pct"]
    job = rig.ask("optimize")
    rollout = rig.rollouts[-1]
    assert (job.status, len(rollout.steps) > 270) == ("done", True)
    assert rig.ask("approve", rollout=rollout.id).status == "done"
    assert rig.finish_rollout().status == "completed"
    assert rig.truth({})["delivery_pct"] > before + 5


def test_no_device_is_weakened_on_the_word_of_a_stronger_one():
    rig = learned("vineyard", CITY, 6)
    twin, whole = rig.twin, load_whole_twin(rig.log, rig.definition)

    def level_db(member):
        return member.summary.evidence.snr_sum_db / max(member.summary.evidence.snr_samples, 1)

    strongest = sorted(twin.members, key=lambda member: member.loss_db)[:30]
    targets = {member.name: {"spreading_factor": 7} for member in strongest}
    plan = planner.Plan("better_score", "", targets=targets)
    spread = for_whole_fleet(plan, twin, Candidates(whole, {}, (), is_advice=False), ())
    changed = [level_db(member) for member in whole.members if member.name in spread.targets]
    assert 60 < len(changed) < 130
    assert min(changed) >= min(map(level_db, strongest))

    everyone = {member.name: {"spreading_factor": 9} for member in twin.members}
    plan = planner.Plan("better_score", "", targets=everyone)
    weakest = min(whole.members, key=level_db)
    held = [member.name for member in twin.members if level_db(member) < np.median(changed) - 15]
    spread = for_whole_fleet(
        plan, twin, Candidates(whole, {}, (), is_advice=False), [*held, weakest.name]
    )
    assert spread.targets
    assert weakest.name not in spread.targets


def test_the_forecast_keeps_each_targets_share_where_many_devices_report_one_level(monkeypatch):
    rig = learned("vineyard", CITY, 3)
    whole = load_whole_twin(rig.log, rig.definition)
    exact_dbm = groups._levels_dbm
    monkeypatch.setattr(groups, "_levels_dbm", lambda twin: exact_dbm(twin).round(-1))
    others = [member for member in whole.members if member.name not in rig.twin.sample.places_m]
    left_as_they_are = len(others) // 10
    targets = {member.name: {"spreading_factor": 7} for member in others[left_as_they_are:]}
    forecast_on = groups._as_the_others(rig.twin, whole, targets)
    share_changed = np.mean([bool(target) for target in forecast_on.values()])
    assert share_changed == pytest.approx(0.9, abs=0.04)


def test_a_search_shows_progress_and_can_be_cancelled(monkeypatch):
    rig = learned("factory", ("count=20",))
    is_polishing, may_go_on = threading.Event(), threading.Event()
    polish = planner.polish

    def held_polish(*arguments):
        is_polishing.set()
        may_go_on.wait(60)
        polish(*arguments)

    monkeypatch.setattr(planner, "polish", held_polish)
    request = submit(rig.log, FLEET, "optimize")
    rig.controller.step()
    search = rig.controller._fleets[FLEET]._searcher.current
    assert is_polishing.wait(60)
    rig.controller.step()
    assert 0 < JOBS.get(rig.log, f"{FLEET}/{request.id}").progress < 1
    assert rig.ask("cancel", job=request.id).status == "done"
    may_go_on.set()
    assert type(search.future.exception(60)).__name__ == "CancelledError"
    assert JOBS.get(rig.log, f"{FLEET}/{request.id}").status == "cancelled"
    assert rig.rollouts == []
    assert rig.ask("cancel", job=request.id).status == "refused"
