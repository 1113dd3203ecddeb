"""Writes the dashboards: ``python grafana/generate.py``. A test checks that they are up to date."""

import json
from pathlib import Path
from typing import Any

from grafana_foundation_sdk.builders import (
    bargauge,
    common,
    dashboard,
    prometheus,
    stat,
    table,
    timeseries,
)
from grafana_foundation_sdk.cog import builder, variants
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.common import (
    DataSourceRef,
    GraphThresholdsStyleMode,
    VizOrientation,
)

PROMETHEUS = DataSourceRef("prometheus", "twinloop-prometheus")
INFLUXDB = DataSourceRef("influxdb", "twinloop-influxdb")
FLEET = 'fleet="$fleet"'
WHERE = 'WHERE "fleet" =~ /^${fleet:regex}$/ AND $timeFilter'
BANDS = [
    ("delivery_ratio", "Delivery", "percentunit"),
    ("latency_seconds", "Latency", "s"),
    ("power_watts", "Power", "watt"),
]


class InfluxQl(builder.Builder[Any], variants.Dataquery):
    """The SDK has no builder for InfluxDB's queries."""

    def __init__(self, query: str, result_format: str = "time_series", alias: str = "") -> None:
        self._fields = {
            "refId": "A",
            "query": query,
            "rawQuery": True,
            "resultFormat": result_format,
            "alias": alias,
        }

    def build(self) -> "InfluxQl":
        return self

    def to_json(self) -> dict[str, Any]:
        return self._fields


def steps(*levels: Any) -> dashboard.ThresholdsConfig:
    """Colours, with the value at which each gives way to the next."""
    pairs = zip([None, *levels[1::2]], levels[::2], strict=True)
    thresholds = [models.Threshold(value, colour) for value, colour in pairs]
    return dashboard.ThresholdsConfig().mode(models.ThresholdsMode.ABSOLUTE).steps(thresholds)


def panel(kind: Any, title: str, unit: str, query: str | InfluxQl, legend: str, span: int) -> Any:
    made = kind.Panel().title(title).unit(unit).span(span).height(4 if kind is stat else 8)
    if isinstance(query, InfluxQl):
        return made.datasource(INFLUXDB).with_target(query)
    target = prometheus.Dataquery().ref_id("A").expr(query).legend_format(legend)
    return made.datasource(PROMETHEUS).with_target(target)


def figure(title: str, unit: str, query: str, *levels: Any) -> Any:
    return panel(stat, title, unit, query, title, 6).thresholds(steps(*(levels or ["text"])))


def graph(
    title: str, unit: str, query: str | InfluxQl, legend: str = "", span: int = 12, *levels: Any
) -> Any:
    made = panel(timeseries, title, unit, query, legend, span).legend(
        common.VizLegendOptions().show_legend(True)
    )
    if levels:
        style = common.GraphThresholdsStyleConfig().mode(GraphThresholdsStyleMode.DASHED)
        made = made.thresholds(steps(*levels)).thresholds_style(style)
    return made


def banded(metric: str, title: str, unit: str) -> Any:
    made = graph(title, unit, f"twinloop_{metric}{{{FLEET}}}", "{{source}}", 8)
    blue = {"color": {"mode": "fixed", "fixedColor": "blue"}}
    styles = {
        "observed": {"custom.drawStyle": "points"},
        "predicted": blue,
        "lower": blue | {"custom.lineWidth": 0},
        "upper": blue
        | {"custom.lineWidth": 0, "custom.fillBelowTo": "lower", "custom.fillOpacity": 15},
        "uncalibrated": {"custom.lineStyle": {"fill": "dot", "dash": [0, 6]}},
    }
    for name, style in styles.items():
        made.override_by_name(name, [models.DynamicConfigValue(*item) for item in style.items()])
    return made


def by_device(title: str, unit: str, field: str) -> Any:
    """Percentiles over the devices, which stay readable for a fleet of any size."""
    spread = ", ".join(f'percentile("{field}", {p}) AS "p{p}"' for p in (5, 50, 95))
    query = f'SELECT {spread} FROM "device" {WHERE} GROUP BY time($__interval) fill(none)'
    return graph(title, unit, InfluxQl(query, alias="$col"), span=8)


def listing(title: str, query: str) -> Any:
    return panel(table, title, "none", InfluxQl(query, "table"), "", 24)


