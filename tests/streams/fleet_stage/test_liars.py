"""Devices that report nonsense are named, and do not move the twin."""

import json

import pytest

from tests.support.rig import HEALTHY, Rig, learning_rig
from twinloop_services.api.views import one_device_view
from twinloop_streams.twin.what_if import what_if

LIES = {"sent": 20, "latency_ms": 1e3, "energy_j": 1e3, "uptime_s": 1e3}


def lying(fields_by_device):
    def tamper(messages):
        for device, kind, body in messages:
            report, field = json.loads(body), fields_by_device.get(device)
            if field == "latency_ms" and report.get(field):
                report[field] = [LIES[field] * each for each in report[field]]
            elif kind == "up" and report.get(field):
                report[field] *= LIES[field]
            yield device, kind, json.dumps(report).encode()

    return tamper


def flags(rig):
    views = {name: one_device_view(rig.log, "plant", name) for name in rig.fleet.devices}
    return {name: view["flags"] for name, view in views.items() if view["flags"]}


@pytest.fixture(scope="module")
def honest():
    rig = learning_rig(changes=HEALTHY)
    rig.run(14)
    assert not flags(rig)
    return what_if(rig.twin, {"frame_retries": 1}, {}).kpis


@pytest.mark.parametrize(
    "fields", [("sent", "latency_ms", "energy_j"), ("uptime_s", "energy_j", "sent")]
)
def test_three_liars_are_flagged_and_what_ifs_hold(honest, fields):
    liars = dict(zip(("node-2", "node-9", "node-17"), fields, strict=True))
    rig = learning_rig(changes=HEALTHY)
    rig.tamper = lying(liars)
    rig.run(14)
    assert flags(rig) == {name: [f"implausible_{field}"] for name, field in liars.items()}
    kpis = what_if(rig.twin, {"frame_retries": 1}, {}).kpis
    for kpi in ("delivery_pct", "latency_ms", "power_mw", "battery_days"):
        assert kpis[kpi] == pytest.approx(honest[kpi], rel=0.1)


def test_a_warning_names_the_unit_and_goes_once_the_device_is_repaired():
    rig = learning_rig(changes=HEALTHY)
    rig.tamper = lying({"node-2": "latency_ms"})
    rig.run(5)
    (warning,) = one_device_view(rig.log, "plant", "node-2")["warnings"]
    assert "latency_ms" in warning["message"] and "microseconds" in warning["message"]
    rig.tamper = lying({})
    rig.run(4)
    assert not flags(rig)


def test_a_liar_is_no_canary():
    rig = Rig(changes=HEALTHY)
    liars = {f"node-{number}": "energy_j" for number in range(1, 8)}
    rig.tamper = lying(liars)
    rig.run(5)
    rig.ask("create", config={"frame_retries": 4})
    assert {step.device for step in rig.rollouts[-1].steps[-7:]} == set(liars)


def test_a_clock_that_steps_back_between_two_boots_does_not_stop_a_devices_windows():
    rig = learning_rig(changes=HEALTHY)
    rig.run(4)
    old = rig.fleet.devices["node-1"]
    rig.fleet.devices["node-1"] = type(old)("second", old.config, rig.scenario.parameters)

    def a_year_slow(messages):
        for device, kind, body in messages:
            report = json.loads(body)
            report["time"] -= 3e7 * (device == "node-1")
            yield device, kind, json.dumps(report).encode()

    rig.tamper = a_year_slow
    rig.run(6)
    assert sum(cohort.devices for cohort in rig.windows[-1].cohorts) == 20
