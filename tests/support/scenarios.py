from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.scenario.model import Scenario


def scenario(technology="802.15.4", **changes):
    devices = {"count": 10, "radius_m": 10, "period_s": 1.0}
    if "positions_m" in changes.get("devices", {}):
        devices = {"period_s": 1.0}
    document = changes | {"technology": technology, "devices": devices | changes.get("devices", {})}
    return Scenario.model_validate(document)


def run(chosen, seed=0, network=None, engine=run_fast, **settings):
    network = network or Network.from_scenario(chosen, seed)
    return engine(network, chosen.device_config() | settings, draw_traffic(network, seed))
