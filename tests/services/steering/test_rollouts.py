"""Unmodified devices, from their server's default ADR through rollouts and back."""

import pytest

from tests.support.mac_devices import MacDevice
from tests.support.steered import SERVERS, SteeredRig
from twinloop_services.api.views import one_device_view
from twinloop_services.steering.operations import hand_back

each_server = pytest.mark.parametrize("kind", SERVERS)


def steady(snr_db=-7.0, **others):
    return MacDevice(snr_db, fading_db=1.0, wander_db=0.0, **others)


def settled(kind, devices, **control):
    rig = SteeredRig(kind, devices, **control)
    controller, rig.controller = rig.controller, None
    rig.run(70)
    rig.controller = controller
    return rig


@each_server
def test_a_rollout_completes_and_a_hand_back_leaves_every_field_as_it_was(kind):
    with settled(kind, [steady() for _ in range(5)]) as rig:
        before = rig.server.snapshot()
        rig.start(spreading_factor=10, tx_power_dbm=12, nb_trans=2)
        assert rig.finish_rollout().status == "completed"
        rig.is_up = False
        rig.run(1_500)  # far past the end of any trial
        assert set(rig.settings()) == {(2, 1, 2)}
        assert hand_back(rig.log, "plant", rig.api) == (5, [])
        assert rig.server.snapshot() == before


@each_server
def test_a_change_that_does_harm_is_rolled_back_and_the_devices_are_let_go(kind):
    with settled(kind, [steady() for _ in range(4)], waves=[0.5, 1.0]) as rig:
        before, settings = rig.server.snapshot(), rig.settings()
        rig.start(spreading_factor=9)
        rig.run(6)
        canaries = [device for device in rig.server.devices.values() if device.settings[0] == 3]
        assert len(canaries) == 2
        for device in canaries:
            device.snr_db -= 6.5
        assert rig.finish_rollout().status == "rolled_back"
        for device in canaries:
            device.snr_db += 6.5
        assert all(now[0] <= then[0] for now, then in zip(rig.settings(), settings, strict=True))
        rig.run(5)
        assert rig.server.snapshot() == before


@pytest.mark.parametrize(
    ("kind", "is_up"), [("chirpstack", False), ("chirpstack", True), ("things-stack", True)]
)
def test_a_device_that_loses_coverage_in_mid_trial_recovers_and_stays_so(kind, is_up):
    with settled(kind, [steady(2.0) for _ in range(3)], waves=[1.0]) as rig:
        rig.start(spreading_factor=7, tx_power_dbm=12)
        rig.run(6)
        device = rig.server.devices[rig.names[0]]
        assert device.settings[:2] == (5, 1)
        device.snr_db, device.fading_db, device.softness_db = -12.2, 0.1, 0.05
        rig.is_up = is_up
        rig.run(330)
        delivered = device.delivered
        rig.run(200)
        assert device.delivered - delivered > 140


def test_on_chirpstack_a_trial_lapses_while_the_twin_is_down():
    with settled("chirpstack", [steady()], waves=[1.0]) as rig:
        (before,) = rig.settings()
        rig.start(spreading_factor=9)
        rig.run(4)
        rig.is_up = False
        assert rig.settings()[0][0] == 3 > before[0]
        rig.run(500)
        assert rig.settings() == [before]


@each_server
def test_a_refused_value_is_withdrawn_and_never_asked_for_again(kind):
    stubborn = steady(refuses=lambda rate, index: (rate == 3, False))
    with settled(kind, [stubborn], waves=[1.0]) as rig:
        rig.start(spreading_factor=9)
        assert rig.finish_rollout().outcome_code == "all_refused"
        rig.run(25)
        asked = len([each for each in rig.server.requests[rig.names[0]] if each[0] == 3])
        rig.restart_steward()
        if job := rig.ask("create", config={"spreading_factor": 9}).rollout:
            rig.ask("approve", rollout=job)
        rig.run(10)
        assert len([each for each in rig.server.requests[rig.names[0]] if each[0] == 3]) == asked
        assert not rig.server.has_target(rig.names[0])


@each_server
def test_a_device_with_adr_off_is_listed_and_left_alone(kind):
    with settled(kind, [steady(adr=False), steady()]) as rig:
        view = one_device_view(rig.log, "plant", rig.names[0])
        assert view["not_steerable"] == "adr_off"
        assert any("ADR bit is off" in each["message"] for each in view["warnings"])
        rig.start(spreading_factor=10)
        assert [step.device for step in rig.rollouts[-1].steps] == rig.names[1:]


@each_server
def test_power_that_the_servers_adr_has_cut_is_not_learned_as_path_loss(kind):
    with settled(kind, [steady(snr_db) for snr_db in (-2.0, 8.0, 14.0)]) as rig:
        rig.run(60)
        losses_db = [member.loss_db for member in rig.twin.members]
        assert losses_db == pytest.approx([133, 123, 117], abs=2)


def test_on_the_things_stack_a_confirmed_target_is_removed_from_a_device_that_falls_silent():
    with settled("things-stack", [steady(2.0) for _ in range(3)], waves=[1.0]) as rig:
        rig.start(spreading_factor=7, tx_power_dbm=12)
        assert rig.finish_rollout().status == "completed"
        rig.server.devices[rig.names[0]].snr_db = -30.0
        rig.run(40)
        assert list(map(rig.server.has_target, rig.names)) == [False, True, True]
