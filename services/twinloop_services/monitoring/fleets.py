"""Metrics about fleets, read from the log at each scrape. No label names a device."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from twinloop_services.controller.records import ACTIVE, CONTROL_STATE, ROLLOUTS, ControlState
from twinloop_services.controller.triggers import HOLD_KINDS
from twinloop_streams.fleet_stage.stage import usual_window_s
from twinloop_streams.limits import KEPT_ROLLOUTS
from twinloop_streams.log.catalogue import DEVICE_STATE, FLEETS
from twinloop_streams.log.protocol import Log, ring_key
from twinloop_streams.runtime.fleets import load_twin, load_windows
from twinloop_streams.twin.calibration import Window
from twinloop_streams.twin.twin import Twin

Sample = tuple[str, list[str], float | None]  # the family, its labels after the fleet, the value

# Prometheus wants base units: each KPI's name there, and what to multiply it by.
_KPIS = {
    "delivery_pct": ("delivery", "delivery_ratio", 1e-2),
    "latency_ms": ("latency", "latency_seconds", 1e-3),
    "power_mw": ("power", "power_watts", 1e-3),
}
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
    for kpi, (_, family, unit) in _KPIS.items():
        sources = {
            name: getattr(window, name).get(kpi)
            for name in ("observed", "predicted", "uncalibrated")
        }
        sources |= zip(("lower", "upper"), window.intervals.get(kpi) or (), strict=False)
        yield from ((family, [source], value and value * unit) for source, value in sources.items())


def _twin_samples(twin: Twin) -> Iterator[Sample]:
    calibration = twin.calibration
    yield "windows_total", [], calibration.version
    yield "drifts_total", [], calibration.drifts
    yield "window_duration_seconds", [], usual_window_s(twin.members)
    for kpi, fidelity in calibration.fidelity.items():
        name = _KPIS[kpi][0]
        yield "prediction_error_ratio", [name, "calibrated"], fidelity.recent_calibrated / 100
        yield "prediction_error_ratio", [name, "uncalibrated"], fidelity.recent_uncalibrated / 100
        yield "interval_coverage_ratio", [name], fidelity.coverage_pct / 100
    for state, view in twin.currents_by_state().items():
        currents_ma = view["mean"], *view["interval"], view["nominal"]
        for source, current_ma in zip(
            ("learned", "lower", "upper", "nominal"), currents_ma, strict=True
        ):
            yield "state_current_amperes", [state, source], current_ma / 1e3


def _control_samples(log: Log, fleet: str) -> Iterator[Sample]:
    state = CONTROL_STATE.get(log, fleet) or ControlState()
    yield from (("controller_holding", [kind], kind == state.hold_kind) for kind in HOLD_KINDS)
    for outcome in ("completed", "rolled_back", "aborted"):
        yield "rollouts_total", [outcome], state.outcomes.get(outcome, 0)
    rollout = ROLLOUTS.get(log, ring_key(fleet, state.rollouts, KEPT_ROLLOUTS))
    yield "rollout_active", [], rollout is not None and rollout.status in ACTIVE
    in_force = rollout and rollout.status in ("running", "confirming", "completed")
    steps = rollout.steps if rollout and in_force else []
    yield (
        "rollout_progress_ratio",
        [],
        sum(s.state == "applied" for s in steps) / max(len(steps), 1),
    )


class _Fleets(Collector):
    def __init__(self, log: Log) -> None:
        self._log = log

    def collect(self) -> Iterator[Metric]:
        families = {
            name: (CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily)(
                f"twinloop_{name}", text, labels=["fleet", *labels]
            )
            for name, (labels, text) in _FAMILIES.items()
        }
        for definition in FLEETS.values(self._log):
            fleet, twin = definition.name, load_twin(self._log, definition)
            samples = [*_twin_samples(twin), *_control_samples(self._log, fleet)]
            samples.append(("devices", [], self._log.count(DEVICE_STATE, f"{fleet}/")))
            for window in load_windows(
                self._log, fleet, twin.calibration.version, twin.calibration.version
            ):
                samples += _window_samples(window)
            for family, labels, value in samples:
                if value is not None:
                    families[family].add_metric([fleet, *labels], value)
        yield from families.values()


def fleet_metrics(log: Log) -> bytes:
    registry = CollectorRegistry()
    registry.register(_Fleets(log))
    return generate_latest(registry)
