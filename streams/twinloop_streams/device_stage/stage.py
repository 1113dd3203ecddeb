"""The device stage: plain code, with no I/O and no clock. Repeating an input changes nothing."""

from collections.abc import Mapping
from typing import Any

from msgspec import structs

from twinloop_sim.radio.parameters import Config
from twinloop_sim.radio.regions import common_regions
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
from twinloop_streams.device_stage.history import with_window
from twinloop_streams.device_stage.numbering import numbered
from twinloop_streams.device_stage.state import DeviceState, Evidence, Summary
from twinloop_streams.limits import MAX_CONFIG_KEYS
from twinloop_streams.messages.device import Ack, Command, Report, Telemetry, Told

DEFAULT_WINDOW_S = 10.0  # shorter windows show a change sooner, and load the fleet stage more
WINDOW_PACKETS = 20  # a window with fewer says too little about delivery
_ENOUGH_OF_WINDOW = 0.95  # of its length, because reports are never quite on time
_STUCK_AFTER = 8  # frames with a counter that has come before; more than any retransmissions
_LARGEST_SETTING = 1e9  # far beyond any radio parameter


def update_device(
    state: DeviceState, telemetry: Telemetry, window_s: float = DEFAULT_WINDOW_S
) -> list[Summary]:
    """Take one message into a device's state. Returns the summaries that it gives rise to.

    :param window_s: the least time that a summary's window should cover
    """
    if telemetry.awaited:  # it comes from the dispatcher, so it is no sign of life
        _await(state, telemetry.awaited)
        return []
    if telemetry.told:  # nor is this
        return _take_told(state, telemetry.told)
    report = telemetry.report
    if report and telemetry.is_unnumbered:
        report = numbered(state, report, telemetry.received)
        state.totals.duplicates += report is None
    state.last_seen = max(state.last_seen, telemetry.received)
    state.agent = telemetry.agent or state.agent
    # Other firmware may use the agent's port, and its few bytes may read as an acknowledgement.
    may_answer = telemetry.region is None or state.agent is not None
    summaries = _take_ack(state, telemetry.ack) if telemetry.ack and may_answer else []
    if report:
        summaries += _take_report(state, report, telemetry, window_s)
    return summaries


def farewell(state: DeviceState) -> Summary:
    """The summary that tells the fleet stage that a device has been retired."""
    return structs.replace(_summarise(state), is_retired=True)


def _take_report(
    state: DeviceState, report: Report, telemetry: Telemetry, window_s: float
) -> list[Summary]:
    """Count a report, and learn from it if it is the newest of the present boot."""
    is_frame = telemetry.region is not None
    fault = clock_fault(report.time, telemetry.received)
    if boot := sequence.find_boot(state.boots, report, is_frame):
        kind, skipped = boot.take(report.seq, report.time)
    else:
        boot = _begin_boot(state, report, fault)
        kind = sequence.NEWEST
        skipped = 0

    totals = state.totals
    if kind == sequence.DUPLICATE:
        totals.duplicates += 1
        is_stuck = is_frame and totals.duplicates > _STUCK_AFTER * totals.reports + _STUCK_AFTER
        if is_stuck and not state.profile.is_counter_stuck:
            state.profile.is_counter_stuck = True
            return [_summarise(state)]
        return []
    totals.reports += 1
    totals.missed += skipped
    if is_frame:
        totals.sent += 1 + skipped
        totals.delivered += 1
    if kind == sequence.LATE:
        fills_gap = skipped < 0
        if is_frame and fills_gap:
            _take_late_frame(state, report, telemetry)
        return []

    before = boot.last
    fell = before is not None and counters_fell(report, before)
    _add_totals(state, report, before or AT_BOOT)
    boot.last = counters_of(report, before or AT_BOOT)
    if boot is not state.boots[-1] and not sequence.outlives_present(state.boots, boot):
        return []
    for each in state.boots:
        each.reports_alone = 0

    state.last_news = telemetry.received
    state.clock_offset_s = (
        report.time - telemetry.received if fault and report.time is not None else 0.0
    )
    state.flags = [fault] if fault else []
    if fell:
        state.flags.append("counters_fell")
    epoch = state.epoch
    config = frames.usual_settings(state, report) if is_frame else report.config
    summaries = _take_config(state, config, _version_of(state, report), is_frame)
    if is_frame:
        state.profile.has_unknown_rate = "spreading_factor" not in (report.config or {})
        state.profile.is_counter_stuck = 2 * totals.restarts > totals.reports + _STUCK_AFTER
    if is_frame and not state.profile.has_unknown_rate:
        frames.add_frame(state, report, telemetry, skipped)
    _update_profile(state, report, telemetry.region)

    frames_sent = 1 + skipped if is_frame else None
    _add_evidence(state, report, before, fell, frames_sent)
    if report.time is not None and not fault:
        state.evidence.timed_reports += 1
        state.evidence.transit_sum_ms += 1e3 * (telemetry.received - report.time)
    if not state.summaries or epoch != state.epoch or _is_window_full(state, window_s):
        summaries.append(_summarise(state))
    return summaries


