"""Measured against predicted, for a plot."""

from dataclasses import dataclass

from twinloop_sim.arrays import Floats


@dataclass(frozen=True)
class Comparison:
    """Measured values, beside what each model predicts for them.

    :param quantity: What the values are, as the label of an axis.
    :param predicted: For each model's name, a prediction of every measured value.
    :param along: The label and values of the horizontal axis. Without one, the predictions are
        drawn against the measurements.
    """

    quantity: str
    measured: Floats
    predicted: dict[str, Floats]
    along: tuple[str, Floats] | None = None
