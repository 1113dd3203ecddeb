import msgspec
import numpy as np
import pytest

from twinloop_sim.radio.hardware import packaged_hardware
from twinloop_streams.learners.currents import Currents, Readings

HARDWARE = packaged_hardware()["at86rf231"]
TRUE_MA = np.array([9.0, 17.0, 10.0, 0.5, 0.03])


class Fleet:
    def __init__(self, devices=20, variety=0.5):
        self.random, self.variety = np.random.default_rng(0), variety
        self.deviation = self.random.normal(1, 0.03, devices)
        self.true_ma, self.active = TRUE_MA, np.array([0, 0.004, 0.002, 0.002])
        self.earlier = np.full((devices, 5), np.nan), np.full(devices, np.nan)

    def window(self, factor=1.0):
        count = len(self.deviation)
        active = self.active * (1 + self.variety * self.random.uniform(-1, 1, (count, 4)))
        shares = np.column_stack([active, 1 - active.sum(axis=1)])
        current = (
            shares @ self.true_ma * self.deviation * self.random.normal(1, 0.01, count) * factor
        )
        readings, self.earlier = Readings(shares, current, *self.earlier), (shares, current)
        return readings


def teach(learner, fleet, windows):
    for _ in range(windows):
        learner.learn(HARDWARE, fleet.window())
    return learner.predict(HARDWARE)


def test_currents_are_found_when_the_shares_vary():
    estimate = teach(Currents(), Fleet(), 40)
    assert estimate.mean_ma[[1, 2, 4]] == pytest.approx(TRUE_MA[[1, 2, 4]], rel=0.05)
    assert estimate.by_state(3)["tx"].identified


def test_what_the_data_cannot_tell_is_marked():
    fleet = Fleet(variety=0.0)
    estimate = teach(Currents(), fleet, 40)
    readings = fleet.window()
    assert (readings.shares @ estimate.mean_ma).mean() == pytest.approx(
        readings.current_ma.mean(), rel=0.02
    )
    assert not estimate.by_state(3)["tx"].identified
    assert not estimate.by_state(3)["idle"].identified


def test_a_million_windows_then_a_change_and_an_outlier_leave_sane_currents():  # fault 11
    learner, fleet = Currents(), Fleet(devices=250, variety=0.0)
    teach(learner, fleet, 4_000)
    fleet.active = fleet.active * [0, 3, 1, 5]
    before = teach(learner, fleet, 20).mean_ma
    learner.learn(HARDWARE, fleet.window(np.where(np.arange(250) == 7, 1_000, 1)))
    after = teach(learner, fleet, 1).mean_ma
    assert (after >= 0).all()
    assert (after < 3 * TRUE_MA).all()
    assert after == pytest.approx(before, rel=0.1)
    assert fleet.window().shares[0] @ after == pytest.approx(
        fleet.window().shares[0] @ TRUE_MA, rel=0.02
    )


def test_a_lone_devices_outlier_is_ignored_but_a_lasting_change_is_followed():  # fault 11
    learner, fleet = Currents(), Fleet(devices=1)
    before = teach(learner, fleet, 50).mean_ma
    assert not learner.learn(HARDWARE, fleet.window(1_000)).any()
    assert learner.predict(HARDWARE).mean_ma == pytest.approx(before)
    fleet.true_ma = TRUE_MA + 0.5
    estimate, readings = teach(learner, fleet, 30), fleet.window()
    assert readings.shares @ estimate.mean_ma == pytest.approx(readings.current_ma, rel=0.05)


def test_a_restored_learner_continues_alike():
    learner, fleet = Currents(), Fleet()
    teach(learner, fleet, 5)
    restored, readings = (
        msgspec.json.decode(msgspec.json.encode(learner), type=Currents),
        fleet.window(),
    )
    learner.learn(HARDWARE, readings)
    restored.learn(HARDWARE, readings)
    assert restored == learner
