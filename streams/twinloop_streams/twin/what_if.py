"""What the fleet would do with other settings, other traffic or other devices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.breakdown import ByDevice, device_rows, hop_rows
from twinloop_sim.engine.engines import (
    EngineSpec,
    load_engine,
    replication_seed,
)
from twinloop_sim.engine.estimate import Estimate, Levels
from twinloop_sim.engine.network import Network, Settings, links_to_gateways
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.limits import MAX_FRAMES_PER_RUN
from twinloop_sim.radio.learned_loss import LearnedLoss
from twinloop_sim.radio.parameters import broken_order, check_values
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m
from twinloop_sim.scenario.model import Scenario
from twinloop_streams.twin import doubtful_links, effort, estimates, measured_answer, mesh_questions
from twinloop_streams.twin.measured_links import Horizon
from twinloop_streams.twin.planned_links import links_to_planned, planning_caution
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.under_rule import mean_of, settings_under


@dataclass(frozen=True)
class _Method:
    """How a question is to be simulated."""

    seed: int
    engine: str
    budget_s: float | None  # None if the question has set its own duration


def _changed_scenario(twin: Twin, devices: Mapping[str, Any], given: Mapping[str, Any]) -> Scenario:
    """The twin's scenario with a question's changes. A None in ``given`` changes nothing."""
    layout = dict(devices)
    if "positions_m" in layout:
        layout.setdefault("count", None)
    elif "count" in layout and twin.scenario.devices.positions_m:
        # The listed positions are for another number of devices, so a disc takes their place.
        radius_m = float(np.linalg.norm(twin.network.devices_m, axis=1).max()) or 1.0
        layout = {"positions_m": None, "radius_m": radius_m} | layout
    changes = {key: value for key, value in given.items() if value is not None}
    changes |= {"devices": layout, "peak": None, "rule": None}
    if twin.scenario.routing and layout.keys() & {"count", "positions_m"}:
        changes["routing"] = {"method": "etx", "without": ()}  # the network keeps any known tree
    return twin.scenario.changed(changes, "what-if")


def _source_rows(twin: Twin, scenario: Scenario, devices: Mapping[str, Any]) -> Ints:
    """For each device of the question, the row of the known device that it is modelled on."""
    known = len(twin.network)
    is_resized = "count" in devices or "positions_m" in devices
    count = scenario.devices.number if is_resized else known
    if twin.sample and "count" in devices and "positions_m" not in devices:
        # A crowd grows around the same sample; sampled cells each grow as the fleet does.
        count = known if twin.network.crowd > 1 else max(round(known * count / twin.size), 1)
    return np.arange(count) * known // count


def _positions_m(
    twin: Twin, scenario: Scenario, devices: Mapping[str, Any], source: Ints
) -> Floats:
    """Where the devices of the question are: placed anew, spread to a new radius, or as now."""
    is_new_layout = "positions_m" in devices or ("count" in devices and "radius_m" in devices)
    if twin.sample and "positions_m" not in devices:
        is_new_layout = False
    if is_new_layout or not twin.members:
        return place_devices_m(scenario.devices)
    devices_m = twin.network.devices_m[source]
    if "radius_m" not in devices:
        return devices_m
    radius_m = twin.scenario.devices.radius_m or np.linalg.norm(devices_m, axis=1).max() or 1.0
    return devices_m * (scenario.devices.radius_m or radius_m) / radius_m


def _links(
    twin: Twin, scenario: Scenario, devices: Mapping[str, Any], source: Ints, devices_m: Floats
) -> tuple[Floats, Ints, Floats]:
    """The gateways' positions, and the gateway and the loss of each link from each device.

    A device keeps its own departure from the path loss, unless a learned model covers its place.
    """
    network = twin.network
    old, new = twin.scenario.gateways, scenario.gateways
    has_new_gateways = (new.number, new.positions_m) != (old.number, old.positions_m)
    is_moved = "positions_m" in devices or "radius_m" in devices or has_new_gateways
    is_from_file = scenario.learned and len(source) == len(network)
    is_learned = network.measured or network.mesh or is_from_file  # no scenario gives these links
    if is_learned and not is_moved:
        return network.gateways_m, network.gateway_index[source], network.loss_db[source]

    gateways_m = place_gateways_m(scenario) if has_new_gateways else twin.nominal.gateways_m
    if network.mesh:
        return gateways_m, *links_to_gateways(scenario, network.path_loss, devices_m, gateways_m)
    if has_new_gateways and twin.members and not devices.keys() & {"positions_m", "radius_m"}:
        index, loss_db = links_to_planned(twin, gateways_m)
        return gateways_m, index[source], loss_db[source]
    path_loss = scenario.path_loss
    excess_db: Floats = np.zeros(len(source))
    if "positions_m" in devices and twin.calibration.path_loss:
        path_loss = LearnedLoss.of(twin.calibration.path_loss)
    elif twin.members:
        excess_db = (network.loss_db.min(axis=1) - twin.nominal.loss_db.min(axis=1))[source]
    index, loss_db = links_to_gateways(scenario, path_loss, devices_m, gateways_m)
    return gateways_m, index, loss_db + excess_db[:, None]


def _crowd(twin: Twin, scenario: Scenario, devices: Mapping[str, Any]) -> float:
    network = twin.network
    if network.crowd == 1 or "positions_m" in devices:
        return 1.0
    if "count" not in devices:
        return network.crowd
    if scenario.devices.number < len(network):
        raise InputError(f"count: this fleet's sample cannot stand for fewer than {len(network):,}")
    return scenario.devices.number / len(network)


def _changed_network(
    twin: Twin, scenario: Scenario, devices: Mapping[str, Any], source: Ints
) -> Network:
    """The twin's network under a changed scenario. Added devices are like those that are known.

    :param devices: the keys of the scenario's section that the question changes
    :param source: as ``_source_rows`` gives it
    """
    network = twin.network
    devices_m = _positions_m(twin, scenario, devices, source)
    gateways_m, index, loss_db = _links(twin, scenario, devices, source, devices_m)
    backhaul = network.backhaul
    if scenario.backhaul != twin.scenario.backhaul:
        backhaul = scenario.backhaul
    currents_ma = network.currents_ma[source % len(network.currents_ma)]
    if scenario.hardware != twin.scenario.hardware:
        currents_ma = scenario.hardware.currents_ma

    def asked_or_known(key: str) -> Floats:
        if key in devices:
            return np.full(len(source), float(getattr(scenario.devices, key)))
        return getattr(network, key)[source]

    changed = replace(
        network,
        crowd=_crowd(twin, scenario, devices),
        mesh=network.mesh and network.mesh.of(source),
        scenario=scenario,
        devices_m=devices_m,
        gateways_m=gateways_m,
        duration_s=scenario.run_s,
        gateway_index=index,
        loss_db=loss_db,
        measured=network.measured and network.measured.of(source),
        effects=network.effects.of(source),
        rivals=tuple(rival.of(source) for rival in network.rivals),
        backhaul=backhaul,
        fading_db=network.fading_db[source],
        currents_ma=currents_ma,
        period_s=asked_or_known("period_s"),
        payload_bytes=asked_or_known("payload_bytes"),
    )
    has_new_gateways = not np.array_equal(gateways_m, network.gateways_m)
    is_moved = has_new_gateways or devices.keys() & {"positions_m", "radius_m"}
    return mesh_questions.with_new_tree(changed) if network.mesh and is_moved else changed


def with_changes(twin: Twin, settings: Settings, config: Mapping[str, Any]) -> Settings:
    """Lay ``config`` over every device's settings. Raises ``InputError`` if that is not valid."""
    changed = {**settings, **check_values(twin.scenario.parameters, config)}
    if broken := broken_order(twin.scenario.parameters, changed):
        name, limit = broken
        raise InputError(f"{name} must be at most {limit}, on every device")
    return changed


