"""A third technology, in one file: a beacon that repeats each packet, and never collides."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from twinloop_sim.engine import kernel
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.radio.hardware import packaged_hardware
from twinloop_sim.radio.parameters import Parameter
from twinloop_sim.technologies.protocol import Emulated, Priors, Technology

_FRAME_S = 0.002
_NEEDED_SNR_DB = 5.0


class Beacon(Technology):
    name = "beacon"
    priors = Priors(
        hardware="tag",
        tx_power_dbm=0,
        reference_loss_db=40.0,
        queue_packets=1,
        nearest_gateways=1,
        radius_m=10.0,
        period_s=1.0,
        interference=((0.01, 0.0), (0.0, 0.01)),
    )
    emulated = Emulated(jammer_burst_s=0.001, jammer_power_dbm=0.0, jammer_distance=1.0)

    def hardware_profiles(self):
        return {"tag": replace(packaged_hardware()["at86rf231"], technology=self.name)}

    def parameters(self, scenario):
        return {"copies": Parameter((1, 2, 3), 1), "tx_power_dbm": Parameter((-17, -9, 0, 3), 0)}

    def largest_payload_bytes(self, scenario):
        return 31

    def sensitivity_dbm(self, network, settings):
        return np.full(len(network), network.scenario.hardware.noise_dbm + _NEEDED_SNR_DB)

    def attempts_allowed(self, scenario, settings):
        return np.asarray(settings["copies"], dtype=float)

    def recognises(self, config, region):
        return "copies" in config

    def run(self, network, settings, traffic):
        copies = np.broadcast_to(settings["copies"], len(network))
        one_arrives = ndtr(network.margins_db(settings) / np.maximum(network.fading_db, 0.1))
        any_arrives = 1 - (1 - one_arrives * (1 - network.interference.loss)) ** copies

        flow = traffic.uplink
        luck = np.random.default_rng(traffic.seed).random(len(flow.device))
        packets = np.zeros(len(flow.device), kernel.PACKET)
        packets["fate"] = np.where(luck < any_arrives[flow.device], kernel.DELIVERED, kernel.LOST)
        packets["latency"] = 1e6 * _FRAME_S

        transmissions = (np.diff(flow.first) * copies).astype(int)
        state_s = np.zeros((len(network), 4))
        state_s[:, kernel.TX] = transmissions * _FRAME_S
        state_s[:, kernel.SLEEP] = network.duration_s - state_s[:, kernel.TX]
        return Outcome(
            network=network,
            settings=settings,
            traffic=traffic,
            uplink=packets,
            downlink=packets[:0],
            transmissions=transmissions,
            state_s=state_s,
        )
