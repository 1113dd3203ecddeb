from dataclasses import replace

import numpy as np
import pytest

from benchmarks.large_fleet import site
from twinloop_sim import load_scenario
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.scale.parts import subnetwork


@pytest.mark.parametrize(
    "changes",
    [(), ("spreading_factor=12", "arrivals=poisson"), ("nb_trans=2",), ("confirmed=true",)],
)
def test_a_sample_among_its_crowd_does_as_the_whole_fleet(changes):
    scenario = load_scenario(site("lorawan", 10_000), ["propagation.fading_db=3", *changes])
    whole, config = Network.from_scenario(scenario), scenario.device_config()
    sample = subnetwork(whole, np.arange(0, 10_000, 7))

    def kpis(network):
        return run_fast(network, config, draw_traffic(network, 0)).kpis()

    truth, alone = kpis(whole), kpis(sample)
    crowded = kpis(replace(sample, crowd=7.0, duration_s=5 * sample.duration_s))
    assert crowded["delivery_pct"] == pytest.approx(truth["delivery_pct"], abs=1)
    assert crowded["power_mw"] == pytest.approx(truth["power_mw"], rel=0.03)
    is_lossier = alone["delivery_pct"] > truth["delivery_pct"] + 1
    assert is_lossier or alone["power_mw"] < 0.9 * truth["power_mw"]