def _take_late_frame(state: DeviceState, report: Report, telemetry: Telemetry) -> None:
    """Count as delivered a frame that was taken for lost, if this epoch has counted a loss."""
    evidence = state.evidence
    if evidence.delivered < evidence.packets_with_known_fate:
        evidence.delivered += 1
        frames.add_late_frame(state, report, telemetry)


def _add_evidence(
    state: DeviceState, report: Report, before: Report | None, fell: bool, frames_sent: int | None
) -> None:
    """Add what the newest report shows to the evidence of this epoch.

    :param before: the counters of the previous report of this boot, if there was one
    :param fell: whether any counter is lower than in ``before``
    :param frames_sent: the frames on the air since ``before``, if the report is a frame
    """
    evidence = state.evidence
    is_frame = frames_sent is not None
    # The interval that leads to an epoch's first report mixes two configurations.
    is_mixed = before is not None and not evidence.reports
    if before is None:
        state.metered = None
        if not is_frame and not report.config_version:  # it has run one configuration since boot
            add_interval(evidence, report, AT_BOOT, None)
    elif fell or is_mixed:
        state.metered = None
    else:
        add_interval(evidence, report, before, frames_sent)
        # Energy may come only now and then. It is then compared with the last report that had it.
        if report.energy_j is None:
            if before.energy_j is not None:
                state.metered = before
        elif before.energy_j is None and state.metered and not counters_fell(report, state.metered):
            add_metered(evidence, report, state.metered)
    if is_frame or not is_mixed:
        add_samples(state, report)
    evidence.reports += 1


def _await(state: DeviceState, command: Command) -> None:
    """Remember a command that the device will confirm only by reporting its values."""
    newest = state.awaited.version if state.awaited else state.profile.config_version
    if command.version > newest:
        state.awaited = command


def _version_of(state: DeviceState, report: Report) -> int | None:
    """The version that a report gives, or that of the awaited command if it shows its values."""
    awaited = state.awaited
    if awaited and awaited.config.items() <= (state.profile.config | (report.config or {})).items():
        state.awaited = None
        return awaited.version
    return report.config_version


def _begin_boot(state: DeviceState, report: Report, fault: str | None) -> sequence.Boot:
    """Add the boot that a report begins. Any but the first counts as a restart."""
    if state.boots:
        state.totals.restarts += 1
    trusts_time = not fault and report.time is not None and not state.flags
    return sequence.begin_boot(state.boots, report, trusts_time)


def _add_totals(state: DeviceState, report: Report, before: Report) -> None:
    """Add the packets since ``before`` to the totals over all boots."""
    totals = state.totals
    was_reset = report.sent is not None and report.sent < (before.sent or 0)
    base = AT_BOOT if was_reset else before
    if report.sent is not None:
        totals.sent += report.sent - (base.sent or 0)
    if report.delivered is not None:
        totals.delivered += max(report.delivered - (base.delivered or 0), 0)


def _lacking(report: Report, so_far: list[str] | None) -> list[str]:
    has = {
        "sent": report.sent is not None,
        "delivered": report.delivered is not None,
        "uptime_s": (report.uptime_s, report.time, report.state_s) != (None, None, None),
    }
    return [field for field in (has if so_far is None else so_far) if not has[field]]


def _update_profile(state: DeviceState, report: Report, region: str | None) -> None:
    profile = state.profile
    profile.region = region and common_regions(profile.region, region)
    profile.has_agent = state.agent is not None
    if region is None and profile.lacks != []:
        profile.lacks = _lacking(report, profile.lacks)
    profile.simulated = report.simulated
    if report.address is not None:
        profile.address = report.address
    if report.parent is not None and report.parent != profile.parent:
        profile.former_parent, profile.parent = profile.parent, report.parent
        state.rssi.samples = state.snr.samples = 0  # the levels so far were of another link
    profile.position_m = report.position_m or profile.position_m
    profile.voltage_v = report.voltage_v or profile.voltage_v
    if report.payload_bytes is not None:
        largest_bytes = profile.largest_payload_bytes or 0
        profile.largest_payload_bytes = max(report.payload_bytes, largest_bytes)


def _take_told(state: DeviceState, told: Told) -> list[Summary]:
    """Take on what a server says. The fleet stage hears of it at once, if it knows the device."""
    profile = state.profile
    before = structs.replace(profile)
    state.name = told.name or state.name
    state.downlink_problem = told.problem or state.downlink_problem
    if told.battery_pct is not None:
        state.battery_pct = told.battery_pct
    if told.obstacle is not None:
        profile.obstacle = told.obstacle
    profile.region = told.region or profile.region
    profile.position_m = told.position_m or profile.position_m
    summaries = _take_config(state, told.config, None)
    return [*summaries, _summarise(state)] if state.summaries and profile != before else summaries


