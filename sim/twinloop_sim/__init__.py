"""Simulate a wireless network, and search for its best configuration.

The names listed here are Twinloop's Python API. Every module below this one is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from twinloop_sim.errors import InputError, TwinloopError
from twinloop_sim.scenario.load import load_scenario
from twinloop_sim.search.methods import start_search
from twinloop_sim.search.optimize import optimize
from twinloop_sim.simulation.simulation import simulate

if TYPE_CHECKING:
    from twinloop_sim.calibrate.delay.calibration import calibrate_delay
    from twinloop_sim.calibrate.energy.calibration import calibrate_energy
    from twinloop_sim.calibrate.offsets.calibration import calibrate_offsets
    from twinloop_sim.calibrate.propagation.calibration import calibrate_propagation

__all__ = [
    "InputError",
    "TwinloopError",
    "calibrate_delay",
    "calibrate_energy",
    "calibrate_offsets",
    "calibrate_propagation",
    "load_scenario",
    "optimize",
    "simulate",
    "start_search",
]


def __getattr__(name: str) -> Any:
    """Import a calibration on first use, because scikit-learn takes seconds to load."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    subject = name.removeprefix("calibrate_")
    module = import_module(f"{__name__}.calibrate.{subject}.calibration")
    return getattr(module, name)
