"""A scenario made concrete: every device's place, links, traffic and currents."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.effects import Effects
from twinloop_sim.engine.mesh import Mesh, Routes
from twinloop_sim.radio.links import gateway_loss_db
from twinloop_sim.radio.measured_links import MeasuredLinks
from twinloop_sim.radio.parameters import Value
from twinloop_sim.radio.propagation import LogDistance
from twinloop_sim.scenario.layout import place_devices_m, place_gateways_m
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import Backhaul

Settings = Mapping[str, Value | Floats]  # for each parameter, one value or one for each device

_HOPELESS_MARGIN_DB = -15.0
_SHADOWING_STREAM = 0  # sets the shadowing's random numbers apart from others of the site's seed


def from_db(decibels: Any) -> Any:
    """Convert decibels to a ratio, or dBm to milliwatts.

    >>> from_db(20)
    100.0
    """
    return 10.0 ** (decibels / 10)


def per_device(configs: Sequence[Mapping[str, Value]]) -> Settings:
    """Turn a configuration for each device into an array for each parameter.

    >>> per_device([{"min_be": 3}, {"min_be": 5}])
    {'min_be': array([3., 5.])}
    """
    return {name: np.array([config[name] for config in configs], float) for name in configs[0]}


def links_to_gateways(
    scenario: Scenario, path_loss: LogDistance, devices_m: Floats, gateways_m: Floats
) -> tuple[Ints, Floats]:
    """The gateways that are kept for each device, and the mean loss to them."""
    nearest = scenario.radio.gateways_kept(len(devices_m))
    return gateway_loss_db(path_loss, devices_m, gateways_m, nearest)


@dataclass(frozen=True)
class Interference:
    """Foreign signals as plain chances, with no memory from one frame to the next."""

    # That a clear channel is assessed as busy; in LoRaWAN, that it turns busy in a second on air.
    busy: float = 0.0
    loss: float = 0.0  # that a sound uplink frame is destroyed


@dataclass(frozen=True, kw_only=True)
class Jammer:
    """A foreign transmitter that covers every channel, in bursts of exponential length."""

    position_m: tuple[float, float, float]
    power_dbm: float
    burst_s: float
    share: float  # of the time that it is on
    is_beside_each_gateway: bool = False  # in 802.15.4; its position is then from each gateway


@dataclass(frozen=True, kw_only=True, eq=False)
class Rival:
    """One of several explanations of a site, between which the evidence cannot decide."""

    effects: Effects
    jammer: Jammer | None
    interference: Interference
    site_seed: int

    def of(self, devices: Ints) -> "Rival":
        """The same explanation, for the chosen devices."""
        return replace(self, effects=self.effects.of(devices))


@dataclass(frozen=True, kw_only=True, eq=False)
class Network:
    """All that an engine needs to know of one site, apart from its settings and its packets."""

    scenario: Scenario  # for the hardware, the arrival process and the regional rules
    duration_s: float
    devices_m: Floats
    gateways_m: Floats
    gateway_index: Ints  # a row for each device: the gateways that may hear it
    loss_db: Floats  # to each of those, the same in both directions
    path_loss: LogDistance  # for every other link
    site_seed: int  # draws the shadowing of those links
    fading_db: Floats  # standard deviation from frame to frame, for each device
    period_s: Floats
    payload_bytes: Floats
    currents_ma: Floats  # one row of CURRENTS, or one for each device
    voltage_v: float
    interference: Interference = Interference()
    jammer: Jammer | None = None
    backhaul: Backhaul | None = None
    load_erlangs: Floats | None = None  # at each gateway, where this is a patch of a larger network
    measured: MeasuredLinks | None = None  # these decide whether a lone frame arrives
    effects: Effects = field(default_factory=Effects)
    rivals: tuple[Rival, ...] = ()  # where there are several runs, they take turns at these
    mesh: Mesh | None = None  # None if every device sends straight to a gateway
    crowd: float = 1.0  # if it is a sample: how many devices share the air for each of its own

    @classmethod
    def from_scenario(cls, scenario: Scenario, site_seed: int = 0) -> "Network":
        """Place a scenario's devices and gateways, and draw the shadowing of their links."""
        devices_m = place_devices_m(scenario.devices)
        gateways_m = place_gateways_m(scenario)
        path_loss = scenario.path_loss
        random = np.random.default_rng([site_seed, _SHADOWING_STREAM])
        index, loss_db = links_to_gateways(scenario, path_loss, devices_m, gateways_m)
        ones, devices = np.ones(len(devices_m)), scenario.devices
        has_learned_links = scenario.learned and scenario.learned.devices
        return cls(
            scenario=scenario,
            duration_s=scenario.run_s,
            devices_m=devices_m,
            gateways_m=gateways_m,
            gateway_index=index,
            loss_db=loss_db if has_learned_links else path_loss.shadowed_db(loss_db, random),
            path_loss=path_loss,
            site_seed=site_seed,
            fading_db=ones * scenario.fading_db,
            period_s=ones * devices.own_or("period_s", devices.period_s),
            payload_bytes=ones * devices.own_or("payload_bytes", devices.payload_bytes),
            currents_ma=scenario.own_currents_ma(),
            voltage_v=scenario.hardware.voltage_v,
            backhaul=scenario.backhaul,
            mesh=Mesh.of_scenario(scenario),
        )

    def __len__(self) -> int:
        return len(self.devices_m)

    def under(self, rival: Rival) -> "Network":
        """The network as this one explanation has it."""
        return replace(self, **vars(rival), rivals=())

    @cached_property
    def best_gateway(self) -> Ints:
        """For each device, the gateway with the least loss, or the one that its tree leads to."""
        best = self.gateway_index[np.arange(len(self)), self.loss_db.argmin(axis=1)]
        if self.mesh is None or self.mesh.parents is None:
            return best
        return self.mesh.tree.of_first_hop(best)

    def routes(self, settings: Settings, *, keeps_parents: bool = False) -> Routes:
        """The tree of a mesh under these settings.

        :param keeps_parents: whether to hold the parents that are known, even if devices adapt
        """
        return self.scenario.radio.routes(self, settings, keeps_parents)

    @cached_property
    def frames(self) -> float:
        """How many uplink packets a run offers."""
        return self.duration_s * float((1 / self.period_s).sum())

    @property
    def listens_when_idle(self) -> bool:
        """Whether the devices keep their receivers on between packets."""
        return self.scenario.radio.listens_when_idle(self.scenario)

    def sensitivity_dbm(self, settings: Settings) -> Floats:
        """The level at which each device's frames begin to arrive."""
        return self.scenario.radio.sensitivity_dbm(self, settings)

    def margins_db(self, settings: Settings) -> Floats:
        """How far each device's mean signal is above what its best gateway can receive.

        In a mesh it is the weaker direction of the link to the parent that the device has now.
        """
        if self.mesh:
            routes = self.routes(settings, keeps_parents=True)
            return np.minimum(routes.up_margin_db, routes.down_margin_db)
        level_dbm = settings["tx_power_dbm"] - self.loss_db.min(axis=1)
        return level_dbm - self.sensitivity_dbm(settings)

    def out_of_reach(self, settings: Settings) -> str | None:
        """Say so if no device comes near being heard, which is nearly always a slip in the site."""
        if self.margins_db(settings).max() > _HOPELESS_MARGIN_DB:
            return None
        apart_m = np.linalg.norm(self.devices_m - self.gateways_m[self.best_gateway], axis=1)
        x, y, _ = self.gateways_m[self.best_gateway[apart_m.argmin()]]
        return (
            f"no device is in reach of a gateway: the nearest is {apart_m.min():,.0f} m from the "
            f"gateway at {'the origin' if x == y == 0 else f'({x:.0f}, {y:.0f})'}"
        )

    def energy_j(self, state_s: Floats, settings: Settings) -> Floats:
        """The energy that each device uses: the sum of current x time x voltage.

        This is equation 2 of the COSIMIA paper.

        :param state_s: a row for each device, of its time in each of ``STATES``.
        """
        power_dbm = np.asarray(settings["tx_power_dbm"], dtype=float)
        exposure_s = self.scenario.hardware.exposure_s(state_s, power_dbm)
        return (exposure_s * self.currents_ma).sum(axis=1) * self.voltage_v / 1e3

    @property
    def queue_packets(self) -> int:
        """How many packets a sender holds, with the one that it is sending."""
        return self.scenario.devices.queue_packets or self.scenario.radio.priors.queue_packets

    @property
    def jammer_timing_us(self) -> tuple[float, float]:
        """The jammer's mean burst and its mean gap, or zeros if there is no jammer."""
        if self.jammer is None:
            return 0.0, 0.0
        burst_us = self.jammer.burst_s * 1e6
        return burst_us, burst_us * (1 / self.jammer.share - 1)
