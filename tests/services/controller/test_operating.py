"""Pauses, hours, protected devices, restarts and restores."""

import json
from collections import defaultdict

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.rig import HEALTHY, Rig
from twinloop_services.controller.audit import Entry
from twinloop_services.controller.pauses import ALL_FLEETS, set_pause
from twinloop_services.controller.records import COMMANDS, Order
from twinloop_services.transport.last_look import may_send
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.messages.device import Command

FEW = (*HEALTHY, "count=10")


def switch(rig, action, scope="plant"):
    set_pause(rig.log, scope, Entry(rig.clock(), "tester", action))


def copy_of(log):
    copy = SqliteLog()
    log._writer.backup(copy._writer)
    return copy


def restart(rig, log=None, **control):
    rig.clock.advance(5)
    rig.start_on(log or rig.log, **control)
    rig.control()


def changed(rig):
    return sum(device.config["frame_retries"] == 4 for device in rig.fleet.devices.values())


def at_the_canary(**control):
    rig = Rig(changes=FEW, mode="auto", **control)
    rig.run(5)
    rig.ask("create", config={"frame_retries": 4})
    assert changed(rig) == 1
    return rig


@pytest.mark.parametrize("scope", ["plant", ALL_FLEETS])
def test_a_pause_lets_no_further_device_change_outlives_a_restart_and_ends_in_a_rollback(scope):
    rig = at_the_canary()
    switch(rig, "pause", scope)
    restart(rig)
    for _ in range(20):
        rig.run()
        assert changed(rig) <= 1
    assert (changed(rig), rig.rollouts[0].outcome_code) == (0, "paused")
    assert rig.state.harmful_changes == []
    assert (
        rig.ask("approve", rollout=rig.ask("create", config={"min_be": 2}).rollout).status
        == "refused"
    )


def test_after_a_short_pause_the_rollout_goes_on():
    rig = at_the_canary()
    switch(rig, "pause")
    rig.run(8)
    switch(rig, "resume")
    assert (rig.finish_rollout().status, changed(rig)) == ("completed", 10)


def test_a_command_that_waits_is_not_sent_after_a_pause_or_a_start_unless_it_undoes():
    rig = Rig()
    order = Order("plant", "d", Command(1, {}), issued=10.0)
    assert may_send(rig.log, order, 20.0, started=5.0)
    assert not may_send(rig.log, order, 20.0, started=15.0)
    switch(rig, "pause")
    assert not may_send(rig.log, order, 20.0, started=5.0)
    assert may_send(rig.log, Order("plant", "d", Command(1, {}), 10.0, True), 20.0, started=5.0)


def test_leaving_auto_undoes_what_nobody_approved():
    rig = at_the_canary()
    restart(rig, mode="advise")
    assert (rig.finish_rollout().outcome_code, changed(rig)) == ("left_auto", 0)


@pytest.mark.parametrize("ending", ["abort", "complete"])
def test_an_old_copy_sends_nothing_and_drops_the_rollout_that_the_devices_have_moved_past(ending):
    rig = at_the_canary()
    backup = copy_of(rig.log)
    if ending == "abort":
        rig.ask("abort", rollout=1)
    rig.finish_rollout()
    orders, before = len(rig.orders), changed(rig)
    restart(rig, backup)
    assert rig.state.hold_kind == "listening"
    rig.run(4)
    assert (rig.rollouts[0].outcome_code, len(rig.orders)) == ("moved_past", orders)
    assert changed(rig) == before


def test_auto_keeps_to_its_hours_and_off_protected_devices():
    rig = Rig(
        changes=["count=10", "period_s=0.1"],
        mode="auto",
        hours=["08:05-09:00"],
        protected=["node-1*"],
    )
    rig.run(2)  # its clock begins at 08:00
    rig.run_until(lambda: rig.state.hold_kind == "hours")
    assert rig.orders == []
    rig.run_until(lambda: rig.orders)
    assert rig.clock() % 86_400 >= 8 * 3_600 + 5 * 60
    assert {step.device for step in rig.rollouts[0].steps} == {f"node-{n}" for n in range(2, 10)}


def test_a_device_whose_clock_is_ahead_gets_an_expiry_that_it_can_obey():
    def a_day_ahead(messages):
        for device, kind, body in messages:
            message = json.loads(body)
            message |= {"time": message["time"] + 86_400} if kind == "up" else {}
            yield device, kind, json.dumps(message).encode()

    rig = Rig(changes=FEW, mode="auto")
    rig.tamper = a_day_ahead
    rig.run(3)
    receive, expiries = rig.fleet.receive, []
    rig.fleet.receive = lambda *sent: (
        expiries.append(json.loads(sent[1])["expires"]) or receive(*sent)
    )
    rig.ask("create", config={"frame_retries": 4})
    assert expiries == [pytest.approx(rig.clock() + 86_400 + 300, abs=2)]


MOVES = (
    "report " * 6
    + "lose mend restart pause resume backup restore create create approve approve abort"
)


@settings(max_examples=12)
@given(st.lists(st.sampled_from(MOVES.split()), min_size=25, max_size=45), st.booleans())
def test_whatever_happens_no_value_is_unapproved_and_no_version_means_two_things(moves, is_late):
    rig = Rig(
        "vineyard", ["count=3", "radius_m=300", "tx_power_dbm=14"], waves=[0.3, 1.0], dwell_s=1e8
    )
    rig.run(3)
    values, approved, backup = iter(range(1, 99)), {14}, copy_of(rig.log)
    for move in ["create", "approve", *moves]:
        rig.clock.advance(3)
        latest = rig.rollouts[-1] if rig.rollouts else None
        if move == "report":
            rig.run(2)
        elif move in ("lose", "mend"):
            share = 0.4 * (move == "lose")
            rig.fleet.lost_commands, rig.fleet.late_commands = share, share * is_late
        elif move in ("pause", "resume"):
            switch(rig, move)
        elif move == "backup":
            backup = copy_of(rig.log)
        elif move in ("restart", "restore"):
            restart(rig, copy_of(backup) if move == "restore" else None)
        elif move == "create":
            rig.ask("create", config={"tx_power_dbm": 14 - next(values) / 10})
        elif latest and rig.ask(move, rollout=latest.id).status == "done" and move == "approve":
            approved |= {step.target.get("tx_power_dbm") for step in latest.steps}
        assert rig.configs("tx_power_dbm") <= approved
    meanings = defaultdict(set)
    for order in rig.orders:
        command = order.command
        meanings[order.device, command.version].add(
            (str(command.config), not command.revert_after_s)
        )
    assert all(len(each) == 1 for each in meanings.values())
    assert not rig.log.reader(COMMANDS, "dispatcher").poll(1)