def _take_ack(state: DeviceState, ack: Ack) -> list[Summary]:
    """Note an acknowledgement, and take on its configuration if that is new and was applied."""
    if state.ack == ack or (state.ack and ack.version < state.ack.version):
        return []
    state.ack = ack
    if ack.status != "applied" or ack.version <= state.profile.config_version or not state.boots:
        return []
    epoch = state.epoch
    summaries = _take_config(state, ack.config, ack.version)
    if epoch != state.epoch:
        summaries.append(_summarise(state))
    return summaries


def _numbers_in(config: Mapping[str, Any]) -> Config:
    """Keep the numbers and switches. Any other setting is the device's own, and not ours."""
    return {
        name: value
        for name, value in config.items()
        if isinstance(value, int | float) and abs(value) < _LARGEST_SETTING
    }


def _take_config(
    state: DeviceState,
    config: Mapping[str, Any] | None,
    version: int | None,
    is_frame: bool = False,
) -> list[Summary]:
    """Take on reported settings. Returns the summary of the window that a change closes.

    Evidence belongs to one configuration, so a change starts a new epoch.
    """
    profile = state.profile
    version = profile.config_version if version is None else version
    if version == profile.config_version and (not config or config == profile.config):
        return []
    merged = profile.config
    if config and config != merged:
        settings = list((merged | _numbers_in(config)).items())
        merged = dict(settings[:MAX_CONFIG_KEYS])
    changed = {name for name, value in merged.items() if profile.config.get(name) != value}
    is_routine = is_frame and changed.issubset(frames.SET_FOR_EACH_FRAME)
    if (is_routine or not changed) and version == profile.config_version:
        profile.config = merged
        return []
    summaries = [_summarise(state)] if state.evidence != state.summarised else []
    _begin_epoch(state, merged, version)
    return summaries


def _begin_epoch(state: DeviceState, config: Config, version: int) -> None:
    """Start afresh on the evidence, under a new configuration."""
    profile = state.profile
    if "tx_power_dbm" in config and "tx_power_dbm" in profile.config:
        shift_db = config["tx_power_dbm"] - profile.config["tx_power_dbm"]
        state.rssi.expect_shift(shift_db)
        state.snr.expect_shift(shift_db)
    profile.config = config
    profile.config_version = version
    state.epoch += 1
    state.evidence = Evidence()
    state.summarised = Evidence()


def _is_window_full(state: DeviceState, window_s: float) -> bool:
    """Whether the open window has enough time and packets, or as many frames as it may hold."""
    if len(state.frames) >= frames.MAX_WINDOW_FRAMES:
        return True
    now = state.evidence
    then = state.summarised
    seconds = now.seconds - then.seconds  # 0 if the device does not tell the time
    if seconds and seconds < _ENOUGH_OF_WINDOW * window_s:
        return False
    return max(now.sent - then.sent, now.reports - then.reports) >= WINDOW_PACKETS


def _means(now: Evidence, then: Evidence) -> dict[str, float]:
    """The mean of each measure that there is evidence of between two moments."""
    means = {}
    if packets := now.packets_with_known_fate - then.packets_with_known_fate:
        means["delivery_pct"] = 100 * min(now.delivered - then.delivered, packets) / packets
    if samples := now.latencies - then.latencies:
        means["latency_ms"] = (now.latency_sum_ms - then.latency_sum_ms) / samples
    if (seconds := now.metered_s - then.metered_s) > 1e-9:
        means["power_mw"] = 1e3 * (now.energy_j - then.energy_j) / seconds
    if samples := now.rssi_samples - then.rssi_samples:
        means["rssi_dbm"] = (now.rssi_sum_dbm - then.rssi_sum_dbm) / samples
    if samples := now.snr_samples - then.snr_samples:
        means["snr_db"] = (now.snr_sum_db - then.snr_sum_db) / samples
    return means


def _summarise(state: DeviceState) -> Summary:
    """Close the open window, and return its summary."""
    now = state.evidence
    latest = _means(now, state.summarised)
    if "delivery_pct" in latest:
        state.delivery_pct.learn(latest["delivery_pct"])
    if latest:
        state.history = with_window(state.history, state.last_seen, latest)
    state.power_mw = latest.get("power_mw", state.power_mw)
    state.summaries += 1
    state.summarised = structs.replace(now)
    summary = Summary(
        fleet=state.fleet,
        device=state.device,
        number=state.summaries,
        received=state.last_seen,
        epoch=state.epoch,
        profile=structs.replace(state.profile),
        evidence=state.summarised,
        shifts=state.rssi.shifts + state.snr.shifts,
        latest=latest,
        latencies_ms=state.latencies_ms,
        frames=state.frames,
    )
    state.latencies_ms = []
    state.frames = []
    return summary
