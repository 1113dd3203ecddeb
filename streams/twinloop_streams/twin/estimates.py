"""From simulated runs to an answer, with intervals that hold what the twin does not know."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from twinloop_sim.engine.estimate import Z_SCORE, Estimate, bounded_interval, summarise
from twinloop_sim.engine.network import Network, Settings
from twinloop_sim.engine.outcome import Outcome
from twinloop_sim.kpis import Intervals, Kpis, warp
from twinloop_streams.learners.offsets import TRACKED
from twinloop_streams.twin.twin import Twin

# Without a meter, the power is the data sheet's. Real boards draw from 0.6 to 1.6 times as much.
_UNMETERED_DEVIATION = 0.3  # of its logarithm
_DELIVERY_VARIANCE = 0.5  # of one simulated packet, warped
_UNRUN_RIVALS_DEVIATION = 0.03  # warped; it stands in where only the best explanation was run
_FOLLOW_POWER = ("battery_days", "first_battery_days", "bytes_per_joule")
_IN_WORDS = {
    "delivery_pct": "delivery",
    "tries": "transmissions",
    "late": "latencies",
    "wait": "latencies",
    "swing": "daily swing",
}


def estimate_from(twin: Twin, outcomes: Sequence[Outcome]) -> Estimate:
    """Summarise runs of one network and its settings, and add the twin's learned offsets."""
    samples = [outcome.kpis() for outcome in outcomes]
    first = outcomes[0]
    return corrected(twin, samples, first.network, first.settings, _current_noise(twin, first))


def _current_noise(twin: Twin, outcome: Outcome) -> float:
    """The deviation of the power's logarithm that comes from not knowing the currents."""
    hardware = twin.scenario.hardware
    estimate = twin.calibration.currents.predict(hardware)
    exposure_s = hardware.exposure_s(outcome.state_s, outcome.tx_power_dbm).sum(axis=0)
    variance = max(float(exposure_s @ estimate.covariance @ exposure_s), 0.0)
    return variance**0.5 / max(float(exposure_s @ estimate.mean_ma), 1e-12)


def is_metered(twin: Twin) -> bool:
    """Whether any device's energy has been measured."""
    return twin.calibration.currents.windows > 0


def _noise_of_runs(raw: Estimate) -> dict[str, float]:
    """Runs of one site differ only by chance, so only the error of their mean counts."""
    return {
        kpi: (warp(kpi, interval[1]) - warp(kpi, raw.kpis[kpi] or 0.0)) / Z_SCORE
        for kpi in TRACKED
        if (interval := raw.intervals[kpi])
    }


def _values(samples: list[Kpis], kpi: str) -> list[float]:
    return [value for sample in samples if (value := sample[kpi]) is not None]


def _disagreement(samples: list[Kpis], packets: float) -> dict[str, float]:
    """Each run is of another explanation, and any one of them may be the true one."""
    if len(samples) == 1:
        return {"delivery_pct": _UNRUN_RIVALS_DEVIATION}
    noise = {}
    for kpi in TRACKED:
        warped = [warp(kpi, value) for value in _values(samples, kpi)]
        variance = float(np.var(warped, ddof=1)) if len(warped) > 1 else 0.0
        if kpi == "delivery_pct":  # a run's own luck averages out
            variance = max(variance - _DELIVERY_VARIANCE / packets, variance / len(samples))
        noise[kpi] = variance**0.5
    return noise


def _intervals_of_rivals(samples: list[Kpis], raw: Estimate) -> Intervals:
    intervals: Intervals = {}
    for kpi, mean in raw.kpis.items():
        values = _values(samples, kpi)
        intervals[kpi] = None
        if mean is not None and len(values) > 1:
            margin = Z_SCORE * float(np.std(values, ddof=1))
            intervals[kpi] = bounded_interval(kpi, mean - margin, mean + margin)
    return intervals


def corrected(
    twin: Twin, samples: list[Kpis], network: Network, settings: Settings, current_noise: float = 0
) -> Estimate:
    """Correct simulated KPIs, one set for each run, and give them their intervals.

    :param current_noise: as ``_current_noise`` gives it
    """
    raw = summarise(samples)
    has_rivals = bool(twin.network.rivals)
    noise = _disagreement(samples, network.frames) if has_rivals else _noise_of_runs(raw)
    if not is_metered(twin):
        current_noise = _UNMETERED_DEVIATION
    noise["power_mw"] = math.hypot(noise.get("power_mw", 0.0), current_noise)

    situation = twin.situation(network, settings)
    tracked = twin.correct(raw.kpis, situation, noise, is_of_fleet=True)
    kpis = twin.reshape_latency(tracked.kpis, situation)
    intervals = {}
    for kpi, interval in (
        _intervals_of_rivals(samples, raw) if has_rivals else raw.intervals
    ).items():
        scale = (kpis[kpi] or 0.0) / (raw.kpis[kpi] or 1.0)
        intervals[kpi] = interval and (interval[0] * scale, interval[1] * scale)
    intervals |= tracked.intervals

    if (power := intervals["power_mw"]) and (power_mw := kpis["power_mw"]):
        for kpi in _FOLLOW_POWER:
            if value := kpis[kpi]:
                low, high = intervals[kpi] or (value, value)
                low = min(low, value * power_mw / power[1])
                intervals[kpi] = low, max(high, value * power_mw / power[0])
    return Estimate(kpis, intervals)


def cautions(twin: Twin) -> Iterator[str]:
    """What every answer of this twin must be read with."""
    if unexplained := twin.calibration.site.unexplained:
        measures = " and ".join(dict.fromkeys(_IN_WORDS[name] for name in unexplained))
        yield (
            f"nothing that the twin can simulate explains the {measures} that it has seen, so the "
            "truth may lie outside the intervals"
        )
    if not is_metered(twin):
        yield "no meter has measured the power, which is the data sheet's"