def what_if(
    twin: Twin,
    config: Mapping[str, Any],
    devices: Mapping[str, Any],
    *,
    duration_s: float | None = None,
    resolution: str | None = None,
    focus: Mapping[str, Any] | None = None,
    backhaul: Mapping[str, Any] | None = None,
    gateways: Mapping[str, Any] | None = None,
    seed: int = 0,
    engine: str = "fast",
    horizon: Horizon = "typical",
    without: Sequence[str] = (),
    budget_s: float = effort.DEFAULT_BUDGET_S,
) -> Estimate:
    """Predict the fleet's KPIs after a change.

    ``duration_s``, ``resolution``, ``focus``, ``backhaul`` and ``gateways`` change the scenario's
    keys of those names, where they are given.

    :param config: settings that are laid over each device's own; it may also give ``gateways``,
        or a ``rule`` that chooses the settings
    :param devices: keys that are laid over the scenario's section of that name
    :param horizon: whether the site is taken as in the long run, or as in the last windows
    :param without: in a mesh, the devices that are taken to have failed; ``config`` may name one
    :param budget_s: about how long it may take, unless ``duration_s`` says how much to simulate
    """
    twin = twin.at(horizon)
    config = dict(config)
    rule = config.pop("rule", None)
    if "without" in config:
        without = [*without, str(config.pop("without"))]
    given: dict[str, Any] = {
        "duration_s": duration_s,
        "resolution": resolution,
        "focus": focus,
        "backhaul": backhaul,
    }
    if gateways is not None:  # either key takes the place of both
        is_placed = gateways.keys() & {"count", "positions_m"}
        given["gateways"] = ({"count": None, "positions_m": None} if is_placed else {}) | dict(
            gateways
        )
    if "gateways" in config:  # it belongs to the site, and not to each device
        given["config"] = {"gateways": config.pop("gateways")}
    scenario = _changed_scenario(twin, devices, given)
    source = _source_rows(twin, scenario, devices)
    network = _changed_network(twin, scenario, devices, source)
    if without:
        network = mesh_questions.without_devices(twin, network, source, without)

    check_values(scenario.parameters, config)  # a larger payload rules out slow data rates
    present = {name: np.asarray(values)[source] for name, values in twin.settings.items()}
    settings = with_changes(twin, present, config)
    method = _Method(seed, engine, budget_s if duration_s is None else None)
    if rule is None:
        is_sample = twin.sample and "positions_m" not in devices
        stands_for = scenario.devices.number if "count" in devices else twin.size
        doubts_db = doubtful_links.doubt_db(twin)[source]
        extremes = doubtful_links.extreme_networks(network, doubts_db, present, settings)
        estimate = _answer_within(twin, [network, *extremes], settings, method, config)
        return _as_sampled(estimate, stands_for) if is_sample else estimate
    _check_size(network, load_engine(engine))
    moments = settings_under(rule, network, settings, seed)
    return mean_of([_answer(twin, network, each, method, False) for each in moments])


