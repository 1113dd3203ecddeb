"""A large emulated fleet whose reports are made quickly, each of which closes a device's window."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from twinloop_services.emulator.fleet import draw_levels_dbm
from twinloop_services.emulator.world import World
from twinloop_sim import load_scenario

PACKETS_PER_REPORT = 20
_REPORT = (
    '{"boot":"a41f","seq":%d,"uptime_s":%.1f,"sent":%d,"delivered":%d,"transmissions":%d,'
    '"energy_j":%.5f,"state_s":{"tx":%.4f,"rx":%.4f,"idle":%.4f,"sleep":%.4f},'
    '"voltage_v":3.3,"payload_bytes":%d,"rssi_dbm":%d,"position_m":[%.1f,%.1f],"config":%s}'
)


class Truth(NamedTuple):
    delivery_pct: float
    power_mw: float
    power_as_learned_mw: float  # with the twin's currents, which leaves the error of its sample


def site(technology: str, devices: int) -> dict[str, Any]:
    """LoRaWAN has 1,000 devices to a gateway, and 802.15.4 cells of 50. Both are set up badly."""
    if technology == "lorawan":
        gateways = max(devices // 1_000, 1)
        own = {"period_s": 900, "radius_m": 2_500 * gateways**0.5, "payload_bytes": 20}
        config = {"spreading_factor": 11, "tx_power_dbm": 14, "nb_trans": 1}
    else:
        gateways = devices // 50
        own = {"period_s": 1, "radius_m": 25 * gateways**0.5, "payload_bytes": 60}
        own["hardware"] = "at86rf231"
        config = {
            "min_be": 1,
            "max_be": 3,
            "csma_backoffs": 1,
            "frame_retries": 0,
            "tx_power_dbm": 0,
        }
    return {
        "technology": technology,
        "duration_s": PACKETS_PER_REPORT * own["period_s"],
        "devices": {"count": devices} | own,
        "gateways": {"count": gateways},
        "config": config,
    }


class LargeFleet:
    """The emulator's world. To save time, the counts of a few intervals take turns."""

    def __init__(self, technology: str, devices: int, intervals: int = 3) -> None:
        self.document = site(technology, devices)
        self.scenario = load_scenario(self.document)
        self.world = World(self.scenario, 1)
        self.world.network = replace(self.world.network, jammer=None)
        self._random = np.random.default_rng(0)
        config, seconds = self.scenario.device_config(), self.scenario.run_s
        self._intervals = [self.world.live(config, seconds) for _ in range(intervals)]
        self._totals = np.zeros((devices, 8))
        self.seq = 0

    def reports(self) -> list[bytes]:
        """The next report of every device."""
        outcome = self._intervals[self.seq % len(self._intervals)]
        self.seq += 1
        packets = outcome.sent, outcome.delivered, outcome.transmissions
        self._totals += np.column_stack([*packets, outcome.energy_j, outcome.state_s])
        floor_dbm = self.scenario.hardware.rssi_floor_dbm
        levels_dbm = np.maximum(draw_levels_dbm(outcome, self._random), floor_dbm)
        config = str(self.document["config"]).replace("'", '"').replace(" ", "")
        head = self.seq, self.seq * self.scenario.run_s
        network = outcome.network
        rows = np.column_stack(
            [self._totals, network.payload_bytes, levels_dbm.round(), network.devices_m[:, :2]]
        )
        return [(_REPORT % (*head, *row, config)).encode() for row in rows.tolist()]

    def truth(self, config: dict[str, Any], learned_ma: list[float]) -> Truth:
        """What these settings give, from every packet of every device.

        :param learned_ma: the twin's current in each state, at today's transmit power
        """
        today = self.scenario.device_config()
        outcome = self.world.live(today | config, self.scenario.run_s)
        kpis = outcome.kpis()
        hardware, currents_ma = self.scenario.hardware, self.world.network.currents_ma
        each_state = hardware.exposure_s(np.eye(4), np.full(4, today["tx_power_dbm"]))
        ratios = learned_ma / (each_state @ currents_ma.mean(axis=0))
        charge = hardware.exposure_s(outcome.state_s, outcome.tx_power_dbm) * currents_ma
        as_learned = (charge @ ratios[[0, 0, 1, 2, 3]]).sum() / charge.sum()
        return Truth(kpis["delivery_pct"], kpis["power_mw"], kpis["power_mw"] * as_learned)
