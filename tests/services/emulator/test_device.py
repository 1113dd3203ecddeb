import pytest

from tests.support.scenarios import scenario
from twinloop_services.emulator.device import EmulatedDevice
from twinloop_streams.messages.device import Command


@pytest.fixture
def device():
    return EmulatedDevice("boot", scenario().device_config(), scenario().parameters)


def test_old_expired_and_repeated_commands_do_nothing(device):  # fault 17
    assert device.obey(Command(4, {"min_be": 4}), now=100).status == "applied"
    assert device.obey(Command(3, {"min_be": 1}), now=100) is None
    assert device.obey(Command(5, {"min_be": 1}, expires=99), now=100) is None
    assert device.obey(Command(4, {"min_be": 1}), now=100).config["min_be"] == 4
    assert (device.version, device.config["min_be"]) == (4, 4)


def test_a_trial_is_undone_unless_a_later_command_confirms_it(device):
    device.obey(Command(1, {"min_be": 4}, revert_after_s=60), now=0)
    device.obey(Command(2, {"min_be": 5}, revert_after_s=60), now=10)
    device.revert_if_due(70)
    assert device.config["min_be"] == 3
    device.obey(Command(3, {"min_be": 4}, revert_after_s=60), now=100)
    device.obey(Command(4, {"min_be": 4}), now=110)
    device.revert_if_due(1_000)
    assert device.config["min_be"] == 4


def test_an_impossible_command_is_rejected_with_the_values_in_force(device):
    ack = device.obey(Command(1, {"min_be": 7}), now=0)
    assert (ack.status, ack.config["min_be"], device.version) == ("rejected", 3, 0)
