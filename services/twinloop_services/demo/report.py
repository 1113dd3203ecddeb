"""The demo's report."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from twinloop_services.controller.candidates import goals_of
from twinloop_services.demo.story import Story
from twinloop_services.reports.page import (
    BAND,
    BASELINE,
    DIAGONAL,
    MEASURED,
    TWIN,
    Part,
    write_page,
)
from twinloop_sim.kpis import format_number
from twinloop_sim.radio.hardware import STATES
from twinloop_streams.twin.calibration import Window
from twinloop_streams.twin.twin import Twin

_TITLES = {"delivery_pct": "Delivery (%)", "latency_ms": "Latency (ms)", "power_mw": "Power (mW)"}
_AXIS_MARGIN = 0.15  # of the plotted range; trades room for the interval's band against detail
_DISTURBANCE_COLOUR = "#b3261e"  # red
_ROLLOUT_COLOUR = "#2e7d32"  # green


def _format_range(values: Any) -> str:
    """The range of a setting over the devices.

    >>> _format_range([7, 9, 12]), _format_range([14, 14])
    ('7 to 12', '14')
    """
    low, high = np.min(values), np.max(values)
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def comparison(story: Story) -> list[list[str]]:
    """A table of the fleet's KPIs and settings at each of the story's four stages."""
    stages = story.before, story.tuned, story.disturbed, story.after
    titles = _TITLES | {"battery_days": "Battery (days)"}
    rows = [["", "Before", "Reconfigured", "Disturbed", "After"]]
    for kpi, title in titles.items():
        rows.append([title, *(format_number(stage.kpis[kpi]) for stage in stages)])
    for name in story.before.settings:
        rows.append([name, *(_format_range(stage.settings[name]) for stage in stages)])
    return rows


def _minute(story: Story, time: float | None) -> float:
    """The minutes from the start of the story to this time."""
    return ((time or 0.0) - story.before.time) / 60


def _plot_kpi(figure: Any, row: int, kpi: str, minutes: list[float], windows: list[Window]) -> None:
    """Fill one row of the timeline with a KPI's interval, predictions and observations."""
    intervals = [window.intervals.get(kpi) or (None, None) for window in windows]
    low, high = zip(*intervals, strict=True)
    uncalibrated = [window.uncalibrated.get(kpi) for window in windows]
    predicted = [window.predicted.get(kpi) for window in windows]
    observed = [window.observed.get(kpi) for window in windows]

    common = {"showlegend": row == 1, "x": minutes}
    invisible = {"width": 0}
    band = {"line": invisible, "fill": "tonexty", "fillcolor": BAND}
    dotted = {"color": BASELINE, "dash": "dot"}
    dots = {"color": MEASURED, "size": 5}
    traces = [
        go.Scatter(x=minutes, y=low, mode="lines", line=invisible, showlegend=False),
        go.Scatter(y=high, mode="lines", name="90% interval", **band, **common),
        go.Scatter(y=uncalibrated, mode="lines", line=dotted, name="Uncalibrated", **common),
        go.Scatter(y=predicted, mode="lines", line={"color": TWIN}, name="Twin", **common),
        go.Scatter(y=observed, mode="markers", marker=dots, name="Observed", **common),
    ]
    figure.add_traces(traces, rows=row, cols=1)
    axis_range = _axis_range([*uncalibrated, *predicted, *observed])
    figure.update_yaxes(title=_TITLES[kpi], range=axis_range, row=row)


def _axis_range(values: list[float | None]) -> list[float]:
    """The ends of an axis that shows these values with a margin."""
    known = [value for value in values if value is not None] or [0.0]
    low, high = min(known), max(known)
    margin = _AXIS_MARGIN * (high - low)
    return [low - margin, high + margin]


def _mark_goal(figure: Any, twin: Twin) -> None:
    goal = goals_of(twin.scenario)[0]
    figure.add_hline(
        goal.bound,
        row=1,
        line={"width": 1, "dash": "dash"},
        annotation_text="goal",
        annotation_position="top left",
    )


def _mark_events(figure: Any, story: Story) -> None:
    """Draw the disturbance as a line and each rollout as a shaded span, and label them."""
    disturbed = _minute(story, story.disturbed.time)
    figure.add_vline(disturbed, line={"width": 1, "color": _DISTURBANCE_COLOUR})
    labels = [(disturbed, "disturbance")]
    for rollout in story.rollouts:
        started = _minute(story, rollout.started)
        ended = _minute(story, rollout.ended)
        figure.add_vrect(started, ended, fillcolor=_ROLLOUT_COLOUR, opacity=0.08, line_width=0)
        labels.append((started, f"rollout {rollout.id}"))
    for minute, text in labels:
        figure.add_annotation(
            x=minute,
            y=1,
            yref="paper",
            text=text,
            showarrow=False,
            xanchor="left",
            yanchor="bottom",
        )


