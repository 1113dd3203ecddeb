"""What a radio technology must tell the rest of Twinloop.

A new one subclasses ``Technology``, fills in the abstract methods, and is passed to
``registry.register``. The other methods have defaults that suit a simple star network.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.errors import InputError
from twinloop_sim.radio.hardware import Hardware, hardware_for
from twinloop_sim.radio.parameters import Config, Parameter, Value

if TYPE_CHECKING:  # these modules call a technology, so only their types may be named here
    from twinloop_sim.engine.mesh import Routes
    from twinloop_sim.engine.network import Network, Settings
    from twinloop_sim.engine.outcome import Outcome
    from twinloop_sim.engine.traffic import Traffic
    from twinloop_sim.scale.steady import Model
    from twinloop_sim.scenario.model import Scenario


@dataclass(frozen=True, kw_only=True)
class Priors:
    """What is assumed of a technology where neither a scenario nor telemetry says."""

    hardware: str  # the name of the default profile
    tx_power_dbm: int
    reference_loss_db: float  # at one metre
    queue_packets: int
    nearest_gateways: int  # that a device of a large network keeps links to
    # A fleet without a scenario starts from these two. Only the uncalibrated twin relies on them.
    radius_m: float
    period_s: float
    # The covariance of the two chances of interference: a busy channel, and a lost frame.
    interference: tuple[tuple[float, float], tuple[float, float]]
    required_snr_db: float = 0.0  # at the sensitivity that data sheets give


@dataclass(frozen=True, kw_only=True)
class Emulated:
    """What an emulated site has that its scenario does not mention."""

    jammer_burst_s: float
    jammer_power_dbm: float
    jammer_distance: float  # from the gateway, as a share of that of the farthest device
    smallest_payload: float = 1.0  # payloads vary from this share of the scenario's up to all of it
    highest_snr_db: float | None = None  # that gateways report; None if they report no SNR


@dataclass(frozen=True)
class BuiltInRule:
    """A rule by which each device changes its own settings."""

    follow: Callable[..., Mapping[str, Floats]]
    parameters: dict[str, Parameter]


@dataclass(frozen=True, kw_only=True)
class Heard:
    """What a fleet's telemetry has shown, from which a scenario can be worked out."""

    region: str | None
    channels: int | None
    configs: Sequence[Config] = ()


class Technology(Protocol):
    """One kind of radio: its parameters, its simulators, its link budget and its priors."""

    name: str  # as a scenario's ``technology`` has it
    priors: Priors
    emulated: Emulated
    rules: Mapping[str, BuiltInRule] = {}
    # Whether ``run`` simulates all of a network's ``effects``, and counts acknowledgements. A twin
    # then explains losses by rival sites, and not by two plain chances of interference.
    has_site_effects: bool = False
    has_routing: bool = False  # whether devices can forward each other's packets
    # How a sample can stand for a large fleet: as some whole cells that never affect the others, or
    # as single devices, if ``run`` gives them a network's ``crowd``. With neither, none is taken.
    sampling: Literal["cells", "crowd"] | None = None

    # Scenarios

    @abstractmethod
    def parameters(self, scenario: "Scenario") -> dict[str, Parameter]:
        """What can be set on a device. It must include ``tx_power_dbm``."""

    @abstractmethod
    def largest_payload_bytes(self, scenario: "Scenario") -> int:
        """The most that one packet can carry."""

    def hardware_profiles(self) -> Mapping[str, Hardware]:
        """The profiles that a scenario may name."""
        return hardware_for(self.name)

    def frames_per_packet(self, payload_bytes: int) -> int:
        """Into how many frames a payload is split."""
        return 1

    def gateways_kept(self, devices: int) -> int:
        """To how many gateways each device keeps a link, where all would be too many."""
        return self.priors.nearest_gateways

    def links_between_devices(self, devices: int, gateways: int) -> int:
        """How many links between devices a run at packet level must hold."""
        return 0

    # Simulation

    @abstractmethod
    def run(self, network: "Network", settings: "Settings", traffic: "Traffic") -> "Outcome":
        """Simulate every packet. The same arguments must give the same outcome."""

    def run_in_ns3(self, network: "Network", settings: "Settings", traffic: "Traffic") -> "Outcome":
        """The same as ``run``, but in ns-3."""
        raise InputError(f"ns-3 has no {self.name} module; use the fast engine")

    def analytic_model(self, network: "Network", settings: "Settings", seed: int) -> "Model":
        """A model that can stand for whole cells of a very large network."""
        raise InputError(f'{self.name} has no analytic model; use resolution = "packet"')

    def routes(self, network: "Network", settings: "Settings", keeps_parents: bool) -> "Routes":
        """The tree of a network that has a mesh, as ``Network.routes`` describes it."""
        raise InputError(f"{self.name} devices send straight to their gateways")

    def islands(self, network: "Network", settings: "Settings") -> Ints:
        """A label for each device. Devices with different labels never affect each other."""
        return np.zeros(len(network), dtype=int)

    def listens_when_idle(self, scenario: "Scenario") -> bool:
        """Whether a device keeps its receiver on between packets."""
        return False

    def caution(self, network: "Network", settings: "Settings") -> str | None:
        """Why a run of this network may mislead, if it may."""
        return None

    # The link budget

    @abstractmethod
    def sensitivity_dbm(self, network: "Network", settings: "Settings") -> Floats:
        """The level at which each device's frames begin to arrive."""

    def attempts_allowed(self, scenario: "Scenario", settings: "Settings") -> Floats:
        """How often each device may send one packet."""
        return np.ones_like(settings["tx_power_dbm"], dtype=float)

    def least_latency_ms(self, network: "Network") -> Floats:
        """Of each device's packet, if it meets no delay. NaN unless ``has_site_effects``."""
        return np.full(len(network), np.nan)

    def trusts_snr(self, rssi_dbm: Floats, snr_db: Floats, noise_dbm: float) -> Bools:
        """Where the SNR tells a signal's level better than the RSSI does. NaN is no reading."""
        return np.isnan(rssi_dbm)

    # Live fleets

    @abstractmethod
    def recognises(self, config: Config, region: str | None) -> bool:
        """Whether a device that reports these settings, from this region, is one of ours."""

    def sections_for(self, heard: Heard) -> dict[str, Any]:
        """The technology's own sections of a scenario that is worked out from telemetry."""
        return {}

    def settings_by_link(
        self, network: "Network", today: "Settings", values: Mapping[str, Sequence[Value]]
    ) -> Iterator["Settings"]:
        """Candidates that give each device what its own link needs, beside one setting for all."""
        return iter(())

    def within_rules(
        self, scenario: "Scenario", settings: "Settings", largest_payload_bytes: Ints
    ) -> "Settings":
        """The nearest settings at which each device may send its largest payload."""
        return settings

    def keeps_to_law(self, network: "Network", today: "Settings", settings: "Settings") -> Bools:
        """For each device, whether new settings keep to its region's limits, or come nearer."""
        return np.ones(len(network), dtype=bool)
