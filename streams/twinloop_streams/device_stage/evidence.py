"""Turning the counters of two consecutive reports into evidence."""

from twinloop_streams.device_stage.state import DeviceState, Evidence
from twinloop_streams.messages.device import Report, StateSeconds

# A smaller limit would flag reports that were only delayed, and a larger one miss wrong clocks.
MAX_SKEW_S = 120.0
SNR_SATURATES_DB = 7.0  # a LoRa receiver's SNR stops rising at about 10 dB
_KEPT_LATENCIES = 16  # in a window; more would give better percentiles and larger summaries
_YEAR_2001 = 1e9  # in Unix time; an earlier time comes from a clock that was never set
_YEAR_5138 = 1e11  # a later time is taken to be in milliseconds
_LONGEST_INTERVAL_S = 30 * 86_400  # a longer time between reports is taken for a step of the clock

# The counters of a device that has just started.
AT_BOOT = Report(
    "", 0, uptime_s=0.0, sent=0, delivered=0, transmissions=0, energy_j=0.0, state_s=StateSeconds()
)


def clock_fault(time: float | None, received: float) -> str | None:
    """Name what is wrong with a device's clock, or return None if nothing is.

    >>> clock_fault(time=42.0, received=1.8e9)
    'clock_unset'
    >>> clock_fault(time=1.8e12, received=1.8e9)
    'clock_not_in_seconds'

    :param time: the report's own time
    :param received: when it arrived, by our clock
    """
    if time is None or abs(time - received) <= MAX_SKEW_S:
        return None
    if time < _YEAR_2001:
        return "clock_unset"
    return "clock_not_in_seconds" if time > _YEAR_5138 else "clock_skew"


def counters_of(report: Report, before: Report) -> Report:
    """Reduce a report to the counters that the next one is compared with.

    A packet total that the report omits is carried over from ``before``.
    """
    return Report(
        "",
        report.seq,
        report.time,
        report.uptime_s,
        before.sent if report.sent is None else report.sent,
        before.delivered if report.delivered is None else report.delivered,
        report.transmissions,
        report.energy_j,
        report.state_s,
        hop_sent=report.hop_sent,
        hop_acked=report.hop_acked,
    )


def counters_fell(report: Report, before: Report) -> bool:
    """Whether any counter is lower than before, which makes their differences meaningless."""
    return (
        (report.sent is not None and report.sent < (before.sent or 0))
        or (report.delivered is not None and report.delivered < (before.delivered or 0))
        or (report.transmissions is not None and report.transmissions < (before.transmissions or 0))
        or (report.energy_j is not None and report.energy_j < (before.energy_j or 0))
        or (report.uptime_s is not None and report.uptime_s < (before.uptime_s or 0))
    )


def _seconds(report: Report, before: Report, in_states_s: float) -> float:
    """The time between two reports, or 0 if it is unknown.

    It goes by the device's own clocks, because a backlog bunches the times of arrival.
    """
    if report.uptime_s is not None and before.uptime_s is not None:
        return report.uptime_s - before.uptime_s
    if in_states_s:
        return in_states_s
    if report.time is None or before.time is None:
        return 0.0
    ticks_per_s = 1e3 if before.time > _YEAR_5138 else 1.0
    seconds = (report.time - before.time) / ticks_per_s
    return seconds if 0 < seconds < _LONGEST_INTERVAL_S else 0.0


def add_metered(evidence: Evidence, report: Report, before: Report) -> float:
    """Add the state times and the energy between two reports, and return the seconds between."""
    in_states_s = 0.0
    now = report.state_s
    then = before.state_s
    if now and then:
        spent = now.tx - then.tx, now.rx - then.rx, now.idle - then.idle, now.sleep - then.sleep
        if min(spent) >= 0:
            in_states_s = sum(spent)
            evidence.tx_s += spent[0]
            evidence.rx_s += spent[1]
            evidence.idle_s += spent[2]
            evidence.sleep_s += spent[3]
    seconds = _seconds(report, before, in_states_s)
    if seconds and report.energy_j is not None and before.energy_j is not None:
        evidence.metered_s += seconds
        evidence.energy_j += report.energy_j - before.energy_j
    return seconds


def _add_hop_counters(evidence: Evidence, report: Report, before: Report) -> None:
    """A stack's own counters may wrap or be reset by themselves. That interval is left out."""
    if None in (report.hop_acked, before.hop_sent, before.hop_acked):
        return
    sent = (report.hop_sent or 0) - (before.hop_sent or 0)
    acked = (report.hop_acked or 0) - (before.hop_acked or 0)
    if min(sent, acked) >= 0:
        evidence.hop_sent += sent
        evidence.hop_acked += min(acked, sent)


def add_interval(evidence: Evidence, report: Report, before: Report, frames: int | None) -> None:
    """Add the time, energy and packets between two reports to the evidence.

    :param frames: how many frames went on the air since ``before``, if the report is a frame
    """
    seconds = add_metered(evidence, report, before)
    evidence.seconds += seconds
    if report.hop_sent is not None:
        _add_hop_counters(evidence, report, before)
    if frames is not None:
        sent = frames
        evidence.packets_with_known_fate += frames
        evidence.delivered += 1
    elif report.sent is not None and before.sent is not None:
        sent = report.sent - before.sent
    else:
        return
    evidence.sent += sent
    if seconds:
        evidence.timed_packets += sent
        evidence.timed_s += seconds
    if report.delivered is not None and before.delivered is not None:
        evidence.packets_with_known_fate += sent
        evidence.delivered += report.delivered - before.delivered
    if report.transmissions is not None and before.transmissions is not None:
        evidence.packets_with_known_tries += sent
        evidence.transmissions += report.transmissions - before.transmissions
    if report.payload_bytes is not None:
        evidence.packets_with_known_size += sent
        evidence.payload_sum_bytes += sent * report.payload_bytes


def add_samples(state: DeviceState, report: Report) -> None:
    """Add a report's signal levels and latencies to the device's evidence."""
    evidence = state.evidence
    # Fading is measured on the SNR, unless that has saturated and there is an RSSI to use.
    has_rssi = report.rssi_dbm is not None
    by_snr = report.snr_db is not None and (report.snr_db < SNR_SATURATES_DB or not has_rssi)
    signal = state.snr if by_snr else state.rssi
    earlier_db = signal.last_db if signal.samples else None
    if report.rssi_dbm is not None:
        evidence.rssi_samples += 1
        evidence.rssi_sum_dbm += state.rssi.learn(report.rssi_dbm)
    if report.snr_db is not None:
        evidence.snr_samples += 1
        evidence.snr_sum_db += state.snr.learn(report.snr_db)
    if earlier_db is not None and (by_snr or has_rssi):
        evidence.level_pairs += 1
        evidence.spread_sum_db2 += (signal.last_db - earlier_db) ** 2 / 2

    if report.latency_ms is not None:
        samples = report.latency_ms if isinstance(report.latency_ms, list) else [report.latency_ms]
        if samples and min(samples) < 0:
            state.flags.append("negative_latency")
            samples = [sample for sample in samples if sample >= 0]
        state.latencies_ms += samples[: _KEPT_LATENCIES - len(state.latencies_ms)]
        evidence.latencies += len(samples)
        evidence.latency_sum_ms += sum(samples)
