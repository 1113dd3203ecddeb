from dataclasses import replace

import numpy as np
import pytest

from benchmarks.ns3_agreement import KINDS, against_live, against_recorded
from tests.support.needs import ns3, shared
from tests.support.rig import Rig
from tests.support.scenarios import run, scenario
from tests.support.servers import twinloop
from twinloop_sim import InputError, optimize, simulate
from twinloop_sim.engine.network import Interference, Jammer, Network
from twinloop_sim.errors import LimitError
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_streams.twin.what_if import what_if


def test_every_recorded_ns3_run_is_matched():
    errors = np.abs(list(against_recorded(shared("ns3/star-802154.csv"))))
    assert (errors.max(axis=0) < [1.5, 5]).all()
    assert (errors.mean(axis=0) < [0.5, 1.5]).all()


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "M3 hardware"])
def test_live_ns3_agrees(kind):
    ns3()
    delivery_points, latency_pct = against_live(kind, seed=100, packets=10_000)
    assert (abs(delivery_points) < 1.5, abs(latency_pct) < 5) == (True, True)


@pytest.mark.parametrize("hardware", ["ns3", "at86rf231"])
def test_state_times_from_the_phy_trace_agree_under_fading_and_interference(hardware):
    ns3()
    chosen = scenario(
        devices={"count": 6, "radius_m": 25, "period_s": 0.2, "hardware": hardware},
        gateways={"count": 2},
        propagation={"fading_db": 3},
        duration_s=300,
    )
    jammer = Jammer(position_m=(0, 0, 0), power_dbm=10, burst_s=0.005, share=0.05)
    network = replace(
        Network.from_scenario(chosen), interference=Interference(0.2, 0.1), jammer=jammer
    )
    ours, theirs = run(chosen, network=network), run(chosen, network=network, engine=run_ns3)
    assert theirs.state_s.sum(axis=1) == pytest.approx(300)
    assert ours.state_s.sum(axis=0) == pytest.approx(theirs.state_s.sum(axis=0), rel=0.05)
    assert ours.kpis().keys() == theirs.kpis().keys()


def test_search_and_what_if_run_in_ns3():
    ns3()
    chosen = scenario(duration_s=5, search={"tx_power_dbm": [0]})
    assert optimize(chosen, method="random", budget=4, engine="ns3").kpis["delivery_pct"] > 80
    rig = Rig(changes=["hardware=ns3", "count=10", "duration_s=200"])
    rig.run(5)
    fast, slow = (
        what_if(rig.twin, {"frame_retries": 2}, {}, engine=name).kpis for name in ("fast", "ns3")
    )
    assert slow["delivery_pct"] == pytest.approx(fast["delivery_pct"], abs=1.5)


def test_without_ns3_the_message_says_what_to_install(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXXFLAGS", "-nostdinc")
    done = twinloop("simulate", "factory", "--engine", "ns3")
    assert (done.returncode, "apt-get install g++ libns3-dev" in done.stderr) == (2, True)


def test_what_ns3_cannot_do_is_refused():
    with pytest.raises(InputError, match="no LoRaWAN module"):
        simulate(scenario("lorawan"), engine="ns3")
    with pytest.raises(LimitError):
        optimize(scenario(duration_s=600), method="exhaustive", engine="ns3")
