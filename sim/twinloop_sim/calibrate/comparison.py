"""Measured against predicted, for a plot."""

from dataclasses import dataclass

from twinloop_sim.arrays import Floats


@dataclass(frozen=True)
class Comparison:
    quantity: str
    measured: Floats
    predicted: dict[str, Floats]  # by each model
    along: tuple[str, Floats] | None = None  # without an axis, one is drawn against the other
