"""The built-in engine."""

from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.scenario.model import Scenario


def run_fast(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    """Simulate every packet, with the kernel of the network's technology."""
    return network.scenario.radio.run(network, settings, traffic)


def compile_kernel(technology: str) -> None:
    """Compile a technology's kernel, by running a network of one device.

    The first answer then need not wait for the compiler. The result is cached on disk.
    """
    devices = {"count": 1, "radius_m": 1, "period_s": 1}
    scenario = Scenario.model_validate({"technology": technology, "devices": devices})
    network = Network.from_scenario(scenario)
    run_fast(network, scenario.device_config(), draw_traffic(network, 0))
