"""A search's report: the best few, how it converged, and the trade-offs."""

from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from twinloop_sim.kpis import format_number
from twinloop_sim.radio.parameters import format_config
from twinloop_sim.search.result import Ranked, SearchResult

_MOST_PAIRS = 3


def verdict(result: SearchResult) -> str:
    how = ", ".join(filter(None, [result.method, result.details.get("surrogate")]))
    lead = "Best" if result.meets_goals else "Nothing met the goals. Nearest"
    text = f"{lead} of {result.evaluations:,} tried ({how}): {format_config(result.config)}."
    if result.binding_goals:
        effect = "Binding, as it rules out higher scores" if result.meets_goals else "Missed"
        text += f" {effect}: {', '.join(result.binding_goals)}."
    return text


def ranking(ranked: Sequence[Ranked], kpis: Sequence[str]) -> list[list[str]]:
    """Rows after the first show only how they differ from it."""
    rows = [["Configuration", *kpis, "Score"]]
    for place, each in enumerate(ranked):
        changes = {n: v for n, v in each.config.items() if not place or v != ranked[0].config[n]}
        score = f"{each.score:.4f}" + ("" if each.meets_goals else " (misses)")
        values = (format_number(each.kpis.get(kpi)) for kpi in kpis)
        rows.append([("with " if place else "") + format_config(changes), *values, score])
    return rows


def regressors(result: SearchResult) -> list[list[str]]:
    return [["Regressor", "Its choice", *result.ranked_kpis]] + [
        [name, format_config(each["config"])]
        + [format_number((each["kpis"] or {}).get(kpi)) for kpi in result.ranked_kpis]
        for name, each in result.details["regressors"].items()
    ]


def write_search_report(path: Path, result: SearchResult) -> Path:
    import plotly.graph_objects as go
    from plotly.subplots import make_subplots

    from twinloop_services.reports.page import BASELINE, TWIN, Part, write_page

    steps = list(range(1, len(result.convergence) + 1))
    progress = go.Figure(
        go.Scatter(x=steps, y=result.convergence, line={"shape": "hv", "color": TWIN}, mode="lines")
    )
    progress.update_layout(
        height=320, xaxis_title="Evaluations", yaxis_title="Best score within the goals"
    )

    front = result.pareto_front
    varying = [kpi for kpi in result.ranked_kpis if len({each.kpis.get(kpi) for each in front}) > 1]
    pairs = list(combinations(varying, 2))[:_MOST_PAIRS]
    trade_offs = make_subplots(1, max(len(pairs), 1), horizontal_spacing=0.09).update_layout(
        height=340
    )
    groups: list[tuple[str, Sequence[Ranked], object]] = [
        ("Misses a goal", [each for each in front if not each.meets_goals], {"color": "#aab4be"}),
        ("Meets the goals", [each for each in front if each.meets_goals], {"color": TWIN}),
        ("Chosen", [result], {"color": BASELINE, "size": 13, "symbol": "star"}),
    ]
    for column, (y, x) in enumerate(pairs, start=1):
        for name, group, marker in groups:
            points = {
                axis: [each.kpis.get(kpi) for each in group] for axis, kpi in (("x", x), ("y", y))
            }
            trade_offs.add_scatter(
                **points,
                name=name,
                mode="markers",
                marker=marker,
                showlegend=column == 1,
                row=1,
                col=column,
            )
        trade_offs.update_xaxes(title=x, col=column).update_yaxes(title=y, col=column)

    parts = [
        Part("The best few", rows=ranking(result.best, result.ranked_kpis)),
        Part("Convergence", figure=progress),
        Part(
            "Pareto front",
            "Of those tried, the configurations that no other beats on every KPI.",
            figure=trade_offs if pairs else None,
        ),
        Part("The front, by rank", rows=ranking(front[:30], result.ranked_kpis)),
    ]
    if "regressors" in result.details:
        parts.append(Part("Regressors", "Each choice was evaluated.", regressors(result)))
    return write_page(path, "Twinloop search", verdict(result), parts)
