"""LoRaWAN, as the rest of Twinloop sees it."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.errors import InputError
from twinloop_sim.limits import MAX_DEVICES
from twinloop_sim.radio.parameters import Config, Parameter, Value
from twinloop_sim.radio.regions import NARROW_KHZ
from twinloop_sim.scale.steady import Model
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.scenario.sections import MAX_CHANNELS
from twinloop_sim.technologies.lorawan import phy
from twinloop_sim.technologies.lorawan.analytic import Aloha
from twinloop_sim.technologies.lorawan.link_budget import by_link_budget
from twinloop_sim.technologies.lorawan.load import caution_for
from twinloop_sim.technologies.lorawan.measured import uplink_airtime_s
from twinloop_sim.technologies.lorawan.rules import RULES
from twinloop_sim.technologies.lorawan.run import islands, run
from twinloop_sim.technologies.protocol import Emulated, Heard, Priors, Technology

_SLOWEST_WITH_DWELL = 10  # a device at a higher spreading factor shows that no limit is on
_MEAN_SNR_SATURATES_DB = 7.0  # a window's mean; single readings stop rising at about 10 dB

# The prior of the two chances of interference, which are a busy channel and a lost frame. A wider
# one would learn them sooner, and follow noise more. Telemetry can hardly tell the two apart, so
# they are closely tied.
_LOSS_VARIANCE = 0.15**2
_BUSY_VARIANCE = _LOSS_VARIANCE * 0.37
_COVARIANCE = _LOSS_VARIANCE * 0.6


class LoRaWan(Technology):
    """LoRaWAN with class A devices, whose frames any gateway in reach may pass on."""

    name = "lorawan"
    priors = Priors(
        hardware="sx127x",
        tx_power_dbm=14,
        reference_loss_db=31.2,  # free space at 868 MHz
        queue_packets=2,
        nearest_gateways=12,  # a frame also reaches, or disturbs, gateways beyond the best
        radius_m=1_000.0,
        period_s=600.0,
        required_snr_db=-20.0,  # at SF12
        interference=((_BUSY_VARIANCE, _COVARIANCE), (_COVARIANCE, _LOSS_VARIANCE)),
    )
    # A neighbour's 868 MHz link.
    emulated = Emulated(
        jammer_burst_s=1.0,
        jammer_power_dbm=10.0,
        jammer_distance=0.05,
        smallest_payload=0.6,
        highest_snr_db=phy.HIGHEST_SNR_DB,
    )
    rules = RULES
    sampling = "crowd"

    def parameters(self, scenario: Scenario) -> dict[str, Parameter]:
        """What can be set, within the region's limits on power and on the payload of each rate."""
        levels_dbm = scenario.hardware.power_levels_dbm
        legal_dbm = tuple(level for level in levels_dbm if level <= scenario.region.max_power_dbm)
        if not legal_dbm:
            raise InputError("the hardware has no power that this region allows")
        payload_bytes = scenario.largest_payload_bytes
        factors = scenario.region.spreading_factors(payload_bytes)
        is_limited = factors != phy.SPREADING_FACTORS
        why = f" for {payload_bytes} bytes in this region" if is_limited else ""
        if is_limited and scenario.lorawan.dwell and scenario.region.max_payload_bytes_with_dwell:
            why += " (set lorawan.dwell = false if your network has no dwell limit)"
        most_dbm = scenario.region.max_power_dbm
        usual_dbm = min(self.priors.tx_power_dbm, most_dbm, levels_dbm[-1])
        wide_khz = sorted({rate.bandwidth_khz for rate in scenario.region.wide_rates})
        return {
            "spreading_factor": Parameter(factors, 7, why=why, simulated=phy.SPREADING_FACTORS),
            # More redundancy gains nothing in the simulator, and real trials agree: 92.1% were
            # delivered at 4/8, and 92.2% at 4/5.
            "coding_rate": Parameter((1, 2, 3, 4), 1, advised="lowest"),
            # These two do harm that the twin cannot see. Gateways drop uplinks without a CRC, and
            # confirmations use up downlink time that others need.
            "crc": Parameter((False, True), True, advised="if listed"),
            "confirmed": Parameter((False, True), False, advised="if listed"),
            # The regional limit is on radiated power, so an antenna or a cable may justify more.
            "tx_power_dbm": Parameter(
                legal_dbm, usual_dbm, (min(levels_dbm[0], 0), levels_dbm[-1]), legal_most=most_dbm
            ),
            # How often each unconfirmed packet is sent.
            "nb_trans": Parameter(
                (1, 2, 3), 1, unsearched=range(4, 16), needs_report=True, has_offsets=False
            ),
            # A wide rate has one channel, so it is simulated where it is found, but never advised.
            "bandwidth_khz": Parameter(
                (NARROW_KHZ,),
                NARROW_KHZ,
                why=" in this region",
                simulated=(NARROW_KHZ, 250, 500),
                advised="if listed",
                unsearched=wide_khz,
                needs_report=True,
                has_offsets=False,
            ),
        }

    def largest_payload_bytes(self, scenario: Scenario) -> int:
        return max(scenario.region.max_payload_bytes)

    def gateways_kept(self, devices: int) -> int:
        # Whatever is sampled from a network too large for packet level gets its links back.
        return 1 if devices > MAX_DEVICES else self.priors.nearest_gateways

    def run(self, network: Network, settings: Settings, traffic: Traffic) -> Outcome:
        return run(network, settings, traffic)

    def run_in_ns3(self, network: Network, settings: Settings, traffic: Traffic) -> Outcome:
        raise InputError("ns-3 has no LoRaWAN module; use the fast engine")

    def analytic_model(self, network: Network, settings: Settings, seed: int) -> Model:
        return Aloha(network, settings, seed)

    def islands(self, network: Network, settings: Settings) -> Ints:
        return islands(network, settings)

    def caution(self, network: Network, settings: Settings) -> str | None:
        return caution_for(network, settings)

    def sensitivity_dbm(self, network: Network, settings: Settings) -> Floats:
        factors = np.broadcast_to(settings["spreading_factor"], len(network))
        noise_dbm = network.scenario.hardware.noise_dbm + phy.extra_noise_db(settings)
        return noise_dbm + phy.required_snr_db(factors)

    def attempts_allowed(self, scenario: Scenario, settings: Settings) -> Floats:
        return np.where(
            settings["confirmed"], scenario.lorawan.max_transmissions, settings["nb_trans"]
        )

    def trusts_snr(self, rssi_dbm: Floats, snr_db: Floats, noise_dbm: float) -> Bools:
        """Trust the SNR until it saturates, and wherever it shows more signal than the RSSI.

        LoRa works below the noise, where the RSSI measures mostly noise.
        """
        is_unsaturated = snr_db < _MEAN_SNR_SATURATES_DB
        return np.isnan(rssi_dbm) | is_unsaturated | (noise_dbm + snr_db > rssi_dbm)

    def recognises(self, config: Config, region: str | None) -> bool:
        return region is not None or "spreading_factor" in config

    def sections_for(self, heard: Heard) -> dict[str, Any]:
        section = {"region": heard.region, "channels": min(heard.channels or 0, MAX_CHANNELS)}
        stated = {key: value for key, value in section.items() if value}
        if any(config.get("spreading_factor", 0) > _SLOWEST_WITH_DWELL for config in heard.configs):
            stated["dwell"] = False
        return {"lorawan": stated}

    def settings_by_link(
        self, network: Network, today: Settings, values: Mapping[str, Sequence[Value]]
    ) -> Iterator[Settings]:
        if not {"spreading_factor", "tx_power_dbm"} <= values.keys():
            return iter(())
        return by_link_budget(network, today, values)

    def within_rules(
        self, scenario: Scenario, settings: Settings, largest_payload_bytes: Ints
    ) -> Settings:
        """Cap each spreading factor at the slowest that may carry the device's largest payload."""
        if "spreading_factor" not in settings:
            return settings
        sizes_bytes, size_of = np.unique(largest_payload_bytes, return_inverse=True)
        slowest = [max(scenario.region.spreading_factors(size), default=7) for size in sizes_bytes]
        factors = np.minimum(settings["spreading_factor"], np.array(slowest, dtype=int)[size_of])
        return {**settings, "spreading_factor": factors}

    def keeps_to_law(self, network: Network, today: Settings, settings: Settings) -> Bools:
        """The rate must exist, and the time on air and the power must be allowed or not rise."""
        region = network.scenario.region
        factor, width_khz = settings["spreading_factor"], settings["bandwidth_khz"]
        is_rate = np.any([(factor == f) & (width_khz == w) for f, w in region.rates.values()], 0)
        keeps_rate = (factor == today["spreading_factor"]) & (width_khz == today["bandwidth_khz"])
        duty_cycle_pct = network.scenario.lorawan.duty_cycle_pct or region.duty_cycle_pct
        on_air_s = uplink_airtime_s(network, settings) * settings["nb_trans"]
        today_s = uplink_airtime_s(network, today) * today["nb_trans"]
        has_time = on_air_s <= np.maximum(today_s, network.period_s * duty_cycle_pct / 100)
        most_dbm = np.maximum(today["tx_power_dbm"], region.max_power_dbm)
        return (is_rate | keeps_rate) & has_time & (settings["tx_power_dbm"] <= most_dbm)


TECHNOLOGY = LoRaWan()
