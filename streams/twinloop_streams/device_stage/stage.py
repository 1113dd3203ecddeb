"""The device stage: plain code, with no I/O and no clock. Repeating an input changes nothing."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage import frames, sequence
from twinloop_streams.device_stage.evidence import (
    AT_BOOT,
    add_interval,
    add_metered,
    add_samples,
    clock_fault,
    counters_fell,
    counters_of,
)
from twinloop_streams.device_stage.state import DeviceState, Evidence, Summary
from twinloop_streams.limits import MAX_CONFIG_KEYS
from twinloop_streams.messages.device import Ack, Command, Report, Telemetry

DEFAULT_WINDOW_S = 10.0
WINDOW_PACKETS = 20  # a window with fewer says too little about delivery


def update_device(
    state: DeviceState, telemetry: Telemetry, window_s: float = DEFAULT_WINDOW_S
) -> list[Summary]:
    """Take one message into a device's state. Returns the summaries that it gives rise to."""
    if telemetry.awaited:  # it comes from the dispatcher, so it is no sign of life
        _await(state, telemetry.awaited)
        return []
    state.last_seen = max(state.last_seen, telemetry.received)
    state.agent = telemetry.agent or state.agent
    summaries = _take_ack(state, telemetry.ack) if telemetry.ack else []
    if telemetry.report:
        summaries += _take_report(state, telemetry.report, telemetry, window_s)
    return summaries


def _take_report(
    state: DeviceState, report: Report, telemetry: Telemetry, window_s: float
) -> list[Summary]:
    is_frame = telemetry.region is not None
    fault = clock_fault(report.time, telemetry.received)
    boot, kind, skipped = _place(state, report, is_frame, trusts_time=not fault)
    totals = state.totals
    if kind == sequence.DUPLICATE:
        totals.duplicates += 1
        return []
    totals.reports += 1
    totals.missed += skipped
    if is_frame:
        totals.sent += 1 + skipped
        totals.delivered += 1
    if kind == sequence.LATE:
        if (
            is_frame
            and skipped < 0
            and state.evidence.delivered < state.evidence.packets_with_known_fate
        ):
            state.evidence.delivered += 1
            frames.add_late_frame(state, report, telemetry)
        return []

    before = boot.last
    fell = before is not None and counters_fell(report, before)
    _add_totals(state, report, before or AT_BOOT)
    boot.last = counters_of(report, before or AT_BOOT)
    if boot is not state.boots[-1]:
        return []

    state.flags = [fault] if fault else []
    if fell:
        state.flags.append("counters_fell")
    epoch = state.epoch
    config = frames.usual_settings(state, report) if is_frame else report.config
    summaries = _take_config(state, config, _version_of(state, report), is_frame)
    if is_frame:
        frames.add_frame(state, report, telemetry, skipped)
    _describe(state, report, telemetry.region)
    # The interval that leads to an epoch's first report mixes two configurations.
    is_mixed = before is not None and not state.evidence.reports
    if before is None and not is_frame and not report.config_version:
        add_interval(state.evidence, report, AT_BOOT, None)
    elif before is not None and not fell and not is_mixed:
        add_interval(state.evidence, report, before, 1 + skipped if is_frame else None)
    if before is None or fell or is_mixed:
        state.metered = None
    elif report.energy_j is None:
        state.metered = before if before.energy_j is not None else state.metered
    elif before.energy_j is None and state.metered and not counters_fell(report, state.metered):
        add_metered(state.evidence, report, state.metered)
    if is_frame or not is_mixed:
        add_samples(state, report)
    if report.time is not None and not fault:
        state.evidence.timed_reports += 1
        state.evidence.transit_sum_ms += 1e3 * (telemetry.received - report.time)
    state.evidence.reports += 1
    if not state.summaries or epoch != state.epoch or _is_window_full(state, window_s):
        summaries.append(_summarise(state))
    return summaries


def _await(state: DeviceState, command: Command) -> None:
    newest = state.awaited.version if state.awaited else state.profile.config_version
    if command.version > newest:
        state.awaited = command


def _version_of(state: DeviceState, report: Report) -> int | None:
    """The version that a report gives, or that of the awaited command if it shows its values."""
    awaited = state.awaited
    if awaited and report.config and awaited.config.items() <= report.config.items():
        state.awaited = None
        return awaited.version
    return report.config_version


def _place(
    state: DeviceState, report: Report, is_frame: bool, trusts_time: bool
) -> tuple[sequence.Boot, str, int]:
    if boot := sequence.find_boot(state.boots, report, is_frame):
        return boot, *boot.take(report.seq, report.time)
    state.totals.restarts += bool(state.boots)
    trusts_time = trusts_time and report.time is not None and not state.flags
    return sequence.begin_boot(state.boots, report, trusts_time), sequence.NEWEST, 0


