"""The hidden truth behind an emulated fleet. Nothing here is ever shown to the twin."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Jammer, Network, Settings
from twinloop_sim.engine.outcome import Engine, Outcome
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.scenario.model import Scenario

Fault = Callable[[Network, Settings], Network]

_SHADOWING_DB, _FADING_DB = 4.0, 3.0
_DEVICE_SPREAD = 0.03


class World:
    """The scenario as it really is: other currents, more loss, shadowing, fading and bursts."""

    def __init__(self, scenario: Scenario, seed: int, engine: Engine = run_fast) -> None:
        self._random = random = np.random.default_rng([seed, 7])
        self._engine = engine
        self.fault: Fault | None = None  # something that only certain settings bring out
        stated = scenario.path_loss
        propagation = {
            "exponent": stated.exponent + random.uniform(0.0, 0.1),
            "reference_loss_db": stated.reference_loss_db + random.uniform(0.0, 3.0),
            "shadowing_db": max(stated.shadowing_db, _SHADOWING_DB),
            "fading_db": max(scenario.fading_db, _FADING_DB),
        }
        network = Network.from_scenario(scenario.changed({"propagation": propagation}), seed)
        hardware, (tx, rx, idle, board) = scenario.hardware, random.uniform(0.75, 1.4, 4)
        radio_ma = (hardware.currents_ma - hardware.sleep_ma) * [
            tx * random.uniform(0.9, 1.1),
            tx,
            rx,
            idle,
            0,
        ]
        deviation = random.normal(1.0, _DEVICE_SPREAD, (len(network), 1))
        emulated = scenario.radio.emulated
        reach_m = np.linalg.norm(network.devices_m - network.gateways_m[0], axis=1).max()
        x, y, z = network.gateways_m[0] + [emulated.jammer_distance * reach_m, 0, 0]
        share = random.uniform(0.01, 0.02)
        self.network = replace(
            network,
            currents_ma=(radio_ma + board * hardware.sleep_ma) * deviation,
            jammer=Jammer(
                position_m=(x, y, z),
                power_dbm=emulated.jammer_power_dbm,
                burst_s=emulated.jammer_burst_s,
                share=share,
            ),
        )

    def disturb(self) -> str:
        """Change the surroundings for the worse, and say how."""
        network = self.network
        assert network.jammer is not None
        extra_db = self._random.uniform(4.0, 8.0, (len(network), 1))
        self.network = replace(
            network,
            loss_db=network.loss_db + extra_db,
            path_loss=replace(
                network.path_loss,
                reference_loss_db=network.path_loss.reference_loss_db + extra_db.mean(),
            ),
            jammer=replace(network.jammer, share=2.5 * network.jammer.share),
        )
        return "every link loses 4 to 8 dB, and the interference more than doubles"

    def live(self, settings: Settings, seconds: float) -> Outcome:
        """What the fleet does for a while."""
        network = replace(self.network, duration_s=seconds)
        if (smallest := network.scenario.radio.emulated.smallest_payload) < 1:
            shares = self._random.uniform(smallest, 1.0, len(network))
            network = replace(network, payload_bytes=np.ceil(network.payload_bytes * shares))
        if self.fault:
            network = self.fault(network, settings)
        return self._engine(
            network, settings, draw_traffic(network, int(self._random.integers(2**32)))
        )