def bars(title: str, unit: str, query: str, legend: str, span: int) -> Any:
    """A bar for each series, at its present value."""
    target = prometheus.Dataquery().ref_id("A").expr(query).legend_format(legend).instant()
    made = bargauge.Panel().title(title).unit(unit).span(span).height(12).min(0)
    made = made.orientation(VizOrientation.HORIZONTAL).thresholds(steps("blue"))
    return made.datasource(PROMETHEUS).with_target(target)


def coverage_graph(title: str, metric: str) -> Any:
    """How often the intervals held, against a line at the 90% that they claim."""
    query = f"twinloop_{metric}{{{FLEET}}}"
    return graph(title, "percentunit", query, "{{kpi}}", 12, "orange", 0.9, "green").max(1)


def promises() -> list[Any]:
    """Each rollout's forecast, beside what its devices then did."""
    columns = ", ".join(
        f'"{source}_{kpi}"'
        for kpi in ("delivery_pct", "latency_ms", "power_mw")
        for source in ("before", "promised", "delivered")
    )
    surprise = f'twinloop_rollout_surprise_ratio{{{FLEET},kpi="%s"}}'
    return [
        figure("Paused", "bool_yes_no", f"twinloop_paused{{{FLEET}}}", "text", 1, "orange"),
        *(
            figure(f"Latest rollout: {kpi} against promise", "percentunit", surprise % kpi)
            for kpi in ("delivery", "latency", "power")
        ),
        *(
            bars(
                f"{title}: promised and delivered",
                unit,
                f"twinloop_rollout_{metric}{{{FLEET}}}",
                "Rollout {{rollout}}, {{source}}",
                8,
            )
            for metric, title, unit in BANDS
        ),
        listing(
            "Every rollout: promised and delivered",
            f'SELECT "number", "outcome", "change", {columns} FROM "rollout" {WHERE} '
            "ORDER BY time DESC LIMIT 100",
        ),
    ]


def findings() -> list[Any]:
    """Why frames are lost, and what the twin warns of."""
    warnings = f"twinloop_warnings{{{FLEET}%s}}"
    failing = warnings % ',code="relay_failing"'
    lossy = warnings % ',code="relay_lossy"'
    return [
        figure("Devices that the twin simulates", "short", f"twinloop_modelled_devices{{{FLEET}}}"),
        figure("Warnings", "short", f"sum({warnings % ''})"),
        figure("Failing relays", "short", failing, "green", 1, "red"),
        figure("Lossy relays", "short", lossy, "green", 1, "orange"),
        graph("Causes of loss", "percentunit", f"twinloop_loss_ratio{{{FLEET}}}", "{{cause}}"),
        graph("Warnings by code", "short", warnings % "", "{{code}}"),
    ]


def fidelity() -> list[Any]:
    error = f'twinloop_prediction_error_ratio{{{FLEET},kpi="%s"%s}}'
    ours, limits = ',model="calibrated"', {"delivery": 0.05, "latency": 0.25, "power": 0.15}
    coverage = f'twinloop_interval_coverage_ratio{{{FLEET},kpi="delivery"}}'
    currents = f'twinloop_state_current_amperes{{{FLEET},source!="nominal"}}'
    return [
        *(
            figure(
                f"Error in {k}",
                "percentunit",
                error % (k, ours),
                "green",
                v / 2,
                "orange",
                v,
                "red",
            )
            for k, v in limits.items()
        ),
        figure(
            "Inside the 90% interval", "percentunit", coverage, "red", 0.7, "orange", 0.8, "green"
        ),
        *(banded(*band) for band in BANDS),
        coverage_graph("Intervals that held, lately", "recent_interval_coverage_ratio"),
        coverage_graph("Intervals that held, since the start", "interval_coverage_ratio"),
        *(
            graph(
                f"Error in {k}", "percentunit", error % (k, ""), "{{model}}", 8, "green", v, "red"
            )
            for k, v in limits.items()
        ),
        graph("Currents, with 90% intervals", "amp", currents, "{{state}} {{source}}"),
        graph(
            "Drifts in an hour",
            "short",
            f"increase(twinloop_drifts_total{{{FLEET}}}[1h])",
            "drifts",
        ),
    ]


def fleet() -> list[Any]:
    means = f'SELECT mean("delivery_pct") AS "delivery" FROM "device" {WHERE} GROUP BY "device"'
    return [
        figure("Devices", "short", f"twinloop_devices{{{FLEET}}}"),
        *(
            figure(title, unit, f'twinloop_{name}{{{FLEET},source="observed"}}')
            for name, title, unit in BANDS
        ),
        *findings(),
        by_device("Delivery", "percent", "delivery_pct"),
        by_device("Power", "mwatt", "power_mw"),
        by_device("Signal", "dBm", "rssi_dbm"),
        listing(
            "The twenty devices with least delivery",
            f'SELECT bottom("delivery", "device", 20) FROM ({means}) WHERE $timeFilter',
        ),
    ]


