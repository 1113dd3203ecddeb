"""A fleet's twin at one moment."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Z_SCORE, Estimate
from twinloop_sim.engine.learned import load_of
from twinloop_sim.engine.network import Interference, Network, Settings, per_device
from twinloop_sim.kpis import FOLLOWERS, Kpis, unwarp, warp
from twinloop_sim.radio.learned import LOAD
from twinloop_sim.radio.parameters import Config
from twinloop_streams.learners.offsets import PERCENTILES, TRACKED
from twinloop_streams.twin.calibration import Calibration, FleetDefinition, Member
from twinloop_streams.twin.corrections import long_run_deviation, offset_of
from twinloop_streams.twin.fleet_network import (
    calibrated_network,
    config_in_force,
    is_surveyed,
    natural_order,
    nominal_network,
)
from twinloop_streams.twin.inferred import scenario_of
from twinloop_streams.twin.measured_links import (
    Horizon,
    has_unknown_power,
    with_measured_links,
)
from twinloop_streams.twin.mesh_network import mesh_of, with_learned_hops
from twinloop_streams.twin.reported_tree import ReportedTree, reported_tree
from twinloop_streams.twin.rivals import mean_interference, with_rivals


def _scale_followers(kpis: Kpis, kpi: str, ratio: float) -> None:
    """Move the KPIs that follow ``kpi``, which has been multiplied by ``ratio``."""
    for follower, exponent in FOLLOWERS[kpi].items():
        if value := kpis.get(follower):
            kpis[follower] = value * ratio**exponent


class Twin:
    """A fleet's scenario, together with what has been learned about it.

    Its devices are those that have reported, or the scenario's until one does.

    :param calibration: None if nothing has been learned yet
    :param horizon: whether the site is taken as in the long run, or as in the last windows
    :param is_whole: whether to take every member of a fleet that has a sample. Such a twin knows
        each device's settings, place and traffic, but is not for simulating.
    """

    def __init__(
        self,
        definition: FleetDefinition,
        calibration: Calibration | None,
        members: Iterable[Member],
        horizon: Horizon = "typical",
        *,
        is_whole: bool = False,
    ) -> None:
        self._is_whole = is_whole
        self.sample = calibration.sample if calibration and not is_whole else None
        if self.sample:
            members = [member for member in members if member.name in self.sample.places_m]
        self.horizon = horizon
        self.members = sorted(members, key=lambda member: natural_order(member.name))
        self.scenario = scenario_of(definition, self.members)
        basis = f"{self.scenario.technology} {self.scenario.devices.hardware or 'default'}"
        if changes := self.scenario.hardware_changes:
            basis += f" {changes.model_dump_json(exclude_none=True)}"
        if calibration is None or calibration.basis != basis:
            # Versions only ever rise, even when other hardware makes the learning start again.
            version = calibration.version if calibration else 0
            calibration = Calibration(definition.name, basis, version, drifted_at=version)
            calibration.sample = self.sample
        self.calibration = calibration
        self.definition = definition

    def at(self, horizon: Horizon) -> "Twin":
        """The same fleet, under the conditions of the long run or of the last windows."""
        if horizon == self.horizon:
            return self
        return Twin(self.definition, self.calibration, self.members, horizon)

    @property
    def size(self) -> int:
        """How many devices it stands for."""
        return self.sample.devices if self.sample else len(self.network)

    @cached_property
    def is_heard_by_frame(self) -> bool:
        """Whether most links are learned from frames, which leaves no delivery to an offset."""
        real = [member for member in self.members if not member.is_simulated]
        return 2 * sum(member.is_heard_by_frame for member in real) > len(real)

    def loss_of(self, member: Member) -> float | None:
        """The path loss that a member's frames imply, unless its power or level is unknown."""
        link = member.link
        if not (link and link.has_levels) or has_unknown_power(member):
            return None
        level_db = link.predict()
        return None if level_db is None else -level_db - self.scenario.hardware.noise_dbm

    @cached_property
    def default_config(self) -> Config:
        """What a device is taken to run, as far as it does not say."""
        return self.scenario.device_config()

    @property
    def real_part(self) -> "Twin":
        """The twin without its simulated devices.

        They put nothing on the air, so measurements are judged without them.
        """
        return self._without_simulated or self

    @cached_property
    def _without_simulated(self) -> "Twin | None":
        """The twin of the real devices, or None if all are real.

        To cache ``self`` would make a cycle, and the twin would outlive its window.
        """
        real = [member for member in self.members if not member.is_simulated]
        is_hybrid = len(real) < len(self.members)
        return Twin(self.definition, self.calibration, real, self.horizon) if is_hybrid else None

    @cached_property
    def configs(self) -> list[Config]:
        """What each device runs now."""
        defaults = self.default_config
        parameters = self.scenario.parameters
        devices = self.scenario.devices
        if self.members:
            rows = devices.rows_of([member.name for member in self.members])
            profiles = (member.summary.profile for member in self.members)
            reported = [
                devices.own_config(row) | profile.config
                for row, profile in zip(rows, profiles, strict=True)
            ]
        else:
            reported = [devices.own_config(row) for row in range(devices.number)]
        return [config_in_force(config, defaults, parameters) for config in reported]

    @cached_property
    def settings(self) -> Settings:
        """What the devices run now, as the simulator takes it."""
        return per_device(self.configs)

    @cached_property
    def nominal(self) -> Network:
        """The real devices and their traffic, with the scenario's links and currents."""
        network = nominal_network(self.scenario, self.members, self.sample)
        if self.members and (
            mesh := mesh_of(self.scenario, self.members, self.tree, self.settings)
        ):
            return replace(network, mesh=mesh)
        return network

    @cached_property
    def tree(self) -> ReportedTree | None:
        """Each member's parent, if the fleet relays and they are known."""
        return reported_tree(self.scenario, self.members)

    @cached_property
    def network(self) -> Network:
        """The calibrated network, as it was when this was first used."""
        return self.network_as_learned()

    def network_as_learned(self) -> Network:
        """Build the calibrated network anew, with what was learned since ``network`` was used."""
        if self._is_whole:
            return self.nominal
        network = calibrated_network(self.nominal, self.members, self.calibration)
        if network.mesh:
            has_places = is_surveyed(self.scenario, self.members)
            return with_learned_hops(network, self.members, self.calibration, has_places=has_places)
        assumed_dbm = self.default_config["tx_power_dbm"]
        network = with_measured_links(
            network, self.members, self.horizon, assumed_dbm, self.definition.gateways_m
        )
        site = self.calibration.site
        if not (site.ensemble.steps and self.members):
            return network
        names = [member.name for member in self.members]
        return with_rivals(network, site, names, is_now=self.horizon == "now")

    def interference(self) -> Interference:
        """The interference as two plain chances, which is all that an analytic model can take."""
        if not self.network.rivals:
            return self.network.interference
        return mean_interference(self.network)

    def currents_by_state(self) -> dict[str, Any]:
        """The learned currents. That for sending is given at the power that the fleet uses."""
        estimate = self.calibration.currents.predict(self.scenario.hardware)
        usual_dbm = float(np.median(self.settings["tx_power_dbm"]))
        return msgspec.to_builtins(estimate.by_state(usual_dbm))

    def situation(self, network: Network, settings: Settings) -> Floats:
        """Where the offsets are looked up: the mean of each parameter, and the offered load."""
        coordinates = [np.mean(settings[name]) / span for name, span in self.spans.items()]
        return np.array([*coordinates, load_of(network)])

    @cached_property
    def spans(self) -> dict[str, float]:
        """The range of each parameter that the offsets vary with."""
        return {
            name: float(parameter.values[-1] - parameter.values[0]) or 1.0
            for name, parameter in self.scenario.parameters.items()
            if parameter.has_offsets
        }

    def offset(self, kpi: str, situation: Floats) -> tuple[float, float]:
        """What the physics gets wrong in a situation, and the deviation of that, both warped."""
        if kpi == "delivery_pct" and self.horizon == "typical" and self.tree:
            return self.calibration.remainder.predict(), long_run_deviation(self.calibration)
        offset, deviation = offset_of(
            self.calibration, kpi, situation, is_now=self.horizon == "now"
        )
        learned = self.scenario.learned
        if learned and kpi in learned.corrections and kpi not in self.calibration.offsets.residuals:
            means = situation * [*self.spans.values(), 1.0]
            offset += learned.corrections[kpi].at(
                dict(zip([*self.spans, LOAD], means, strict=True))
            )
        return offset, deviation

    def correct(
        self,
        raw: Kpis,
        situation: Floats,
        noise: Mapping[str, float] | None = None,
        stretch: Mapping[str, float] | None = None,
        *,
        is_of_fleet: bool = False,
    ) -> Estimate:
        """Add the learned offsets to simulated KPIs, and give them intervals.

        :param raw: the KPIs as simulated
        :param situation: as ``situation`` gives it for that simulation
        :param noise: a standard deviation for each KPI, on the offsets' scale, that widens its
            interval
        :param stretch: a factor for each KPI, that its interval's width is multiplied by
        :param is_of_fleet: whether a sample's figures are to stand for the whole fleet's
        """
        noise = noise or {}
        stretch = stretch or {}
        estimate = Estimate(dict(raw), {})
        for kpi in TRACKED:
            value = raw[kpi]
            if value is None:
                estimate.intervals[kpi] = None
                continue
            offset, deviation = self.offset(kpi, situation)
            if kpi == "delivery_pct" and self.is_heard_by_frame:
                offset = 0.0
            if is_of_fleet and self.sample:
                offset += self.sample.gaps.get(kpi, 0.0)
            centre = warp(kpi, value) + offset
            margin = Z_SCORE * math.hypot(deviation, noise.get(kpi, 0.0)) * stretch.get(kpi, 1.0)
            corrected = unwarp(kpi, centre)
            estimate.kpis[kpi] = corrected
            estimate.intervals[kpi] = unwarp(kpi, centre - margin), unwarp(kpi, centre + margin)
            if value and corrected:
                _scale_followers(estimate.kpis, kpi, corrected / value)
        if (backhaul_ms := raw.get("backhaul_ms")) is not None:
            estimate.kpis["end_to_end_ms"] = (estimate.kpis["latency_ms"] or 0.0) + backhaul_ms
        return estimate

    def reshape_latency(self, kpis: Kpis, situation: Floats) -> Kpis:
        """Give the percentiles the shape that real latencies have had, around the same mean."""
        window = self.calibration.version + 1
        values = []
        for name in PERCENTILES:
            if (value := kpis[name]) is not None:
                offset, _ = self.calibration.offsets.predict(name, situation, window)
                values.append(value * math.exp(offset))
        # Each percentile has an offset of its own, which may have put them out of order.
        return kpis | dict(zip(PERCENTILES, sorted(values), strict=False))
