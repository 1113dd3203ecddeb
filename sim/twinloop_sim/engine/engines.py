"""The engines by name, and what a run on each costs."""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Engine, Outcome
from twinloop_sim.engine.traffic import Traffic
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.limits import MAX_FRAMES_PER_RUN

# By default, the replications together may use one part in this many of a run's limit on frames.
# A judgement, which trades the width of the intervals against the wait for an answer.
_DEFAULT_BUDGET_DIVISOR = 20


@dataclass(frozen=True)
class EngineSpec:
    """An engine, with what it costs and how often it runs by default."""

    run: Engine
    frame_cost: int  # limits count each frame this many times
    replications: int  # unless told otherwise


def _run_in_ns3(network: Network, settings: Settings, traffic: Traffic) -> Outcome:
    return network.scenario.radio.run_in_ns3(network, settings, traffic)


_ENGINES = {
    "fast": EngineSpec(run_fast, frame_cost=1, replications=8),
    "ns3": EngineSpec(_run_in_ns3, frame_cost=200, replications=2),
}


def load_engine(name: str) -> EngineSpec:
    """Look up an engine by its name, or raise ``InputError``."""
    if name not in _ENGINES:
        raise InputError(unknown("engine", name, _ENGINES))
    return _ENGINES[name]


def replication_seed(seed: int, replication: int) -> int:
    """Derive the seed of one replication, independent of those of the others."""
    return int(np.random.SeedSequence([seed, replication]).generate_state(1)[0])


def affordable_replications(frames: float, engine: EngineSpec) -> int:
    """How many replications to do by default, for a run of this many frames.

    A very large run gets fewer, because it averages well by itself.

    >>> affordable_replications(1_000, load_engine("fast"))
    8
    """
    affordable = MAX_FRAMES_PER_RUN / _DEFAULT_BUDGET_DIVISOR // max(frames * engine.frame_cost, 1)
    return int(np.clip(affordable, 1, engine.replications))
