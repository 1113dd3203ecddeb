"""Any calibration's result: its figures, and measured against predicted."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.kpis import format_number

_MOST_POINTS = 3_000


def figures_of(result: Any) -> dict[str, Any]:
    figures = {name: value for name, value in vars(result).items() if name != "comparison"}
    return msgspec.to_builtins(figures, enc_hook=lambda scalar: scalar.item())


def _text(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{name} {_text(each)}" for name, each in value.items())
    if isinstance(value, list | tuple):
        return (" to " if isinstance(value, tuple) else "; ").join(map(_text, value))
    return format_number(value) if isinstance(value, float) else str(value)


def _lines(name: str, value: Any) -> Iterator[list[str]]:
    if isinstance(value, dict):
        yield from ([f"{name}: {part}", _text(each)] for part, each in value.items())
    elif value not in (None, []):
        yield [name, _text(value)]


def rows_of(result: Any) -> list[list[str]]:
    return [["", "Value"], *(line for item in figures_of(result).items() for line in _lines(*item))]


def _draw(comparison: Comparison) -> Any:
    import plotly.graph_objects as go

    from twinloop_services.reports.page import BASELINE, MEASURED, TWIN

    shown = slice(None, None, -(-len(comparison.measured) // _MOST_POINTS))
    figure, measured, quantity = go.Figure(), comparison.measured[shown], comparison.quantity
    if comparison.along:
        label, x = comparison.along[0], comparison.along[1][shown]
        figure.add_scatter(
            x=x, y=measured, mode="markers", name="Measured", marker={"color": MEASURED, "size": 5}
        )
        figure.update_layout(xaxis_title=label, yaxis_title=quantity)
    else:
        x, ends = measured, [np.nanmin(measured), np.nanmax(measured)]
        figure.add_scatter(
            x=ends, y=ends, mode="lines", line={"color": "#b8c2cc"}, showlegend=False
        )
        figure.update_layout(xaxis_title=f"{quantity}, measured", yaxis_title="Predicted")
    colours = TWIN, BASELINE, "#7b4fa3", "#2e7d32"
    for (name, values), colour in zip(comparison.predicted.items(), colours, strict=False):
        mode = "lines" if comparison.along else "markers"
        figure.add_scatter(
            x=x,
            y=values[shown],
            mode=mode,
            name=name,
            marker={"color": colour, "size": 5},
            opacity=0.75,
        )
    return figure.update_layout(height=460, showlegend=True)


def write_calibration_report(path: Path, title: str, result: Any) -> Path:
    from twinloop_services.reports.page import Part, write_page

    plots = (
        [Part("Measured and predicted", figure=_draw(result.comparison))]
        if result.comparison
        else []
    )
    return write_page(
        path,
        f"Twinloop calibration: {title.lower()}",
        "",
        [*plots, Part("Figures", rows=rows_of(result))],
    )
