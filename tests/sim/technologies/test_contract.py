"""What every technology must do."""

import numpy as np
import pytest

from tests.support.scenarios import run, scenario
from tests.support.toy_technology import Beacon
from twinloop_sim import InputError, optimize
from twinloop_sim.engine.kernel import TX
from twinloop_sim.engine.network import Network
from twinloop_sim.radio.parameters import check_values
from twinloop_sim.technologies import registry


@pytest.fixture(params=[*registry.technologies(), Beacon.name])
def radio(request, monkeypatch):
    monkeypatch.setattr(registry, "_registered", {Beacon.name: Beacon()})
    return registry.technology_named(request.param)


def site(radio, **changes):
    devices = {"count": 5, "radius_m": radio.priors.radius_m, "period_s": radio.priors.period_s}
    return scenario(radio.name, devices=devices | changes.pop("devices", {}), **changes)


def test_its_defaults_are_a_configuration_that_it_recognises_and_no_other_does(radio):
    chosen = site(radio)
    config = check_values(chosen.parameters, chosen.device_config())
    assert config["tx_power_dbm"] == radio.priors.tx_power_dbm
    recognising = [t for t in registry.technologies().values() if t.recognises(config, None)]
    assert recognising == [radio]
    assert chosen.hardware.technology == radio.name


def test_a_run_repeats_and_accounts_for_every_packet_and_second(radio):
    chosen = site(radio, propagation={"fading_db": 6})
    first, second = run(chosen, seed=3), run(chosen, seed=3)
    assert first.kpis() == second.kpis()
    assert (first.delivered <= first.sent).all()
    assert first.state_s.sum(axis=1) == pytest.approx(chosen.run_s)


def test_one_value_for_all_runs_like_that_value_for_each(radio):
    chosen = site(radio, propagation={"fading_db": 6})
    each = {name: np.full(5, float(value)) for name, value in chosen.device_config().items()}
    assert run(chosen, **each).kpis() == run(chosen).kpis()


@pytest.mark.parametrize(("margin_db", "least", "most"), [(-6, 0, 5), (6, 95, 100)])
def test_frames_begin_to_arrive_at_the_sensitivity_that_it_states(radio, margin_db, least, most):
    lone = {"positions_m": [[1, 0]], "count": 1}
    near = site(radio, devices=lone)
    spare_db = Network.from_scenario(near).margins_db(near.device_config())[0]
    loss_db = near.path_loss.reference_loss_db + spare_db - margin_db
    kpis = run(site(radio, devices=lone, propagation={"reference_loss_db": loss_db})).kpis()
    assert least <= kpis["delivery_pct"] <= most


def test_sending_louder_draws_more_current_on_all_its_hardware(radio):
    sending = np.eye(4)[[TX]]
    for hardware in radio.hardware_profiles().values():
        currents_ma = [
            (hardware.exposure_s(sending, np.array([power_dbm])) @ hardware.currents_ma).item()
            for power_dbm in hardware.power_levels_dbm
        ]
        assert (np.diff(currents_ma) > 0).all()
        assert currents_ma[-1] == pytest.approx(hardware.tx_curve[-1][1])


def test_a_payload_past_its_largest_is_refused(radio):
    with pytest.raises(ValueError, match="payload_bytes"):
        site(radio, devices={"payload_bytes": radio.largest_payload_bytes(site(radio)) + 1})


def test_its_analytic_model_agrees_on_a_quiet_network_or_is_refused(radio):
    network = Network.from_scenario(site(radio))
    try:
        model = radio.analytic_model(network, network.scenario.device_config(), seed=0)
    except InputError as error:
        assert "no analytic model" in str(error)
    else:
        modelled_pct = 100 * model.of(np.arange(5)).delivery.mean()
        assert modelled_pct == pytest.approx(run(site(radio)).kpis()["delivery_pct"], abs=2)


def test_it_can_be_searched(radio):
    best = optimize(site(radio), method="random", budget=4).best[0]
    assert best.config.keys() == site(radio).parameters.keys()
