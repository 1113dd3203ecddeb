"""Measured against predicted, for a plot."""

from dataclasses import dataclass
from typing import Any

from twinloop_sim.arrays import Floats
from twinloop_sim.tabular import Tabular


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


class Figures(Tabular):
    """A calibration's result, whose rows are its figures."""

    def rows(self) -> list[dict[str, Any]]:
        """Each figure. One that has several parts gets a row for each."""
        rows = []
        for name, value in vars(self).items():
            if isinstance(value, dict):
                rows += [{"figure": f"{name}.{key}", "value": each} for key, each in value.items()]
            elif value is not None and not isinstance(value, Comparison):
                rows.append({"figure": name, "value": value})
        return rows
