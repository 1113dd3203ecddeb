"""A search's report: the best few, how it converged, and the trade-offs."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path
from typing import Any

from twinloop_sim.kpis import format_number
from twinloop_sim.radio.parameters import format_config
from twinloop_sim.search.result import Ranked, SearchResult

_MOST_PAIRS = 3  # of KPIs to plot side by side; more would make each plot too narrow
_MOST_FRONT_ROWS = 30  # trades completeness against the length of the page
_GREY = "#aab4be"


def verdict(result: SearchResult) -> str:
    """Say which configuration was chosen, and which goals bound it or were missed."""
    how = ", ".join(filter(None, [result.method, result.details.get("surrogate")]))
    lead = "Best" if result.meets_goals else "Nothing met the goals. Nearest"
    text = f"{lead} of {result.evaluations:,} tried ({how}): {format_config(result.config)}."
    if result.binding_goals:
        effect = "Binding, as it rules out higher scores" if result.meets_goals else "Missed"
        text += f" {effect}: {', '.join(result.binding_goals)}."
    return text


def _cell(row: Ranked, kpi: str, ranked: Sequence[Ranked]) -> str:
    """With more digits, if rounding makes it look like a row on the other side of the goals."""
    value = row.kpis.get(kpi)
    shown = format_number(value)
    across = (each.kpis.get(kpi) for each in ranked if each.meets_goals != row.meets_goals)
    is_confusing = any(other != value and format_number(other) == shown for other in across)
    return f"{value:.5g}" if is_confusing else shown


def ranking(
    ranked: Sequence[Ranked], kpis: Sequence[str], beside: Sequence[Ranked] = ()
) -> list[list[str]]:
    """A table of ranked configurations. Those after the first show only how they differ from it.

    ``beside`` are the rows of a neighbouring table, which a reader will compare with these.

    >>> just = Ranked({"min_be": 3}, {"delivery_pct": 95.02}, score=0.7, meets_goals=True)
    >>> nearly = Ranked({"min_be": 2}, {"delivery_pct": 94.97}, score=0.8, meets_goals=False)
    >>> ranking([just, nearly], ["delivery_pct"])[1:]
    [['min_be=3', '95.02', '0.7000'], ['with min_be=2', '94.97', '0.8000 (misses a goal)']]
    >>> ranking([nearly], ["delivery_pct"], beside=[just])[1]
    ['min_be=2', '94.97', '0.8000 (misses a goal)']
    """
    rows = [["Configuration", *kpis, "Score"]]
    for place, each in enumerate(ranked):
        if place == 0:
            label = format_config(each.config)
        else:
            best = ranked[0].config
            changes = {name: value for name, value in each.config.items() if value != best[name]}
            label = f"with {format_config(changes)}"
        values = [_cell(each, kpi, [*ranked, *beside]) for kpi in kpis]
        score = f"{each.score:.4f}"
        if not each.meets_goals:
            score += " (misses a goal)"
        rows.append([label, *values, score])
    return rows


def regressors(result: SearchResult) -> list[list[str]]:
    """A table of the configuration that each regressor chose, with its evaluated KPIs."""
    rows = [["Regressor", "Its choice", *result.ranked_kpis]]
    for name, choice in result.details["regressors"].items():
        kpis = choice["kpis"] or {}
        values = [format_number(kpis.get(kpi)) for kpi in result.ranked_kpis]
        rows.append([name, format_config(choice["config"]), *values])
    return rows


def _convergence_figure(result: SearchResult) -> Any:
    """Plot the best score so far against the number of evaluations."""
    import plotly.graph_objects as go

    from twinloop_services.reports.page import TWIN

    steps = list(range(1, len(result.convergence) + 1))
    line = {"shape": "hv", "color": TWIN}
    figure = go.Figure(go.Scatter(x=steps, y=result.convergence, line=line, mode="lines"))
    return figure.update_layout(
        height=320, xaxis_title="Evaluations", yaxis_title="Best score within the goals"
    )


def _trade_off_figure(result: SearchResult) -> Any:
    """Plot the Pareto front for pairs of KPIs. Returns None unless two of them vary along it."""
    from plotly.subplots import make_subplots

    from twinloop_services.reports.page import BASELINE, TWIN

    front = result.pareto_front
    varying = [kpi for kpi in result.ranked_kpis if len({each.kpis.get(kpi) for each in front}) > 1]
    pairs = list(combinations(varying, 2))[:_MOST_PAIRS]
    if not pairs:
        return None
    figure = make_subplots(1, len(pairs), horizontal_spacing=0.09)
    figure.update_layout(height=340)
    groups: list[tuple[str, Sequence[Ranked], object]] = [
        ("Misses a goal", [each for each in front if not each.meets_goals], {"color": _GREY}),
        ("Meets the goals", [each for each in front if each.meets_goals], {"color": TWIN}),
        ("Chosen", [result], {"color": BASELINE, "size": 13, "symbol": "star"}),
    ]
    for column, (y_kpi, x_kpi) in enumerate(pairs, start=1):
        for name, group, marker in groups:
            figure.add_scatter(
                x=[each.kpis.get(x_kpi) for each in group],
                y=[each.kpis.get(y_kpi) for each in group],
                name=name,
                mode="markers",
                marker=marker,
                showlegend=column == 1,
                row=1,
                col=column,
            )
        figure.update_xaxes(title=x_kpi, col=column)
        figure.update_yaxes(title=y_kpi, col=column)
    return figure


def write_search_report(path: Path, result: SearchResult) -> Path:
    """Write a search's tables and plots as one page, and return its absolute path."""
    from twinloop_services.reports.page import Part, write_page

    front = result.pareto_front[:_MOST_FRONT_ROWS]
    parts = [
        Part("The best few", rows=ranking(result.best, result.ranked_kpis)),
        Part("Convergence", figure=_convergence_figure(result)),
        Part(
            "Pareto front",
            "Of those tried, the configurations that no other beats on every KPI.",
            figure=_trade_off_figure(result),
        ),
        Part("The front, by rank", rows=ranking(front, result.ranked_kpis, result.best)),
    ]
    if "regressors" in result.details:
        parts.append(Part("Regressors", "Each choice was evaluated.", regressors(result)))
    return write_page(path, "Twinloop search", verdict(result), parts)
