"""The engines by name, and what a run on each costs."""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine, Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.limits import MAX_FRAMES_PER_RUN


@dataclass(frozen=True)
class EngineSpec:
    run: Engine
    frame_cost: int  # limits count each frame this many times
    replications: int  # unless told otherwise


def _run_in_ns3(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    return network.scenario.radio.run_in_ns3(network, settings, traffic)


_ENGINES = {"fast": EngineSpec(run_fast, 1, 8), "ns3": EngineSpec(_run_in_ns3, 200, 2)}


def load_engine(name: str) -> EngineSpec:
    if name not in _ENGINES:
        raise InputError(unknown("engine", name, _ENGINES))
    return _ENGINES[name]


def replication_seed(seed: int, replication: int) -> int:
    return int(np.random.SeedSequence([seed, replication]).generate_state(1)[0])


def affordable_replications(frames: float, engine: EngineSpec) -> int:
    """Fewer for a run so large that it averages well by itself."""
    affordable = MAX_FRAMES_PER_RUN / 20 // max(frames * engine.frame_cost, 1)
    return int(np.clip(affordable, 1, engine.replications))