def _answer_within(
    twin: Twin,
    networks: Sequence[Network],
    settings: Settings,
    method: _Method,
    config: Mapping[str, Any],
) -> Estimate:
    """The answer for the first network, with intervals that hold those for the others."""
    if method.budget_s is not None:
        method = replace(method, budget_s=method.budget_s / len(networks))
    estimate, *extremes = (
        _answer(twin, network, settings, method, "tx_power_dbm" in config) for network in networks
    )
    if not extremes:
        return estimate
    return _with_cautions(doubtful_links.spanning(estimate, extremes), [doubtful_links.CAUTION])


def _as_sampled(estimate: Estimate, devices: int) -> Estimate:
    assert estimate.resolution is not None
    return replace(estimate, resolution=replace(estimate.resolution, sampled_from=devices))


def _answer(
    twin: Twin, network: Network, settings: Settings, method: _Method, changes_power: bool
) -> Estimate:
    """:param changes_power: whether the power is a new one, or whatever each device has today"""
    estimate, outcomes = _simulate(twin, network, settings, method)
    cautions = [*mesh_questions.cautions(twin, network, settings), *estimates.cautions(twin)]
    if twin.members and not np.array_equal(network.gateways_m, twin.network.gateways_m):
        cautions.append(planning_caution(twin))
    if network.rivals and method.engine == "ns3":
        cautions.append(
            "ns-3 leaves out weak downlinks, cycles of interference, and links' own faults"
        )
    if network.measured:
        cautions[:0] = measured_answer.cautions(
            network.measured, settings, changes_power=changes_power
        )
        estimate = measured_answer.with_measured_links(
            estimate, network, settings, changes_power=changes_power
        )
    if twin.sample and outcomes:
        estimate = effort.with_sampling_error(estimate, outcomes)
    return _with_cautions(estimate, cautions)


