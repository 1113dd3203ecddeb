from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from tests.support.scenarios import run, scenario
from twinloop_sim import simulate
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.tally import add_up
from twinloop_sim.errors import LimitError
from twinloop_sim.scale.parts import partition
from twinloop_sim.simulation.runs import on_this_machine
from twinloop_sim.simulation.simulation import Simulation
from twinloop_sim.technologies.lorawan.load import blocking

CELLS = {"devices": {"count": 2_000, "radius_m": 200, "period_s": 2}, "gateways": {"count": 40}}


def test_parts_hold_whole_cells_and_even_shares_of_the_packets_not_of_the_devices():
    network = Network.from_scenario(scenario(**CELLS))
    network = replace(network, period_s=np.where(network.devices_m[:, 0] > 100, 0.2, 2.0))
    parts = partition(network, {}, 4)
    assert sorted(np.concatenate(parts)) == list(range(2_000))
    assert sum(len(set(network.best_gateway[part])) for part in parts) == 40
    rates_hz = [(1 / network.period_s[part]).sum() for part in parts]
    assert max(rates_hz) < 1.1 * min(rates_hz)


def test_lorawan_gateways_stay_together_if_one_device_reaches_both():
    def sizes(*devices_m):
        gateways = {"positions_m": [[0, 0], [15_000, 0], [90_000, 0]]}
        chosen = scenario("lorawan", devices={"positions_m": devices_m}, gateways=gateways)
        parts = partition(Network.from_scenario(chosen), chosen.device_config(), 3)
        return sorted(map(len, parts))

    apart = [[10, 0], [15_010, 0], [90_010, 0]]
    assert (sizes(*apart), sizes(*apart, [7_500, 0])) == ([1, 1, 1], [0, 1, 3])


def test_a_run_in_parts_is_like_the_whole_and_the_same_on_any_number_of_threads(monkeypatch):
    chosen = scenario(**CELLS, config={"frame_retries": 0})
    whole = simulate(chosen, replications=1)
    monkeypatch.setattr("twinloop_sim.scale.parts._FRAMES_PER_PART", 15_000)
    one, two = (
        Simulation(chosen, replications=1, runner=partial(on_this_machine, threads=n)).estimates(
            [{}]
        )[0]
        for n in (1, 2)
    )
    assert (one == two, one == whole, one.resolution.packet) == (True, False, 2_000)
    for kpi in ("delivery_pct", "latency_ms", "power_mw", "latency_p75_ms"):
        assert one.kpis[kpi] == pytest.approx(whole.kpis[kpi], rel=0.02)


def test_the_tallies_of_two_halves_add_up_to_the_whole():
    chosen = scenario(gateways={"count": 2}, downlink={"period_s": 2}, backhaul={"rate_bps": 9e3})
    outcome, half = run(chosen), np.arange(10) % 3 == 0
    parts, whole = add_up([outcome.tally(half), outcome.tally(~half)]), outcome.tally()
    assert vars(parts) | {"latencies_ms": 0} == pytest.approx(vars(whole) | {"latencies_ms": 0})


def test_a_large_network_keeps_only_near_links_and_loses_little_by_it(monkeypatch):
    devices = {"count": 12_000, "radius_m": 15_000, "period_s": 120}
    chosen = scenario(
        "lorawan",
        devices=devices,
        gateways={"count": 101},
        duration_s=360,
        propagation={"environment": "urban", "fading_db": 3},
        config={"spreading_factor": 9},
    )
    near = run(chosen)
    monkeypatch.setattr("twinloop_sim.radio.links._DENSE_LINKS", 10**7)
    every = run(chosen)
    assert (near.network.loss_db.shape[1], every.network.loss_db.shape[1]) == (12, 101)
    assert near.kpis()["delivery_pct"] == pytest.approx(every.kpis()["delivery_pct"], abs=0.5)


def test_blocking_matches_a_table_of_erlangs_formula():
    assert blocking(np.array([3.13, 5.60]), 8) == pytest.approx([0.01, 0.10], rel=0.01)


def test_too_much_for_the_packet_level_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r'100,000 at packet level.*resolution = "auto"'):
        scenario(devices={"count": 100_001})
    huge = scenario("lorawan", devices={"count": 150_000}, resolution="auto")
    with pytest.raises(LimitError, match="150,000 devices"):
        run(huge)


@pytest.mark.parametrize("resolution", ["packet", "analytic"])
def test_the_answer_cautions_where_the_links_left_out_matter(resolution):
    def caution(factor):
        devices = {"count": 12_000, "radius_m": 8_000, "period_s": 600}
        changes = {"gateways": {"count": 101}, "config": {"spreading_factor": factor}}
        chosen = scenario(
            "lorawan", devices=devices, duration_s=300, resolution=resolution, **changes
        )
        return simulate(chosen, replications=1).resolution.caution

    assert (caution(7), "saturated" in caution(12)) == (None, True)