def _add_totals(state: DeviceState, report: Report, before: Report) -> None:
    totals = state.totals
    was_reset = report.sent is not None and report.sent < (before.sent or 0)
    base = AT_BOOT if was_reset else before
    if report.sent is not None:
        totals.sent += report.sent - (base.sent or 0)
    if report.delivered is not None:
        totals.delivered += max(report.delivered - (base.delivered or 0), 0)


def _describe(state: DeviceState, report: Report, region: str | None) -> None:
    profile = state.profile
    profile.region, profile.simulated = region, report.simulated
    profile.position_m = report.position_m or profile.position_m
    profile.voltage_v = report.voltage_v or profile.voltage_v
    if report.payload_bytes is not None:
        profile.largest_payload_bytes = max(
            report.payload_bytes, profile.largest_payload_bytes or 0
        )


def _take_ack(state: DeviceState, ack: Ack) -> list[Summary]:
    if state.ack == ack or (state.ack and ack.version < state.ack.version):
        return []
    state.ack = ack
    if ack.status != "applied" or ack.version <= state.profile.config_version or not state.boots:
        return []
    epoch = state.epoch
    summaries = _take_config(state, ack.config, ack.version)
    return [*summaries, _summarise(state)] if epoch != state.epoch else summaries


def _numbers_in(config: Mapping[str, Any]) -> Config:
    """Devices may report settings of their own; only numbers and switches can be ours."""
    return {
        name: value
        for name, value in config.items()
        if isinstance(value, int | float) and abs(value) < 1e9
    }


def _take_config(
    state: DeviceState,
    config: Mapping[str, Any] | None,
    version: int | None,
    is_frame: bool = False,
) -> list[Summary]:
    """Evidence belongs to one configuration, so a change closes the window and starts an epoch."""
    profile = state.profile
    version = profile.config_version if version is None else version
    if not config and version == profile.config_version:
        return []
    merged = profile.config
    if config and config != merged:
        merged = dict(list((merged | _numbers_in(config)).items())[:MAX_CONFIG_KEYS])
    changed = {name for name, value in merged.items() if profile.config.get(name) != value}
    is_routine = is_frame and changed.issubset(frames.SET_FOR_EACH_FRAME)
    if (is_routine or not changed) and version == profile.config_version:
        profile.config = merged
        return []
    summaries = [_summarise(state)] if state.evidence != state.summarised else []
    if "tx_power_dbm" in merged and "tx_power_dbm" in profile.config:
        for signal in (state.rssi, state.snr):
            signal.expect_shift(merged["tx_power_dbm"] - profile.config["tx_power_dbm"])
    profile.config, profile.config_version = merged, version
    state.epoch += 1
    state.evidence, state.summarised = Evidence(), Evidence()
    return summaries


def _is_window_full(state: DeviceState, window_s: float) -> bool:
    if len(state.frames) >= frames.MAX_WINDOW_FRAMES:
        return True
    now, then = state.evidence, state.summarised
    seconds = now.seconds - then.seconds
    is_long_enough = seconds >= 0.95 * window_s or not seconds  # reports are never quite on time
    return (
        is_long_enough and max(now.sent - then.sent, now.reports - then.reports) >= WINDOW_PACKETS
    )


def _means(window: Evidence) -> dict[str, float]:
    ratios = {
        "delivery_pct": (
            100 * min(window.delivered, window.packets_with_known_fate),
            window.packets_with_known_fate,
        ),
        "latency_ms": (window.latency_sum_ms, window.latencies),
        "power_mw": (1e3 * window.energy_j, window.metered_s),
        "rssi_dbm": (window.rssi_sum_dbm, window.rssi_samples),
        "snr_db": (window.snr_sum_db, window.snr_samples),
    }
    return {name: part / whole for name, (part, whole) in ratios.items() if whole > 1e-9}


def _summarise(state: DeviceState) -> Summary:
    now = state.evidence
    latest = _means(now - state.summarised)
    if "delivery_pct" in latest:
        state.delivery_pct.learn(latest["delivery_pct"])
    state.power_mw = latest.get("power_mw", state.power_mw)
    latencies_ms, state.latencies_ms = state.latencies_ms, []
    window_frames, state.frames = state.frames, []
    state.summaries += 1
    state.summarised = copy(now)
    return Summary(
        state.fleet,
        state.device,
        state.summaries,
        state.last_seen,
        state.epoch,
        copy(state.profile),
        state.summarised,
        state.rssi.shifts + state.snr.shifts,
        latest,
        latencies_ms,
        window_frames,
    )
