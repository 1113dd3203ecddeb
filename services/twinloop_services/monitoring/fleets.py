"""Metrics about fleets, read from the log at each scrape. No label names a device."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from twinloop_services.controller.pauses import pause_of
from twinloop_services.controller.records import (
    ACTIVE,
    CONTROL_STATE,
    ControlState,
    Rollout,
)
from twinloop_services.controller.triggers import HOLD_KINDS
from twinloop_services.monitoring.promises import Promise, load_rollout, recent_promises
from twinloop_streams.fleet_stage.stage import usual_window_s
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS
from twinloop_streams.log.protocol import Log
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.twin.calibration import FleetDefinition, Window
from twinloop_streams.twin.causes import fleet_causes
from twinloop_streams.twin.notices import fleet_notices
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
# The windows behind the recent coverage. With fewer, one miss would move it by too much.
_RECENT_WINDOWS = 30
# The warnings whose count is given even while it is zero, so that their panels are never blank.
_WATCHED_WARNINGS = ("relay_failing", "relay_lossy")
# Each family's labels after the fleet, and its help text.
_FAMILIES = {
    "devices": ([], "Devices that have reported."),
    "modelled_devices": ([], "Devices that the twin simulates: of a large fleet, its sample."),
    "loss_ratio": (["cause"], "Frames lost to this cause in the long run, of those sent."),
    "warnings": (["code"], "Warnings that stand; of a large fleet, those of its sample."),
    "paused": ([], "Whether an operator has stopped all changes to the fleet."),
    "windows_total": ([], "Windows that the twin has learned from."),
    "drifts_total": ([], "Times that the fleet was found to have changed."),
    "last_window_timestamp_seconds": ([], "When the last window closed."),
    "window_duration_seconds": ([], "How long a window usually takes."),
    "delivery_ratio": (["source"], "Delivery in the last window."),
    "latency_seconds": (["source"], "Mean latency in the last window."),
    "power_watts": (["source"], "Mean power of a device in the last window."),
    "prediction_error_ratio": (["kpi", "model"], "Recent error; relative, except for delivery."),
    "interval_coverage_ratio": (["kpi"], "Windows that fell inside their 90% interval."),
    "recent_interval_coverage_ratio": (
        ["kpi"],
        f"Of the last {_RECENT_WINDOWS} windows, those that fell inside their 90% interval.",
    ),
    "state_current_amperes": (["state", "source"], "Current in each radio state."),
    "controller_holding": (["reason"], "Whether the controller is holding for this reason."),
    "rollout_active": ([], "Whether a rollout is under way."),
    "rollout_progress_ratio": (
        [],
        "The share of its devices that run the latest rollout's change.",
    ),
    "rollouts_total": (["outcome"], "Rollouts that have ended."),
    "rollout_delivery_ratio": (["rollout", "source"], "Delivery of a rollout's devices."),
    "rollout_latency_seconds": (["rollout", "source"], "Mean latency of a rollout's devices."),
    "rollout_power_watts": (["rollout", "source"], "Mean power of a rollout's devices."),
    "rollout_surprise_ratio": (
        ["kpi"],
        "Delivered less promised, by the latest measured rollout; relative, except for delivery.",
    ),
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


def _coverage_samples(windows: list[Window]) -> Iterator[Sample]:
    for kpi, metric in _KPIS.items():
        held = [
            interval[0] <= observed <= interval[1]
            for window in windows
            if (interval := window.intervals.get(kpi))
            and (observed := window.observed.get(kpi)) is not None
        ]
        if held:
            yield "recent_interval_coverage_ratio", [metric.label], sum(held) / len(held)


def _finding_samples(twin: Twin) -> Iterator[Sample]:
    if causes := fleet_causes(twin.members):
        for cause, share_pct in structs.asdict(causes).items():
            yield "loss_ratio", [cause], share_pct / 100
    counts = Counter(dict.fromkeys(_WATCHED_WARNINGS, 0))
    counts.update(notice.code for notice in fleet_notices(twin))
    for code, count in counts.items():
        yield "warnings", [code], count


def _twin_samples(twin: Twin) -> Iterator[Sample]:
    calibration = twin.calibration
    yield "modelled_devices", [], len(twin.members)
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


def _promise_samples(promise: Promise) -> Iterator[Sample]:
    for source, kpis in promise.by_source().items():
        for kpi, metric in _KPIS.items():
            if (value := kpis.get(kpi)) is not None:
                labels = [str(promise.rollout), source]
                yield f"rollout_{metric.family}", labels, value * metric.to_base_unit


def _surprise_samples(promise: Promise) -> Iterator[Sample]:
    for kpi, metric in _KPIS.items():
        promised = promise.promised.get(kpi)
        delivered = promise.delivered.get(kpi)
        whole = 100.0 if kpi == "delivery_pct" else promised
        if promised is not None and delivered is not None and whole:
            yield "rollout_surprise_ratio", [metric.label], (delivered - promised) / whole


def _control_samples(log: Log, fleet: str) -> Iterator[Sample]:
    yield "paused", [], pause_of(log, fleet) is not None
    state = CONTROL_STATE.get(log, fleet) or ControlState()
    for kind in HOLD_KINDS:
        yield "controller_holding", [kind], kind == state.hold_kind
    for outcome in ("completed", "rolled_back", "aborted"):
        yield "rollouts_total", [outcome], state.outcomes.get(outcome, 0)
    rollout = load_rollout(log, fleet, state.rollouts)
    yield "rollout_active", [], rollout is not None and rollout.status in ACTIVE
    yield "rollout_progress_ratio", [], _progress_ratio(rollout)
    promises = recent_promises(log, rollout) if rollout else []
    for promise in promises:
        yield from _promise_samples(promise)
    if promises:
        yield from _surprise_samples(promises[-1])


def _fleet_samples(log: Log, definition: FleetDefinition) -> Iterator[Sample]:
    fleet = definition.name
    twin = load_twin(log, definition)
    yield from _twin_samples(twin)
    yield from _finding_samples(twin)
    yield from _control_samples(log, fleet)
    yield "devices", [], log.count(DEVICE_STATE, f"{fleet}/")
    latest = twin.calibration.version
    windows = load_windows(log, fleet, latest - _RECENT_WINDOWS + 1, latest)
    yield from _coverage_samples(windows)
    if windows and windows[-1].number == latest:
        yield from _window_samples(windows[-1])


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
