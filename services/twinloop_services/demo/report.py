"""The demo's report."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go
from plotly.subplots import make_subplots

from twinloop_services.controller.candidates import goals_of
from twinloop_services.demo.story import Story
from twinloop_services.reports.page import BAND, BASELINE, MEASURED, TWIN, Part, write_page
from twinloop_sim.kpis import format_number
from twinloop_sim.radio.hardware import STATES
from twinloop_streams.twin.calibration import Window
from twinloop_streams.twin.twin import Twin

_TITLES = {"delivery_pct": "Delivery (%)", "latency_ms": "Latency (ms)", "power_mw": "Power (mW)"}


def comparison(story: Story) -> list[list[str]]:
    stages = story.before, story.tuned, story.disturbed, story.after
    titles = _TITLES | {"battery_days": "Battery (days)"}
    rows = [["", "Before", "Reconfigured", "Disturbed", "After"]]
    rows += [
        [title, *(format_number(s.kpis[kpi]) for s in stages)] for kpi, title in titles.items()
    ]
    for name in story.before.settings:
        spans = ((np.min(s.settings[name]), np.max(s.settings[name])) for s in stages)
        rows.append(
            [name, *(f"{low:g}" if low == high else f"{low:g} to {high:g}" for low, high in spans)]
        )
    return rows


def _timeline(story: Story, twin: Twin, windows: list[Window]) -> Any:
    def minute(time: float | None) -> float:
        return ((time or 0.0) - story.before.time) / 60

    figure = make_subplots(len(_TITLES), shared_xaxes=True, vertical_spacing=0.04)
    x = [minute(window.time) for window in windows]
    for row, (kpi, title) in enumerate(_TITLES.items(), start=1):
        low, high = zip(*(w.intervals.get(kpi) or (None, None) for w in windows), strict=True)
        shown = {"showlegend": row == 1, "x": x}
        traces = [
            go.Scatter(x=x, y=low, mode="lines", line={"width": 0}, showlegend=False),
            go.Scatter(
                y=high,
                mode="lines",
                line={"width": 0},
                fill="tonexty",
                fillcolor=BAND,
                name="90% interval",
                **shown,
            ),
            go.Scatter(
                y=[w.uncalibrated.get(kpi) for w in windows],
                mode="lines",
                line={"color": BASELINE, "dash": "dot"},
                name="Uncalibrated",
                **shown,
            ),
            go.Scatter(
                y=[w.predicted.get(kpi) for w in windows],
                mode="lines",
                line={"color": TWIN},
                name="Twin",
                **shown,
            ),
            go.Scatter(
                y=[w.observed.get(kpi) for w in windows],
                mode="markers",
                marker={"color": MEASURED, "size": 5},
                name="Observed",
                **shown,
            ),
        ]
        figure.add_traces(traces, rows=row, cols=1)
        values = [v for trace in traces[2:] for v in trace.y if v is not None] or [0.0]
        margin = 0.15 * (max(values) - min(values))
        figure.update_yaxes(
            title=title, range=[min(values) - margin, max(values) + margin], row=row
        )
    goal = goals_of(twin.scenario)[0]
    figure.add_hline(
        goal.bound,
        row=1,
        line={"width": 1, "dash": "dash"},
        annotation_text="goal",
        annotation_position="top left",
    )
    marks = [(story.disturbed.time, "disturbance")]
    figure.add_vline(minute(story.disturbed.time), line={"width": 1, "color": "#b3261e"})
    for rollout in story.rollouts:
        figure.add_vrect(
            minute(rollout.started),
            minute(rollout.ended),
            fillcolor="#2e7d32",
            opacity=0.08,
            line_width=0,
        )
        marks.append((rollout.started or 0.0, f"rollout {rollout.id}"))
    for time, label in marks:
        figure.add_annotation(
            x=minute(time),
            y=1,
            yref="paper",
            text=label,
            showarrow=False,
            xanchor="left",
            yanchor="bottom",
        )
    figure.update_xaxes(title="Minutes of fleet life", row=len(_TITLES))
    return figure.update_layout(height=640)


def _links(story: Story, twin: Twin) -> Any:
    true_db = story.after.truth.loss_db.min(axis=1)
    figure = go.Figure()
    span = [true_db.min(), true_db.max()]
    figure.add_scatter(x=span, y=span, mode="lines", line={"color": "#b8c2cc"}, showlegend=False)
    for name, network, colour in (
        ("Uncalibrated", twin.nominal, BASELINE),
        ("Twin", twin.network, TWIN),
    ):
        figure.add_scatter(
            x=true_db,
            y=network.loss_db.min(axis=1),
            mode="markers",
            name=name,
            marker={"color": colour},
        )
    return figure.update_layout(
        height=380, xaxis_title="True loss (dB)", yaxis_title="Believed loss (dB)"
    )


def _currents(story: Story, twin: Twin) -> list[list[str]]:
    power_dbm = np.full(4, np.median(twin.settings["tx_power_dbm"]))
    exposure = twin.scenario.hardware.exposure_s(np.eye(4), power_dbm)
    true_ma = dict(zip(STATES, exposure @ story.after.truth.currents_ma.mean(axis=0), strict=True))
    rows = [["State", "Data sheet (mA)", "Learned (mA)", "90% interval", "Hidden truth (mA)"]]
    for state, view in twin.currents_by_state().items():
        learned = format_number(view["mean"]) + ("" if view["identified"] else ", not identified")
        interval = " to ".join(map(format_number, view["interval"]))
        rows.append(
            [
                state,
                format_number(view["nominal"]),
                learned,
                interval,
                format_number(true_ma[state]),
            ]
        )
    return rows


def write_report(path: Path, story: Story, twin: Twin, windows: list[Window]) -> Path:
    errors = [["KPI", "Twin", "Uncalibrated", "Inside the 90% interval"]]
    for kpi, fidelity in twin.calibration.fidelity.items():
        unit = " points" if kpi == "delivery_pct" else "%"
        both = (f"{error:.1f}{unit}" for error in (fidelity.calibrated, fidelity.uncalibrated))
        errors.append([_TITLES[kpi].split()[0], *both, f"{fidelity.coverage_pct:.0f}%"])
    decisions = [["Minute", "Action", "Reason"]] + [
        [f"{(d.time - story.before.time) / 60:,.1f}", d.action.replace("_", " "), d.reason]
        for d in story.decisions
    ]
    lead = (
        f"An emulated {twin.scenario.technology} fleet of {len(twin.members)} devices, known to "
        f"the twin through MQTT alone. Midway, {story.disturbance}."
    )
    parts = [
        Part(
            "Observed and predicted",
            "Each window is predicted before it is learned from.",
            figure=_timeline(story, twin, windows),
        ),
        Part("Before and after", "Measured on the fleet.", comparison(story)),
        Part("Fidelity", "Mean absolute error over all windows, the first included.", errors),
        Part(
            "Links",
            "The loss from each device to its gateway, at the end.",
            figure=_links(story, twin),
        ),
        Part(
            "Currents",
            "Learned from energy counters and time in each state.",
            _currents(story, twin),
        ),
        Part("Decisions", rows=decisions),
    ]
    return write_page(path, "Twinloop demo", lead, parts)