def controller() -> list[Any]:
    ended = f'twinloop_rollouts_total{{{FLEET},outcome="%s"}}'
    return [
        figure(
            "Rollout under way",
            "bool_yes_no",
            f"twinloop_rollout_active{{{FLEET}}}",
            "text",
            1,
            "blue",
        ),
        figure("Completed", "short", ended % "completed"),
        figure(
            "Rolled back in a day",
            "short",
            f"increase({ended % 'rolled_back'}[1d])",
            "green",
            0.5,
            "red",
        ),
        figure("Aborted", "short", ended % "aborted"),
        *promises(),
        graph(
            "Devices on the latest change",
            "percentunit",
            f"twinloop_rollout_progress_ratio{{{FLEET}}}",
            "changed",
        ),
        graph("Holding", "bool_yes_no", f"twinloop_controller_holding{{{FLEET}}}", "{{reason}}"),
        listing(
            "Decisions",
            f'SELECT "action", "trigger", "rollout", "reason" FROM "event" {WHERE} '
            "ORDER BY time DESC LIMIT 100",
        ),
    ]


def pipeline() -> list[Any]:
    def rate(name: str, by: str = "") -> str:
        return f"sum {by}(rate(twinloop_{name}[$__rate_interval]))"

    age = f"time() - twinloop_last_window_timestamp_seconds{{{FLEET}}}"
    what_if = f"histogram_quantile(0.95, {rate('what_if_duration_seconds_bucket', 'by (le) ')})"
    return [
        figure("Every role is ready", "bool_yes_no", "min(twinloop_role_ready)", "red", 1, "green"),
        figure("Messages", "mps", rate("messages_total")),
        figure("Dead letters", "mps", rate("dead_letters_total"), "green", 0.001, "orange"),
        figure("Since the last window", "s", age),
        graph("Messages", "mps", rate("messages_total"), "stored"),
        graph(
            "Lag",
            "short",
            "sum by (role) (twinloop_lag_records)",
            "{{role}}",
            12,
            "green",
            10_000,
            "red",
        ),
        graph("What-if time, 95th percentile", "s", what_if, "what-if", 8, "green", 0.5, "red"),
        graph("Role failures", "cps", rate("role_failures_total", "by (role) "), "{{role}}", 8),
        graph("Commands", "mps", rate("commands_total"), "published", 8),
    ]


def render(name: str, title: str, panels: list[Any]) -> str:
    fleets = dashboard.QueryVariable("fleet").label("Fleet").datasource(PROMETHEUS)
    fleets = fleets.query("label_values(twinloop_devices, fleet)").refresh(
        models.VariableRefresh.ON_DASHBOARD_LOAD
    )
    board = (
        dashboard.Dashboard(title).uid(f"twinloop-{name}").tags(["twinloop"]).with_variable(fleets)
    )
    board = board.refresh("30s").time("now-6h", "now")
    board = board.link(
        dashboard.DashboardLink("Twinloop")
        .type(models.DashboardLinkType.DASHBOARDS)
        .tags(["twinloop"])
    )
    for each in panels:
        board.with_panel(each)
    document = json.loads(JSONEncoder().encode(board.build()))
    events = f'SELECT "reason", "action" FROM "event" {WHERE} AND "action" != \'hold\''
    marks = {
        "name": "Rollouts",
        "enable": True,
        "iconColor": "green",
        "datasource": INFLUXDB.to_json(),
    }
    marks["target"] = {
        "query": events,
        "rawQuery": True,
        "fromAnnotations": True,
        "textColumn": "reason",
        "tagsColumn": "action",
    }
    return (
        json.dumps(document | {"annotations": {"list": [marks]}}, indent=1, sort_keys=True) + "\n"
    )


def dashboards() -> dict[str, str]:
    titles = {
        fidelity: "Twin fidelity",
        fleet: "Fleet and devices",
        controller: "Controller",
        pipeline: "Pipeline health",
    }
    return {
        f"{build.__name__}.json": render(build.__name__, title, build())
        for build, title in titles.items()
    }


if __name__ == "__main__":
    for file, text in dashboards().items():
        (Path(__file__).parent / "dashboards" / file).write_text(text)
