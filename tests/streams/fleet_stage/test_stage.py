import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.rig import HEALTHY, learning_rig
from twinloop_streams.log.catalogue import SUMMARIES
from twinloop_streams.runtime.workers import FleetWorker, drain
from twinloop_streams.twin.what_if import what_if


def up(device, seq, **fields):
    body = {"boot": "a", "seq": seq, "uptime_s": 30 * seq, "sent": 30 * seq, "delivered": 27 * seq}
    return device, "up", json.dumps(body | fields).encode()


@pytest.mark.parametrize("example", ["factory", "vineyard"])
def test_the_twin_learns_what_it_was_not_told(example):
    rig = learning_rig(example, seed=21)
    rig.run(20)
    twin, truth = rig.twin, rig.world.network
    assert np.median(np.abs(twin.network.loss_db - truth.loss_db)) < 1.0
    assert twin.calibration.fading.predict() == pytest.approx(3.0, abs=0.5)
    assert twin.calibration.drifts == 0
    for kpi in ("delivery_pct", "power_mw"):
        fidelity = twin.calibration.fidelity[kpi]
        assert fidelity.recent_calibrated < 0.6 * fidelity.recent_uncalibrated


def test_a_window_is_predicted_before_it_is_learned_and_a_change_is_noticed():
    rig = learning_rig("vineyard")
    rig.run(10)
    rig.world.disturb()
    rig.run(5)
    before, surprised, *_, last = rig.windows[-6:]
    assert surprised.predicted["delivery_pct"] == pytest.approx(
        before.observed["delivery_pct"], abs=3
    )
    assert surprised.observed["delivery_pct"] < surprised.predicted["delivery_pct"] - 15
    assert surprised.drift
    assert last.predicted["delivery_pct"] == pytest.approx(last.observed["delivery_pct"], abs=3)


def test_without_state_times_the_simulator_supplies_them():
    def strip(messages):
        return [
            (d, k, json.dumps(json.loads(body) | {"state_s": None}).encode())
            for d, k, body in messages
        ]

    rig = learning_rig(seed=4)
    rig.tamper = strip
    rig.run(15)
    fidelity = rig.twin.calibration.fidelity["power_mw"]
    assert fidelity.recent_calibrated < min(2, fidelity.recent_uncalibrated / 3)


def test_one_device_cannot_close_the_others_windows():  # fault 6
    rig = learning_rig()
    for seq in (1, 2):
        rig.ingest([up(f"d{n}", seq) for n in range(5)])
    closed = len(rig.windows)
    rig.ingest([up("d0", seq, time=rig.clock() + seq * 1e7) for seq in range(3, 200)])
    assert len(rig.windows) == closed
    rig.ingest([up(f"d{n}", 3) for n in range(1, 5)])
    assert [cohort.devices for cohort in rig.windows[-1].cohorts] == [5]


def test_windows_go_on_when_most_devices_fall_silent():
    rig = learning_rig()
    for seq in range(1, 21):
        rig.clock.advance(30)
        rig.ingest([up(f"d{n}", seq) for n in range(5 if seq < 4 else 2)])
    assert len(rig.windows) >= 14
    assert rig.windows[-1].cohorts[0].devices == 2


def test_repeated_summaries_and_restarts_change_nothing():
    steady, shaken = learning_rig(changes=HEALTHY), learning_rig(changes=HEALTHY)
    steady.run(6)
    devices, _ = shaken.stages
    shaken.stages = (devices,)
    for _ in range(6):
        shaken.run()
        pending = shaken.log.reader(SUMMARIES, "peek").poll(1_000)
        shaken.log.append(
            [SUMMARIES.record(key, SUMMARIES.decode(value)) for key, value in pending]
        )
        drain(FleetWorker(shaken.log))
    assert shaken.twin.calibration == steady.twin.calibration
    assert shaken.twin.members == steady.twin.members


WILD = st.sampled_from([0, 1e-9, 0.5, 3, 1e4, 1e11])


@given(
    st.lists(
        st.fixed_dictionaries(
            {},
            optional={
                "uptime_s": WILD,
                "energy_j": WILD,
                "latency_ms": WILD,
                "voltage_v": st.sampled_from([0, 1e-9, 999]),
                "transmissions": st.sampled_from([0, 5, 10**12]),
                "sent": st.sampled_from([None, 10**6, 10**15]),
                "rssi_dbm": st.sampled_from([-200, -91, 50]),
                "snr_db": st.sampled_from([-100, 150]),
                "state_s": st.fixed_dictionaries({"tx": WILD, "sleep": WILD}),
                "payload_bytes": st.sampled_from([0, 2_047]),
                "position_m": st.sampled_from([[0, 0], [1e7, -1e7, 5]]),
                "config": st.dictionaries(
                    st.sampled_from(
                        ["min_be", "max_be", "tx_power_dbm", "spreading_factor", "confirmed"]
                    ),
                    st.sampled_from([-50, 0, 2.5, 7, 99, "x", None]),
                ),
            },
        ),
        min_size=6,
        max_size=16,
    ),
    st.sampled_from(["factory", "vineyard"]),
)
def test_no_valid_report_however_wild_breaks_the_twin(oddities, example):
    rig = learning_rig(example)
    for place, fields in enumerate(oddities):
        rig.ingest([up(f"d{place % 2}", place // 2 + 1, **fields)])
    for seq in range(20, 24):
        rig.ingest([up("d0", seq), up("d1", seq)])
    assert rig.windows
    assert np.isfinite(rig.twin.network.loss_db).all()
    assert np.isfinite(
        what_if(rig.twin, {}, {"period_s": 1, "payload_bytes": 20}, duration_s=5).kpis["power_mw"]
    )