def _with_cautions(estimate: Estimate, cautions: list[str]) -> Estimate:
    """Add to any caution that the estimate has."""
    assert estimate.resolution is not None
    caution = "; ".join(filter(None, [estimate.resolution.caution, *cautions])) or None
    return replace(estimate, resolution=replace(estimate.resolution, caution=caution))


def _check_size(network: Network, spec: EngineSpec) -> None:
    """Raise ``LimitError`` if one run would be too much work for this engine."""
    work = network.scenario.work(len(network), network.frames)
    most = MAX_FRAMES_PER_RUN // spec.frame_cost
    if work > most:
        raise LimitError(
            f"this comes to {work:,.0f} packets, and the limit is {most:,}; "
            "give a shorter duration_s"
        )


def _simulate_mixed(twin: Twin, network: Network, settings: Settings, method: _Method) -> Estimate:
    from twinloop_sim.scale.mixed import run_mixed

    scenario = network.scenario
    if network.rivals and scenario.resolution == "analytic":
        network = replace(network, interference=twin.interference(), jammer=None)
    engine = load_engine(method.engine).run
    tally, levels = run_mixed(network, settings, replication_seed(method.seed, 0), engine)
    kpis = tally.kpis(scenario, network.duration_s, network.voltage_v)
    estimate = replace(estimates.corrected(twin, [kpis], network, settings), resolution=levels)
    if network.rivals and not levels.packet:
        return _with_cautions(estimate, ["the analytic model has no bursts, ticks or batches"])
    return estimate


def _simulate(
    twin: Twin, network: Network, settings: Settings, method: _Method
) -> tuple[Estimate, list[Outcome]]:
    """Simulate at the resolution that the size calls for. Returns the answer, and its runs."""
    spec = load_engine(method.engine)
    _check_size(network, spec)
    scenario = network.scenario
    can_be_modelled = network.crowd == 1 and not network.mesh
    if can_be_modelled and scenario.is_mixed(len(network), network.frames):
        return _simulate_mixed(twin, network, settings, method), []
    runs, duration_s = effort.plan_runs(network, spec)
    if method.budget_s is not None and spec.frame_cost == 1:
        runs, duration_s = effort.fit_to_budget(network, runs, duration_s, method.budget_s)
    outcomes = list(Sampler(network, method.seed, runs, duration_s, spec.run).outcomes(settings))
    levels = Levels(len(network), caution=scenario.radio.caution(network, settings))
    estimate = replace(estimates.estimate_from(twin, outcomes), resolution=levels)
    if by_run := [each for each in map(ByDevice.of, outcomes) if each]:
        names = mesh_questions.device_names(twin) if len(network) == len(twin.network) else None
        estimate = replace(estimate, by_hops=hop_rows(by_run), by_device=device_rows(by_run, names))
    return estimate, outcomes
