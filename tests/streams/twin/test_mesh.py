from dataclasses import replace

import msgspec
import numpy as np
import pytest

from benchmarks.mesh_links import LAYOUTS, trials
from tests.support.needs import shared
from tests.support.rig import learning_rig
from twinloop_sim import InputError, simulate
from twinloop_streams.twin.export import learned_by
from twinloop_streams.twin.notices import fleet_notices
from twinloop_streams.twin.what_if import what_if

SMALL = ("count=20", "radius_m=70", "frame_retries=2")


def with_fields(change):
    def tamper(messages):
        return [
            (name, kind, msgspec.json.encode(change(name, msgspec.json.decode(body))))
            for name, kind, body in messages
        ]

    return tamper


def named(rig, code="relay_failing"):
    return [each.device for each in fleet_notices(rig.twin) if each.code == code]


def fixed_tree(rig):
    """Stop the world's devices from looking for other parents. Returns a relay of some weight."""
    network = rig.world.network
    tree = network.routes(rig.fleet.settings).tree
    rig.world.network = replace(
        network, mesh=replace(network.mesh, parents=tree.parents, adapts=False)
    )
    below = tree.subtree_sums(np.ones(len(network)))
    return int(np.where(below < len(network) / 2, below, 0).argmax())


@pytest.fixture(scope="module")
def learned():
    rig = learning_rig("mesh", SMALL)
    rig.run(12)
    return rig


def test_it_learns_each_link_and_predicts_other_settings(learned):
    twin = learned.twin
    routes = learned.world.network.routes(learned.fleet.settings)
    assert twin.network.mesh.parents.tolist() == routes.tree.parents.tolist()
    assert np.abs([m.loss_db for m in twin.members] - routes.loss_db).mean() < 3
    assert not any(member.nonsense for member in twin.members)
    assert named(learned) == []
    for config in ({"frame_retries": 0}, {"frame_retries": 6, "min_be": 3}):
        answer, truth = what_if(twin, config, {}), learned.truth(config)
        low, high = answer.intervals["delivery_pct"]
        change_pct = abs(truth["delivery_pct"] - learned.truth({})["delivery_pct"])
        assert low <= truth["delivery_pct"] <= high
        assert answer.kpis["delivery_pct"] == pytest.approx(
            truth["delivery_pct"], abs=change_pct / 3
        )
        assert answer.kpis["power_mw"] == pytest.approx(truth["power_mw"], rel=0.1)


def test_a_relay_on_a_poor_link_is_named_and_no_sound_one_is(learned):
    routes = learned.world.network.routes(learned.fleet.settings)
    rows = [int(name.removeprefix("node-")) - 1 for name in named(learned, "relay_lossy")]
    assert rows
    assert (routes.up_chance[rows] < 0.6).all()


def test_another_power_chooses_another_tree(learned):
    today = what_if(learned.twin, {}, {})
    stronger = what_if(learned.twin, {"tx_power_dbm": 3}, {})
    hops = [sum(row["hops"] * row["devices"] for row in each.by_hops) for each in (today, stronger)]
    assert hops[1] < hops[0]
    assert "chosen anew" in stronger.resolution.caution


def test_a_what_if_takes_a_relay_away_and_names_those_that_needed_it(learned):
    child = next(m for m in learned.twin.members if m.summary.profile.parent != "gateway")
    relay = child.summary.profile.parent
    answer = what_if(learned.twin, {}, {}, without=[relay])
    assert relay not in {row[key] for row in answer.by_device for key in ("device", "parent")}
    assert child.name in answer.resolution.caution
    with pytest.raises(InputError, match="unknown device 'node-99'"):
        what_if(learned.twin, {"without": "node-99"}, {})


@pytest.mark.parametrize(
    "question",
    [
        {"devices": {"count": 35}},
        {"devices": {"count": 9}},
        {"devices": {}, "gateways": {"count": 2}},
    ],
)
def test_a_mesh_can_be_asked_about_another_size_or_more_gateways(learned, question):
    answer = what_if(learned.twin, {}, **question)
    assert len(answer.by_device) == question["devices"].get("count", 20)
    assert answer.kpis["delivery_pct"] > 70


def test_its_calibration_file_holds_the_tree(learned, tmp_path):
    path = tmp_path / "learned.json"
    path.write_bytes(msgspec.json.encode(learned_by(learned.twin), enc_hook=lambda x: x.item()))
    document = learned.scenario.model_dump(exclude_none=True) | {"calibration_file": str(path)}
    ours, twins = simulate(document), what_if(learned.twin, {}, {})
    assert [row["hops"] for row in ours.by_device] == [row["hops"] for row in twins.by_device]
    assert ours.kpis["delivery_pct"] == pytest.approx(twins.kpis["delivery_pct"], abs=3)


@pytest.mark.parametrize("in_band", [False, True])
def test_a_relay_that_dies_is_the_one_named(in_band):
    rig = learning_rig("mesh", SMALL, in_band=in_band)
    relay = fixed_tree(rig)
    rig.run(4)
    rig.world.fail(relay)
    for _ in range(3):
        rig.run()
        assert named(rig) in ([], [f"node-{relay + 1}"])
    assert named(rig) == [f"node-{relay + 1}"]


def test_it_follows_devices_that_leave_a_dead_relay_and_still_names_it():
    rig = learning_rig("mesh", SMALL)
    relay = int(np.flatnonzero(rig.world.network.routes(rig.fleet.settings).tree.is_relay)[0])
    rig.run(4)
    rig.world.fail(relay)
    rig.run(7)
    parents = rig.world.network.routes(rig.fleet.settings).tree.parents
    is_routed = parents >= -1
    assert (rig.twin.network.mesh.parents == parents)[is_routed].all()
    assert named(rig) == [f"node-{relay + 1}"]


def test_parents_may_be_addresses_and_a_loop_is_named():
    rig = learning_rig("mesh", SMALL)

    def as_addresses(name, report):
        number = {"gateway": 0} | {f"node-{n}": 500 - n for n in range(1, 21)}
        parent = "node-1" if name == "node-1" else report["parent"]
        return report | {"address": number[name], "parent": number[parent]}

    rig.tamper = with_fields(as_addresses)
    rig.run(3)
    truth = rig.world.network.routes(rig.fleet.settings).tree.parents
    assert rig.twin.network.mesh.parents[1:].tolist() == truth[1:].tolist()
    assert named(rig, "routing_loop") == ["node-1"]


def test_what_ifs_are_true_of_the_measured_links():
    results = [row for layout in LAYOUTS for row in trials(shared(f"mesh/{layout}"))]
    assert np.mean([abs(row[1]) for row in results]) < 3
    assert np.mean([row[3] for row in results]) >= 0.8


def test_hops_that_only_lack_retries_are_no_failing_relay():
    rig = learning_rig("mesh")
    for _ in range(8):
        rig.run()
        assert named(rig) == []


def test_a_relay_that_passes_nothing_on_is_named():
    rig = learning_rig("mesh", SMALL)
    fixed_tree(rig)
    tree = rig.world.network.routes(rig.fleet.settings).tree
    relay = int(np.bincount(tree.parents[tree.parents >= 0]).argmax())
    below = {f"node-{row + 1}" for row in np.arange(20)[tree.below(relay)] if row != relay}
    rig.tamper = with_fields(
        lambda name, report: report | {"delivered": 0} if name in below else report
    )
    rig.run(3)
    assert named(rig) == [f"node-{relay + 1}"]
