from dataclasses import replace

import numpy as np
import pytest

from tests.support.rig import Rig

SMALL = (
    "count=20",
    "radius_m=70",
    "frame_retries=3",
    "csma_backoffs=4",
    "goals.delivery_pct='>50'",
)


def tree_of(rig):
    return rig.world.network.routes(rig.fleet.settings).tree


def test_the_loop_improves_a_deep_mesh_and_no_device_loses_its_route():
    rig = Rig("mesh", mode="auto", budget=16, in_band=True)
    before = rig.truth({})["delivery_pct"]
    assert len(rig.fleet.devices) == 50
    assert tree_of(rig).hops.max() >= 4

    def has_completed():
        assert tree_of(rig).hops.min() > 0
        return any(rollout.status == "completed" for rollout in rig.rollouts)

    rig.run_until(has_completed)
    assert rig.truth({})["delivery_pct"] > before + 10


@pytest.fixture
def rig():
    rig = Rig("mesh", SMALL)
    rig.run(5)
    return rig


def test_no_relay_changes_until_every_leaf_has(rig):
    is_relay = dict(zip(rig.fleet.devices, tree_of(rig).is_relay.tolist(), strict=True))
    rig.ask("approve", rollout=rig.ask("create", config={"frame_retries": 5}).rollout)
    first_told = {}
    while rig.rollouts[-1].status == "running":
        first_told = {order.device: rig.clock() for order in rig.orders} | first_told
        rig.run()
    assert rig.finish_rollout().status == "completed"
    leaves = [time for name, time in first_told.items() if not is_relay[name]]
    assert max(leaves) < min(time for name, time in first_told.items() if is_relay[name])


def test_a_change_that_would_cut_devices_off_is_refused(rig):
    job = rig.ask("create", config={"tx_power_dbm": -17})
    assert job.status == "refused"
    assert "predicted to cut devices off: node-" in job.reason


def test_a_relay_that_thrives_while_its_one_child_is_lost_is_rolled_back(rig):
    tree = tree_of(rig)
    relay = int(np.flatnonzero(tree.subtree_sums(np.ones(20)) == 2)[0])
    is_child = tree.parents == relay

    def fault(network, settings):
        if settings["frame_retries"][relay] != 5:
            return network
        mesh = replace(network.mesh, parents=np.where(is_child, -2, tree.parents), adapts=False)
        return replace(network, mesh=mesh)

    rig.world.fault = fault
    rig.ask("approve", rollout=rig.ask("create", config={"frame_retries": 5}).rollout)
    rollout = rig.finish_rollout()
    assert (rollout.status, rollout.outcome_code) == ("rolled_back", "subtree_harmed")
    assert f"through node-{relay + 1}," in rollout.outcome
    assert rig.configs("frame_retries") == {3}
