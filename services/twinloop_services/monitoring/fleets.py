"""Metrics about fleets, read from the log at each scrape. No label names a device."""

from collections.abc import Iterator
from typing import NamedTuple

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from twinloop_services.controller.records import (
    ACTIVE,
    CONTROL_STATE,
    ROLLOUTS,
    ControlState,
    Rollout,
)
from twinloop_services.controller.triggers import HOLD_KINDS
from twinloop_streams.fleet_stage.stage import usual_window_s
from twinloop_streams.limits import KEPT_ROLLOUTS
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.twin import Twin

Sample = tuple[str, list[str], float | None]  # the family, its labels after the fleet, the value


class _KpiMetric(NamedTuple):
    """How a KPI appears in Prometheus, which wants base units."""

    label: str
    family: str
    to_base_unit: float  # what to multiply the KPI by


_KPIS = {
    "delivery_pct": _KpiMetric("delivery", "delivery_ratio", 1e-2),
    "latency_ms": _KpiMetric("latency", "latency_seconds", 1e-3),
    "power_mw": _KpiMetric("power", "power_watts", 1e-3),
}
# Each family's labels after the fleet, and its help text.
_FAMILIES = {
    "devices": ([], "Devices that have reported."),
    "windows_total": ([], "Windows that the twin has learned from."),
    "drifts_total": ([], "Times that the fleet was found to have changed."),
    "last_window_timestamp_seconds": ([], "When the last window closed."),
    "window_duration_seconds": ([], "How long a window usually takes."),
    "delivery_ratio": (["source"], "Delivery in the last window."),
    "latency_seconds": (["source"], "Mean latency in the last window."),
    "power_watts": (["source"], "Mean power of a device in the last window."),
    "prediction_error_ratio": (["kpi", "model"], "Recent error; relative, except for delivery."),
    "interval_coverage_ratio": (["kpi"], "Windows that fell inside their 90% interval."),
    "state_current_amperes": (["state", "source"], "Current in each radio state."),
    "controller_holding": (["reason"], "Whether the controller is holding for this reason."),
    "rollout_active": ([], "Whether a rollout is under way."),
    "rollout_progress_ratio": (
        [],
        "The share of its devices that run the latest rollout's change.",
    ),
    "rollouts_total": (["outcome"], "Rollouts that have ended."),
}


def _window_samples(window: Window) -> Iterator[Sample]:
    yield "last_window_timestamp_seconds", [], window.time
    for kpi, metric in _KPIS.items():
        lower, upper = window.intervals.get(kpi) or (None, None)
        by_source = {
            "observed": window.observed.get(kpi),
            "predicted": window.predicted.get(kpi),
            "uncalibrated": window.uncalibrated.get(kpi),
            "lower": lower,
            "upper": upper,
        }
        for source, value in by_source.items():
            if value is not None:
                yield metric.family, [source], value * metric.to_base_unit


def _twin_samples(twin: Twin) -> Iterator[Sample]:
    calibration = twin.calibration
    yield "windows_total", [], calibration.version
    yield "drifts_total", [], calibration.drifts
    yield "window_duration_seconds", [], usual_window_s(twin.members)
    for kpi, fidelity in calibration.fidelity.items():
        name = _KPIS[kpi].label
        yield "prediction_error_ratio", [name, "calibrated"], fidelity.recent_calibrated / 100
        yield "prediction_error_ratio", [name, "uncalibrated"], fidelity.recent_uncalibrated / 100
        yield "interval_coverage_ratio", [name], fidelity.coverage_pct / 100
    for state, current in twin.currents_by_state().items():
        lower_ma, upper_ma = current["interval"]
        by_source = {
            "learned": current["mean"],
            "lower": lower_ma,
            "upper": upper_ma,
            "nominal": current["nominal"],
        }
        for source, current_ma in by_source.items():
            yield "state_current_amperes", [state, source], current_ma / 1e3


def _progress_ratio(rollout: Rollout | None) -> float:
    """The share of a rollout's devices that run its change, or 0 if it is not in force."""
    if rollout is None or rollout.status not in ("running", "confirming", "completed"):
        return 0.0
    applied = sum(step.state == "applied" for step in rollout.steps)
    return applied / max(len(rollout.steps), 1)


def _control_samples(log: Log, fleet: str) -> Iterator[Sample]:
    state = CONTROL_STATE.get(log, fleet) or ControlState()
    for kind in HOLD_KINDS:
        yield "controller_holding", [kind], kind == state.hold_kind
    for outcome in ("completed", "rolled_back", "aborted"):
        yield "rollouts_total", [outcome], state.outcomes.get(outcome, 0)
    rollout = ROLLOUTS.get(log, ring_key(fleet, state.rollouts, KEPT_ROLLOUTS))
    yield "rollout_active", [], rollout is not None and rollout.status in ACTIVE
    yield "rollout_progress_ratio", [], _progress_ratio(rollout)


def _fleet_samples(log: Log, definition: FleetDefinition) -> Iterator[Sample]:
    fleet = definition.name
    twin = load_twin(log, definition)
    yield from _twin_samples(twin)
    yield from _control_samples(log, fleet)
    yield "devices", [], log.count(DEVICE_STATE, f"{fleet}/")
    latest = twin.calibration.version
    for window in load_windows(log, fleet, latest, latest):
        yield from _window_samples(window)


def _empty_family(name: str) -> CounterMetricFamily | GaugeMetricFamily:
    labels, help_text = _FAMILIES[name]
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    return kind(f"twinloop_{name}", help_text, labels=["fleet", *labels])


class _FleetCollector(Collector):
    """Collects the metrics of every fleet in the log."""

    def __init__(self, log: Log) -> None:
        self._log = log

    def collect(self) -> Iterator[Metric]:
        families = {name: _empty_family(name) for name in _FAMILIES}
        for definition in FLEETS.values(self._log):
            for family, labels, value in _fleet_samples(self._log, definition):
                if value is not None:
                    families[family].add_metric([definition.name, *labels], value)
        yield from families.values()


def fleet_metrics(log: Log) -> bytes:
    """The metrics of every fleet, in Prometheus's text format."""
    registry = CollectorRegistry()
    registry.register(_FleetCollector(log))
    return generate_latest(registry)
