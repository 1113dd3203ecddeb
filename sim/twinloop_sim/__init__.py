"""What would happen, and which configuration is best.

The names listed here are Twinloop's Python API. Every module below this one is private.
"""

from twinloop_sim.engine.simulation import simulate
from twinloop_sim.errors import InputError, TwinloopError
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.search.methods import start_search
from twinloop_sim.search.optimize import optimize

__all__ = ["InputError", "TwinloopError", "load_scenario", "optimize", "simulate", "start_search"]
