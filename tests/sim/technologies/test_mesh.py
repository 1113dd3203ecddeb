import numpy as np
import pytest

from benchmarks.mesh_ns3 import against_live, against_recorded, random_tree
from tests.support.needs import ns3, shared
from twinloop_sim import InputError, load_scenario, optimize, simulate
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.kernel import QUEUE_FULL
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic


def line(count=4, spacing_m=40, routing=None, config=None, propagation=None, **devices):
    positions_m = [[spacing_m * (n + 1), 0] for n in range(count)]
    return {
        "technology": "802.15.4",
        "devices": {"positions_m": positions_m, "period_s": 5, "hardware": "at86rf231"} | devices,
        "routing": routing or {"parents": list(range(-1, count - 1))},
        "config": config or {},
        "propagation": propagation or {},
    }


def run(document):
    network = Network.from_scenario(load_scenario(document))
    return run_fast(network, network.scenario.device_config(), draw_traffic(network, 0))


def test_each_hop_adds_latency_and_only_relays_listen():
    estimate = simulate(line())
    latencies_ms = [row["latency_ms"] for row in estimate.by_hops]
    assert np.diff(latencies_ms) == pytest.approx([3.4] * 3, abs=0.2)
    *relays, leaf = estimate.by_device
    assert [row["parent"] for row in estimate.by_device] == ["gateway", "0", "1", "2"]
    assert all(row["power_mw"] == pytest.approx(12.3 * 3.3, rel=0.01) for row in relays)
    assert leaf["power_mw"] < 0.2
    least_days = min(row["battery_days"] for row in relays)
    assert estimate.kpis["first_battery_days"] == pytest.approx(least_days, rel=0.001)


def test_a_relay_forwards_fragments_of_the_size_that_their_origin_sent():
    outcome = run(line(2, own={"payload_bytes": [20.0, 300.0]}, period_s=50))
    assert outcome.delivered.tolist() == outcome.sent.tolist()
    assert outcome.transmissions.tolist() == [outcome.sent @ [1, 3], 3 * outcome.sent[1]]


def test_a_lost_acknowledgement_makes_a_duplicate_that_is_forwarded_but_counts_once():
    def relayed(duplicates):
        routing = {"parents": [-1, 0], "duplicates": duplicates}
        own = {"tx_power_dbm": [-17.0, 3.0]}  # the child does not hear its parent
        scenario = load_scenario(line(routing=routing, positions_m=[[5, 0], [80, 0]], own=own))
        network = Network.from_scenario(scenario)
        settings = scenario.own_settings(scenario.device_config())
        outcome = run_fast(network, settings, draw_traffic(network, 0))
        assert outcome.delivered[1] == outcome.sent[1]
        return (outcome.hop_counts.taken[0] - outcome.sent[0]) / outcome.sent[1]

    assert relayed("dropped") == 1
    assert relayed("forwarded") > 2


def test_a_full_queue_drops_what_a_relay_should_forward():
    outcome = run(line(3, period_s=0.008, queue_packets=2, arrivals="poisson"))
    last = outcome.uplink["fate"][outcome.traffic.uplink.device == 2]
    assert (last == QUEUE_FULL).sum() > outcome.hop_counts.overflowed[2] > 0


def test_nodes_that_cannot_hear_each_other_collide_along_the_path():
    def delivery_pct(spacing_m):
        busy = line(5, spacing_m, config={"frame_retries": 0}, period_s=0.2, arrivals="poisson")
        return simulate(busy).kpis["delivery_pct"]

    assert delivery_pct(40) < delivery_pct(2) - 5


def test_etx_takes_more_hops_at_less_power_and_names_devices_without_a_route():
    def at(power_dbm):
        return simulate(line(6, 30, {"method": "etx"}, {"tx_power_dbm": power_dbm}))

    assert [row["hops"] for row in at(3).by_device] == [1, 1, 1, 1, 2, 2]
    assert [row["hops"] for row in at(-12).by_device] == [1, 2, 3, 4, 5, 6]
    far = simulate(line(routing={"method": "etx"}, positions_m=[[9, 0], [400, 0]]))
    assert "1 of 2 devices have no route" in far.resolution.caution


def test_a_failed_relay_cuts_a_fixed_tree_and_an_etx_tree_goes_round_it():
    fixed = simulate(line(routing={"parents": [-1, 0, 1, 2], "without": [1]}))
    assert [round(row["delivery_pct"]) for row in fixed.by_device] == [100, 0, 0]
    assert simulate(line(routing={"method": "etx", "without": [1]})).kpis["delivery_pct"] > 99


def test_a_mesh_is_never_modelled_analytically_and_says_so():
    levels = simulate(line() | {"resolution": "analytic"}).resolution
    assert (levels.packet, levels.analytic) == (4, 0)
    assert "ran at packet level" in levels.caution


def test_the_first_battery_to_run_out_can_be_a_goal():
    document = line(spacing_m=20, routing={"method": "etx"}) | {
        "goals": {"first_battery_days": ">100"},
        "search": {"min_be": [3], "max_be": [5], "csma_backoffs": [4], "frame_retries": [3]},
    }
    best = optimize(document, method="exhaustive").best[0]
    assert best.kpis["first_battery_days"] > 100  # so with enough power that nobody relays
    assert best.config["tx_power_dbm"] >= -4


def test_a_site_file_may_name_each_parent(tmp_path):
    site = tmp_path / "site.csv"
    site.write_text("Name;X;Y;Parent\nfar;60;0;NEAR\nnear;30;0;\nside;0;9;Gateway\n")
    document = {"technology": "802.15.4", "devices": {"positions_file": str(site), "period_s": 5}}
    assert load_scenario(document).routing.parents == (1, -1, -1)
    site.write_text("name,x,y,parent\nfar,60,0,neer\nnear,30,0,\n")
    with pytest.raises(InputError, match="'neer' is neither a device nor a gateway"):
        load_scenario(document)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"routing": {"parents": [-1, 2, 1, 0]}}, "loop: 1 to 2 to 1"),
        ({"routing": {"parents": [0, -1, -1, -1]}}, "loop: 0 to 0"),
        ({"routing": {"parents": [-1, 0]}}, "2 entries for 4 devices"),
        ({"routing": {"parents": [-1, 0, 1, 9]}}, "9 is neither"),
        ({"routing": {"parents": [-1] * 4, "method": "etx"}}, "not both"),
        ({"routing": {"method": "etx", "without": ["x"]}}, "no device 'x'"),
        ({"downlink": {"period_s": 9}}, "only upward"),
        (
            {"technology": "lorawan", "devices": {"count": 4, "radius_m": 9, "period_s": 9}},
            "straight",
        ),
    ],
)
def test_a_tree_that_cannot_be_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        load_scenario(line() | changes)


def test_it_agrees_with_the_recorded_ns3_lines():
    found = np.abs(list(against_recorded(shared("mesh/ns3-line.csv"))))
    assert len(found) == 6
    assert (found < [2, 10]).all()


@pytest.mark.parametrize("seed", [0, 1])
def test_it_agrees_with_ns3_on_a_random_tree(seed):
    ns3()
    points, percent, _ = against_live(random_tree(seed, 6_000))
    assert abs(points) < 2
    assert abs(percent) < 10
