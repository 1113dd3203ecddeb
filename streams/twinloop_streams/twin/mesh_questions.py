"""What a question does to a mesh: its tree, and the devices that it takes away."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.mesh import Mesh
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.errors import InputError, unknown
from twinloop_streams.twin.twin import Twin

_NAMED_DEVICES = 8  # in one message
# A device is cut off if weak signal alone leaves it less than this share of its packets, and less
# than half of what it has today.
_CUT_OFF_SHARE = 0.25


def device_names(twin: Twin) -> Sequence[str]:
    """The names of the twin's devices. Those of a scenario without names go by their rows."""
    rows = [str(row) for row in range(len(twin.network))]
    return [member.name for member in twin.members] or twin.scenario.devices.names or rows


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are.

    >>> listed(list("abcdefghij"))
    'a, b, c, d, e, f, g, h and 2 more'
    """
    more = len(names) - _NAMED_DEVICES
    return ", ".join(names[:_NAMED_DEVICES]) + (f" and {more:,} more" if more > 0 else "")


def with_new_tree(network: Network) -> Network:
    """A mesh whose devices or gateways have moved, so that nothing known of its links holds."""
    assert network.mesh is not None
    mesh = replace(network.mesh, parents=None, chosen_at_dbm=None, adapts=True)
    rivals = tuple(replace(r, effects=replace(r.effects, hops=None)) for r in network.rivals)
    return replace(network, mesh=mesh, effects=replace(network.effects, hops=None), rivals=rivals)


def without_devices(twin: Twin, network: Network, source: Ints, names: Sequence[str]) -> Network:
    """The network after these devices have failed. Unless its tree is fixed, it is repaired.

    :param source: for each device of ``network``, the twin's device that it is modelled on
    """
    mesh = network.mesh
    if mesh is None:
        raise InputError("without is for a mesh; in this fleet no device depends on another")
    known = device_names(twin)
    has_failed = mesh.has_failed.copy()
    for name in names:
        if name not in known:
            raise InputError(f"without: {unknown('device', name, known[:1_000])}")
        has_failed[np.flatnonzero(source == known.index(name))[:1]] = True
    if has_failed.all():
        raise InputError("without leaves no device")
    routing = twin.scenario.routing
    adapts = mesh.adapts or not (routing and routing.parents)
    return replace(network, mesh=replace(mesh, has_failed=has_failed, adapts=adapts))


def _route_chances(network: Network, settings: Settings) -> Floats:
    """The share of each device's packets that signal alone lets through its present route."""
    routes = network.routes(settings, keeps_parents=True)
    attempts = network.scenario.radio.attempts_allowed(network.scenario, settings)
    return routes.tree.path_products(1 - (1 - routes.up_chance * routes.down_chance) ** attempts)


def cut_off_by(twin: Twin, settings: Settings) -> list[str]:
    """The devices of a mesh that would lose their route, during a rollout or after it.

    Nothing is staked on their finding another, since the links that are not in use are guesses.
    """
    if twin.network.mesh is None:
        return []
    today = twin.settings
    weakest_dbm = np.minimum(today["tx_power_dbm"], settings["tx_power_dbm"])
    before = _route_chances(twin.network, today)
    after = _route_chances(twin.network, {**settings, "tx_power_dbm": weakest_dbm})
    names = device_names(twin)
    return list(compress(names, (after < _CUT_OFF_SHARE) & (after < before / 2)))


def _dependants(twin: Twin, mesh: Mesh) -> list[str]:
    today = twin.network.mesh
    if today is None or mesh.parents is None or len(mesh.parents) != len(today.has_failed):
        return []
    is_cut = mesh.tree.path_products(1.0 - (mesh.has_failed & ~today.has_failed)) == 0
    names = device_names(twin)
    return list(compress(names, is_cut & ~mesh.has_failed))


def cautions(twin: Twin, network: Network, settings: Settings) -> Iterator[str]:
    """What an answer about a live mesh must be read with."""
    mesh = network.mesh
    if mesh is None:
        return
    if dependants := _dependants(twin, mesh):
        fate = "find other parents, over links that are guessed" if mesh.adapts else "are cut off"
        yield f"the devices that send through it {fate}: {listed(dependants)}"
    elif mesh.chosen_at_dbm is not None and np.any(mesh.chosen_at_dbm != settings["tx_power_dbm"]):
        if mesh.adapts:
            yield "the tree is chosen anew, and the links that are not in use today are guessed"
        else:
            yield 'the reported tree is held; if devices choose by ETX, set routing.method = "etx"'
    if len(network) == len(twin.network) and (names := cut_off_by(twin, settings)):
        yield f"these devices would lose their present route: {listed(names)}"