def _timeline_figure(story: Story, twin: Twin, windows: list[Window]) -> Any:
    """Plot each KPI over the story, observed and predicted."""
    figure = make_subplots(len(_TITLES), shared_xaxes=True, vertical_spacing=0.04)
    minutes = [_minute(story, window.time) for window in windows]
    for row, kpi in enumerate(_TITLES, start=1):
        _plot_kpi(figure, row, kpi, minutes, windows)
    _mark_goal(figure, twin)
    _mark_events(figure, story)
    figure.update_xaxes(title="Minutes of fleet life", row=len(_TITLES))
    return figure.update_layout(height=640)


def _links_figure(story: Story, twin: Twin) -> Any:
    """Plot the loss that the twin believes each device to have against its true loss."""
    true_db = story.after.truth.loss_db.min(axis=1)
    figure = go.Figure()
    span = [true_db.min(), true_db.max()]
    figure.add_scatter(x=span, y=span, mode="lines", line={"color": DIAGONAL}, showlegend=False)
    models = [("Uncalibrated", twin.nominal, BASELINE), ("Twin", twin.network, TWIN)]
    for name, network, colour in models:
        believed_db = network.loss_db.min(axis=1)
        marker = {"color": colour}
        figure.add_scatter(x=true_db, y=believed_db, mode="markers", name=name, marker=marker)
    return figure.update_layout(
        height=380, xaxis_title="True loss (dB)", yaxis_title="Believed loss (dB)"
    )


def _true_currents_ma(story: Story, twin: Twin) -> dict[str, float]:
    """The fleet's true mean current in each radio state, at its median transmit power."""
    power_dbm = np.full(len(STATES), np.median(twin.settings["tx_power_dbm"]))
    one_second_in_each_state = np.eye(len(STATES))
    exposure_s = twin.scenario.hardware.exposure_s(one_second_in_each_state, power_dbm)
    currents_ma = exposure_s @ story.after.truth.currents_ma.mean(axis=0)
    return dict(zip(STATES, currents_ma, strict=True))


def _current_rows(story: Story, twin: Twin) -> list[list[str]]:
    true_ma = _true_currents_ma(story, twin)
    rows = [["State", "Data sheet (mA)", "Learned (mA)", "90% interval", "Hidden truth (mA)"]]
    for state, current in twin.currents_by_state().items():
        nominal = format_number(current["nominal"])
        learned = format_number(current["mean"])
        if not current["identified"]:
            learned += ", not identified"
        interval = " to ".join(map(format_number, current["interval"]))
        rows.append([state, nominal, learned, interval, format_number(true_ma[state])])
    return rows


def _fidelity_rows(twin: Twin) -> list[list[str]]:
    rows = [["KPI", "Twin", "Uncalibrated", "Inside the 90% interval"]]
    for kpi, fidelity in twin.calibration.fidelity.items():
        name = _TITLES[kpi].split()[0]  # without its unit
        unit = " points" if kpi == "delivery_pct" else "%"
        errors = [f"{error:.1f}{unit}" for error in (fidelity.calibrated, fidelity.uncalibrated)]
        rows.append([name, *errors, f"{fidelity.coverage_pct:.0f}%"])
    return rows


def _decision_rows(story: Story) -> list[list[str]]:
    rows = [["Minute", "Action", "Reason"]]
    for decision in story.decisions:
        minute = _minute(story, decision.time)
        rows.append([f"{minute:,.1f}", decision.action.replace("_", " "), decision.reason])
    return rows


def write_report(path: Path, story: Story, twin: Twin, windows: list[Window]) -> Path:
    """Write the demo's plots and tables as one page, and return its absolute path.

    :param twin: the twin at the end of the story
    :param windows: the windows that it learned from, oldest first
    """
    lead = (
        f"An emulated {twin.scenario.technology} fleet of {len(twin.members)} devices, known to "
        f"the twin through MQTT alone. Midway, {story.disturbance}."
    )
    parts = [
        Part(
            "Observed and predicted",
            "Each window is predicted before it is learned from.",
            figure=_timeline_figure(story, twin, windows),
        ),
        Part("Before and after", "Measured on the fleet.", comparison(story)),
        Part(
            "Fidelity",
            "Mean absolute error over all windows, the first included.",
            _fidelity_rows(twin),
        ),
        Part(
            "Links",
            "The loss from each device to its gateway, at the end.",
            figure=_links_figure(story, twin),
        ),
        Part(
            "Currents",
            "Learned from energy counters and time in each state.",
            _current_rows(story, twin),
        ),
        Part("Decisions", rows=_decision_rows(story)),
    ]
    return write_page(path, "Twinloop demo", lead, parts)
