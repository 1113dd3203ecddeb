"""802.15.4, as the rest of Twinloop sees it."""

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.engine.mesh import Routes
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.radio.parameters import Config, Parameter
from twinloop_sim.scale.steady import Model
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.protocol import Emulated, Priors, Technology
from twinloop_sim.technologies.wpan import phy
from twinloop_sim.technologies.wpan.analytic import Csma
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_sim.technologies.wpan.routes import routes_of, routing_caution
from twinloop_sim.technologies.wpan.rules import RULES
from twinloop_sim.technologies.wpan.run import run
from twinloop_sim.technologies.wpan.run_mesh import run_mesh

# The prior of the two chances of interference, which are a busy channel and a lost frame. A wider
# one would learn them sooner, and follow noise more.
_INTERFERENCE_VARIANCE = 0.15**2
# A transmitter that destroys frames tends to fill the channel too, hence a correlation of 0.6.
_INTERFERENCE_COVARIANCE = _INTERFERENCE_VARIANCE * 0.6


class Wpan(Technology):
    """IEEE 802.15.4, as a star around each gateway, or as a tree that leads to it.

    Each gateway has a channel of its own, and its devices are a cell.
    """

    name = "802.15.4"
    priors = Priors(
        hardware="iotlab-m3",
        tx_power_dbm=0,
        reference_loss_db=40.05,  # free space at 2.4 GHz
        queue_packets=16,
        nearest_gateways=4,  # only the best is used, but shadowing may change which that is
        radius_m=20.0,
        period_s=10.0,
        required_snr_db=0.4,
        interference=(
            (_INTERFERENCE_VARIANCE, _INTERFERENCE_COVARIANCE),
            (_INTERFERENCE_COVARIANCE, _INTERFERENCE_VARIANCE),
        ),
    )
    # A Wi-Fi access point near the gateway.
    emulated = Emulated(jammer_burst_s=0.001, jammer_power_dbm=5.0, jammer_distance=0.15)
    rules = RULES
    has_site_effects = True
    has_routing = True
    sampling = "cells"

    def parameters(self, scenario: Scenario) -> dict[str, Parameter]:
        """What can be set, with the MAC's ranges and defaults from IEEE 802.15.4-2006, table 86."""
        levels_dbm = scenario.hardware.power_levels_dbm
        range_dbm = (levels_dbm[0], levels_dbm[-1])
        usual_dbm = min(max(self.priors.tx_power_dbm, levels_dbm[0]), levels_dbm[-1])
        return {
            "min_be": Parameter(tuple(range(8)), 3, at_most="max_be"),
            "max_be": Parameter(tuple(range(3, 9)), 5),
            "csma_backoffs": Parameter(tuple(range(6)), 4),
            "frame_retries": Parameter(tuple(range(8)), 3),
            "tx_power_dbm": Parameter(levels_dbm, usual_dbm, range_dbm),
        }

    def largest_payload_bytes(self, scenario: Scenario) -> int:
        return phy.MAX_DATAGRAM_BYTES

    def frames_per_packet(self, payload_bytes: int) -> int:
        return int(phy.fragments(payload_bytes)[0])

    def links_between_devices(self, devices: int, gateways: int) -> int:
        return devices**2 // gateways

    def run(self, network: Network, settings: Settings, traffic: Traffic) -> Outcome:
        return (run_mesh if network.mesh else run)(network, settings, traffic)

    def routes(self, network: Network, settings: Settings, keeps_parents: bool) -> Routes:
        return routes_of(network, settings, keeps_parents)

    def caution(self, network: Network, settings: Settings) -> str | None:
        return routing_caution(network, settings) if network.mesh else None

    def run_in_ns3(self, network: Network, settings: Settings, traffic: Traffic) -> Outcome:
        return run_ns3(network, settings, traffic)

    def analytic_model(self, network: Network, settings: Settings, seed: int) -> Model:
        return Csma(network, settings)

    def islands(self, network: Network, settings: Settings) -> Ints:
        return network.best_gateway

    def listens_when_idle(self, scenario: Scenario) -> bool:
        return scenario.hardware.listens_when_idle or scenario.downlink is not None

    def sensitivity_dbm(self, network: Network, settings: Settings) -> Floats:
        return network.scenario.hardware.noise_dbm + phy.required_snr_db(network.payload_bytes)

    def attempts_allowed(self, scenario: Scenario, settings: Settings) -> Floats:
        return np.asarray(settings["frame_retries"]) + 1.0

    def least_latency_ms(self, network: Network) -> Floats:
        count, first, middle, last = phy.fragments(network.payload_bytes)
        middles = np.maximum(count - 2, 0)
        on_air_us = phy.frame_us(first) + middles * phy.frame_us(middle)
        on_air_us += (count > 1) * phy.frame_us(last)
        between_us = phy.TURNAROUND_US + phy.ACK_US + phy.LONG_SPACING_US
        access_us = phy.CCA_US + phy.TURNAROUND_US
        return (on_air_us + count * access_us + (count - 1) * between_us) / 1e3

    def recognises(self, config: Config, region: str | None) -> bool:
        return "min_be" in config


TECHNOLOGY = Wpan()
