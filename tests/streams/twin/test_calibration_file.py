"""What is learned goes somewhere: into a scenario, a new twin, and the place of a gateway."""

import json

import numpy as np
import pytest
from fastapi.testclient import TestClient

import twinloop
from tests.support.lorawan import Device, events, learn
from tests.support.rig import learning_rig
from twinloop_services.api.app import create_app
from twinloop_services.api.guard import Tokens
from twinloop_sim.radio.learned import update_learned
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.export import learned_by
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if

FLEET = "/v1/fleets/plant"


def client_of(rig):
    return TestClient(create_app(rig.log, dict, Tokens()), base_url="http://127.0.0.1")


@pytest.mark.parametrize(
    ("example", "effects", "config"),
    [("factory", ["bursts"], {"frame_retries": 3}), ("vineyard", [], {"spreading_factor": 9})],
)
def test_simulate_and_a_new_twin_agree_with_the_twin_that_was_exported(
    tmp_path, example, effects, config
):
    rig = learning_rig(example, effects=effects)
    rig.run(14)
    (tmp_path / "learned.json").write_bytes(client_of(rig).get(f"{FLEET}/calibration").content)
    assignments = [f"{name}={value}" for name, value in config.items()]
    scenario = twinloop.load_scenario(
        example, [*assignments, f"calibration_file={tmp_path}/learned.json"]
    )
    fresh = Twin(FleetDefinition("new", scenario.model_dump(mode="json")), None, [])
    expected = what_if(rig.twin, config, {}).kpis
    for kpis in (twinloop.simulate(scenario, replications=24).kpis, what_if(fresh, {}, {}).kpis):
        assert kpis["delivery_pct"] == pytest.approx(expected["delivery_pct"], abs=1)
        assert kpis["power_mw"] == pytest.approx(expected["power_mw"], rel=0.02)
        assert kpis["latency_ms"] == pytest.approx(expected["latency_ms"], rel=0.04)
    as_written = twinloop.simulate(twinloop.load_scenario(example, assignments)).kpis
    assert as_written["delivery_pct"] != pytest.approx(expected["delivery_pct"], abs=2)


def test_links_that_were_learned_from_frames_are_exported_too(tmp_path):
    twin = learn(events(Device(snr_db=-7.0), Device(lost=0.2)))
    learned = learned_by(twin)
    update_learned(
        tmp_path / "c.json", **{f: getattr(learned, f) for f in learned.__struct_fields__}
    )
    document = twin.scenario.model_dump(exclude_none=True) | {
        "calibration_file": tmp_path / "c.json"
    }
    simulated = twinloop.simulate(document | {"duration_s": 3e6}).kpis
    assert simulated["delivery_pct"] == pytest.approx(
        what_if(twin, {}, {}).kpis["delivery_pct"], abs=1
    )


def test_the_batch_calibrations_add_up_in_one_file(tmp_path):
    out = tmp_path / "learned.json"
    trace = {"time_s": np.arange(11), "power_mw": np.full(11, 66.0)}
    states = {"rx_s": [5, 5], "tx_s": [0, 0]}
    twinloop.calibrate_energy(trace, states=states, hardware="at86rf231", calibration_out=out)
    samples = [
        {"source": source, "min_be": min_be, "latency_ms": factor * (3 + n)}
        for source, factor in (("simulator", 1), ("real", 2))
        for min_be in (1, 3, 5)
        for n in range(5)
    ]
    twinloop.calibrate_offsets(samples, calibration_out=out)
    assert json.loads(out.read_text()).keys() == {"calibration_format", "currents", "corrections"}
    scenario = twinloop.load_scenario("factory", [f"calibration_file={out}"])
    assert scenario.hardware.rx_ma == pytest.approx(20, rel=0.02)
    ratio = (
        twinloop.simulate(scenario).kpis["latency_ms"]
        / twinloop.simulate("factory").kpis["latency_ms"]
    )
    assert ratio == pytest.approx(2, rel=0.01)
    with pytest.raises(twinloop.InputError, match="not of lorawan"):
        twinloop.load_scenario("vineyard", [f"calibration_file={out}"])


def test_one_more_gateway_goes_to_the_devices_that_are_not_heard():
    near = [[300 + 20 * n, 40 * n] for n in range(10)]
    far = [[-3_500 - 30 * n, 50 * n] for n in range(10)]
    rig = learning_rig("vineyard", [f"positions_m={near + far}", "count=20", "gateways=1"])
    rig.run(8)
    client = client_of(rig)
    today = client.post(f"{FLEET}/what-if").json()["kpis"]["delivery_pct"]
    best = client.post(f"{FLEET}/gateway-sites").json()["sites"][0]
    assert best["position_m"][0] < -2_000
    assert best["kpis"]["delivery_pct"] > max(today + 5, 95)
    body = {"gateways": {"positions_m": [[0, 0], best["position_m"]]}}
    answer = client.post(f"{FLEET}/what-if", json=body).json()
    assert answer["kpis"] == best["kpis"]
    assert "new gateway" in answer["caution"]
