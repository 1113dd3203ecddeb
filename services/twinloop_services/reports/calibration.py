"""Any calibration's result: its figures, and measured against predicted."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.kpis import format_number

_MOST_POINTS = 3_000  # in a plot; trades detail against the size of the page
_PURPLE = "#7b4fa3"
_GREEN = "#2e7d32"


def figures_of(result: Any) -> dict[str, Any]:
    """A calibration's result as plain data, without the arrays that are only for plotting."""
    figures = {name: value for name, value in vars(result).items() if name != "comparison"}
    return msgspec.to_builtins(figures, enc_hook=lambda scalar: scalar.item())


def _text(value: Any) -> str:
    """Put a figure into words. A tuple is an interval, and a list holds separate items.

    >>> _text({"mean": 1.5, "interval": (1.25, 1.75)})
    'mean 1.5, interval 1.25 to 1.75'
    """
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items())
    if isinstance(value, tuple):
        return " to ".join(map(_text, value))
    if isinstance(value, list):
        return "; ".join(map(_text, value))
    return format_number(value) if isinstance(value, float) else str(value)


def _figure_rows(name: str, value: Any) -> Iterator[list[str]]:
    """One row for a figure, one for each entry if it is a dict, and none if it is empty."""
    if isinstance(value, dict):
        for part, each in value.items():
            yield [f"{name}: {part}", _text(each)]
    elif value not in (None, []):
        yield [name, _text(value)]


def rows_of(result: Any) -> list[list[str]]:
    """A calibration's figures as a table of names and values, under a row of headings."""
    rows = [["", "Value"]]
    for name, value in figures_of(result).items():
        rows.extend(_figure_rows(name, value))
    return rows


def _draw(comparison: Comparison) -> Any:
    """Plot measurements and predictions along the comparison's axis, or against each other."""
    import plotly.graph_objects as go

    from twinloop_services.reports.page import BASELINE, DIAGONAL, MEASURED, TWIN

    stride = math.ceil(len(comparison.measured) / _MOST_POINTS)
    measured = comparison.measured[::stride]
    figure = go.Figure()
    if comparison.along:
        axis_title, axis_values = comparison.along
        x = axis_values[::stride]
        marker = {"color": MEASURED, "size": 5}
        figure.add_scatter(x=x, y=measured, mode="markers", name="Measured", marker=marker)
        figure.update_layout(xaxis_title=axis_title, yaxis_title=comparison.quantity)
    else:
        x = measured
        ends = [np.nanmin(measured), np.nanmax(measured)]
        figure.add_scatter(x=ends, y=ends, mode="lines", line={"color": DIAGONAL}, showlegend=False)
        axis_title = f"{comparison.quantity}, measured"
        figure.update_layout(xaxis_title=axis_title, yaxis_title="Predicted")
    mode = "lines" if comparison.along else "markers"
    colours = TWIN, BASELINE, _PURPLE, _GREEN
    for (name, values), colour in zip(comparison.predicted.items(), colours, strict=False):
        marker = {"color": colour, "size": 5}
        figure.add_scatter(
            x=x, y=values[::stride], mode=mode, name=name, marker=marker, opacity=0.75
        )
    return figure.update_layout(height=460, showlegend=True)


def write_calibration_report(path: Path, title: str, result: Any) -> Path:
    """Write a calibration's plot and figures as one page, and return its absolute path.

    :param title: what was calibrated, such as "Energy"
    """
    from twinloop_services.reports.page import Part, write_page

    parts = []
    if result.comparison:
        parts.append(Part("Measured and predicted", figure=_draw(result.comparison)))
    parts.append(Part("Figures", rows=rows_of(result)))
    return write_page(path, f"Twinloop calibration: {title.lower()}", "", parts)
