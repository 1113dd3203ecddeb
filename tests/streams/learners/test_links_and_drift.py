import numpy as np
import pytest

from twinloop_streams.learners import links
from twinloop_streams.learners.drift import Drift
from twinloop_streams.learners.fidelity import Fidelity
from twinloop_streams.learners.offsets import Offsets, Residual
from twinloop_streams.learners.signal import Signal


def test_one_outlier_barely_moves_a_level_and_a_real_shift_is_followed():  # fault 18
    signal, random = Signal(), np.random.default_rng(0)
    for level in random.normal(-80, 2, 100):
        signal.learn(level)
    before = signal.mean_db
    assert signal.learn(before + 15) == pytest.approx(before + 10)
    assert (signal.mean_db, signal.shifts) == (pytest.approx(before + 10 / 50), 0)
    for level in random.normal(-90, 2, 12):
        signal.learn(level)
    assert (signal.mean_db, signal.shifts) == (pytest.approx(-90, abs=1.5), 1)
    assert signal.variance_db2 == pytest.approx(4, rel=0.5)


def test_a_weak_link_is_not_flattered_by_the_frames_that_arrived():
    random, true_db = np.random.default_rng(0), np.array([-3.0, 0.0, 12.0])
    margin_db, variance = np.zeros(3), np.full(3, links.PRIOR_VARIANCE_DB2)
    for _ in range(30):
        levels = random.normal(true_db, 4.0, (60, 3))
        arrived, ones = levels > 0, np.ones(3)
        naive_db = (levels * arrived).sum(axis=0) / arrived.sum(axis=0)
        seen = links.LinkEvidence(
            naive_db, arrived.sum(axis=0), -99 * ones, 60 * ones, arrived.sum(axis=0), ones, ones
        )
        margin_db, variance = links.update_margins(margin_db, variance, seen, 4.0)
    assert naive_db[0] > true_db[0] + 4
    assert margin_db == pytest.approx(true_db, abs=0.6)


@pytest.mark.parametrize(("devices", "patience"), [(50, 1), (1, 15)])
def test_drift_is_quiet_on_noise_and_quick_on_a_shift(devices, patience):
    drift, random = Drift(), np.random.default_rng(0)

    def has_moved(errors):
        drift.learn("x", errors)
        return drift.predict("x", errors)

    assert not any(has_moved(random.normal(0, 1, devices)) for _ in range(500))
    assert any(has_moved(random.normal(2.5, 1, devices)) for _ in range(patience))


def test_an_offset_is_trusted_near_its_evidence_and_doubted_far_from_it():
    offsets = Offsets()
    for window in range(1, 21):
        offsets.learn("delivery_pct", Residual(window, [0.0, 0.0], -0.05, 0.01))
    near, near_doubt = offsets.predict("delivery_pct", np.zeros(2), 21)
    far, far_doubt = offsets.predict("delivery_pct", np.full(2, 2.0), 21)
    assert near == pytest.approx(-0.05, abs=0.004)
    assert abs(far) < 0.01
    assert far_doubt > 3 * near_doubt


def test_a_wild_first_guess_counts_in_the_mean_error_but_is_soon_not_recent():
    fidelity = Fidelity()
    for error in 60_000.0, 30.0, 1.0, 1.0:
        fidelity.learn(error, 60_000.0, covered=True)
    assert (fidelity.calibrated, fidelity.recent_calibrated) == pytest.approx((15_008, 1))
