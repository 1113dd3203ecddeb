"""The hidden truth behind an emulated fleet. Nothing here is ever shown to the twin."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from twinloop_services.emulator.effects import check_effects, with_lasting, with_passing
from twinloop_sim.arrays import Floats
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Jammer, Network, Settings
from twinloop_sim.engine.outcome import Engine, Outcome
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.scenario.model import Scenario

Fault = Callable[[Network, Settings], Network]

# Mixed into the seed, so that the world's random numbers differ from others of the same seed.
_RANDOM_STREAM = 7

# How the world departs from its scenario. Larger departures give the twin more to find out, but
# leave fewer fleets able to meet their goals. A pair is the range of a uniform draw.
_EXTRA_EXPONENT = (0.0, 0.1)
_EXTRA_LOSS_DB = (0.0, 3.0)
_LEAST_SHADOWING_DB = 4.0
_LEAST_FADING_DB = 3.0
_CURRENT_FACTOR = (0.75, 1.4)  # on each nominal current, for the whole fleet
_LOW_POWER_FACTOR = (0.9, 1.1)  # a further one, on the transmit current at the lowest power
_DEVICE_SPREAD = 0.03  # the relative standard deviation of the currents between devices
_JAMMER_SHARE = (0.01, 0.02)  # of the time

# What ``disturb`` does. It should be enough to call for new settings, yet leave some that work.
_DISTURBANCE_LOSS_DB = (4.0, 8.0)
_DISTURBANCE_JAMMER_FACTOR = 2.5


class World:
    """The scenario as it really is: other currents, more loss, shadowing, fading and bursts.

    :param effects: further ones, by their names in ``effects.EFFECTS``
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int,
        engine: Engine = run_fast,
        effects: Collection[str] = (),
    ) -> None:
        check_effects(effects, scenario)
        self._effects = effects
        self._intervals = 0
        self._random = np.random.default_rng([seed, _RANDOM_STREAM])
        self._engine = engine
        self.fault: Fault | None = None  # something that only certain settings bring out
        propagation = self._draw_propagation(scenario)
        network = Network.from_scenario(scenario.changed({"propagation": propagation}), seed)
        currents_ma = self._draw_currents_ma(scenario, len(network))
        jammer = self._draw_jammer(scenario, network)
        network = replace(network, currents_ma=currents_ma, jammer=jammer)
        self.network = with_lasting(effects, network, self._random)

    def _draw_propagation(self, scenario: Scenario) -> dict[str, float]:
        stated = scenario.path_loss
        return {
            "exponent": stated.exponent + self._random.uniform(*_EXTRA_EXPONENT),
            "reference_loss_db": stated.reference_loss_db + self._random.uniform(*_EXTRA_LOSS_DB),
            "shadowing_db": max(stated.shadowing_db, _LEAST_SHADOWING_DB),
            "fading_db": max(scenario.fading_db, _LEAST_FADING_DB),
        }

    def _draw_currents_ma(self, scenario: Scenario, devices: int) -> Floats:
        """Each device's currents. The board's is drawn in every state, and the radio's on top."""
        hardware = scenario.hardware
        tx, rx, idle, board = self._random.uniform(*_CURRENT_FACTOR, 4)
        tx_at_low_power = tx * self._random.uniform(*_LOW_POWER_FACTOR)
        radio_factors = [tx_at_low_power, tx, rx, idle, 0]  # in the order of ``CURRENTS``
        radio_ma = (hardware.currents_ma - hardware.sleep_ma) * radio_factors
        device_factors = self._random.normal(1.0, _DEVICE_SPREAD, (devices, 1))
        return (radio_ma + board * hardware.sleep_ma) * device_factors

    def _draw_jammer(self, scenario: Scenario, network: Network) -> Jammer:
        emulated = scenario.radio.emulated
        gateway_m = network.gateways_m[0]
        reach_m = np.linalg.norm(network.devices_m - gateway_m, axis=1).max()
        x, y, z = gateway_m + np.array([emulated.jammer_distance * reach_m, 0, 0])
        return Jammer(
            position_m=(x, y, z),
            power_dbm=emulated.jammer_power_dbm,
            burst_s=emulated.jammer_burst_s,
            share=self._random.uniform(*_JAMMER_SHARE),
        )

    def disturb(self) -> str:
        """Change the surroundings for the worse, and say how."""
        network = self.network
        assert network.jammer is not None
        extra_db = self._random.uniform(*_DISTURBANCE_LOSS_DB, (len(network), 1))
        reference_db = network.path_loss.reference_loss_db + extra_db.mean()
        jammer_share = _DISTURBANCE_JAMMER_FACTOR * network.jammer.share
        self.network = replace(
            network,
            loss_db=network.loss_db + extra_db,
            path_loss=replace(network.path_loss, reference_loss_db=reference_db),
            jammer=replace(network.jammer, share=jammer_share),
        )
        return "every link loses 4 to 8 dB, and the interference more than doubles"

    def fail(self, device: int) -> None:
        """Have the device with this row die. The fleet must be a mesh."""
        mesh = self.network.mesh
        assert mesh is not None
        has_failed = mesh.has_failed | (np.arange(len(self.network)) == device)
        self.network = replace(self.network, mesh=replace(mesh, has_failed=has_failed))

    def live(self, settings: Settings, seconds: float) -> Outcome:
        """Simulate the fleet with these settings for a while, on fresh traffic."""
        network = replace(self.network, duration_s=seconds)
        network = with_passing(self._effects, network, self._intervals, self._random)
        self._intervals += 1
        smallest_share = network.scenario.radio.emulated.smallest_payload
        if smallest_share < 1:
            shares = self._random.uniform(smallest_share, 1.0, len(network))
            network = replace(network, payload_bytes=np.ceil(network.payload_bytes * shares))
        if self.fault:
            network = self.fault(network, settings)
        traffic = draw_traffic(network, int(self._random.integers(2**32)))
        return self._engine(network, settings, traffic)
