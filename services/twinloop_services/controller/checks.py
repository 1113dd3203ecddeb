"""Comparing what the fleet did with what the twin said."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from twinloop_services.controller.candidates import settings_with
from twinloop_services.controller.records import Expectation
from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis, format_number, unwarp, warp
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.learners.offsets import TRACKED
from twinloop_streams.twin.calibration import Window, observed_kpis, sampling_noise
from twinloop_streams.twin.sampler import Sampler, runs_for
from twinloop_streams.twin.twin import Twin

# Packets simulated for each wave's prediction. More would be more exact, but delay the rollout.
_PACKETS = 64_000
# The standard deviations of sampling noise that are allowed for. Fewer would catch smaller harm,
# but roll back more good changes.
SIGMAS = 2.5
# What the twin may be wrong by, on top of sampling noise, before a change counts as harmful or the
# twin as untrustworthy: in points for delivery, else as a share. Both trade misses against false
# alarms.
_HARM_TOLERANCE = {"delivery_pct": 3.0, "latency_ms": 0.5, "power_mw": 0.15}
_FIDELITY_TOLERANCE = {"delivery_pct": 5.0, "power_mw": 0.15}
# Keeps a value that is exactly at its limit from being put beyond it by rounding.
_ROUNDING = 1e-9


def _limit(kpi: str, expected: float, noise: float, tolerance: float, sign: float) -> float:
    """How far up (sign 1) or down (sign -1) an observation may go."""
    unit = 1.0 if kpi == "delivery_pct" else expected
    tolerated = expected + sign * tolerance * unit
    return unwarp(kpi, warp(kpi, tolerated) + sign * SIGMAS * noise)


def _is_harm(kpi: str, value: float, expected: float, noise: float) -> bool:
    sign = -1.0 if kpi in HIGHER_IS_BETTER else 1.0
    limit = _limit(kpi, expected, noise, _HARM_TOLERANCE[kpi], sign)
    return sign * (value - limit) > _ROUNDING


def _groups(twin: Twin, changed: Collection[str]) -> dict[str, Floats]:
    """For each group of devices, a weight of 1 for those in it and 0 for the rest."""
    is_changed = np.array([member.name in changed for member in twin.members], dtype=float)
    is_believed = np.array([not member.nonsense for member in twin.members])
    return {"changed": is_changed * is_believed, "other": (1 - is_changed) * is_believed}


def expect(twin: Twin, waves: Sequence[Mapping[str, Config]]) -> list[dict[str, Expectation]]:
    """Predict how the "changed" and the "other" devices will do in each wave.

    The channel is shared, so each wave is simulated as the mixture of settings that it is.

    :param waves: for each wave, the new values of every device that has changed by its end
    """
    sampler = Sampler.of_size(twin.network, 0, _PACKETS, runs_for(twin.network))
    rates_today = sampler.rates(twin.settings).as_reported()
    situation_today = twin.situation(twin.network, twin.settings)

    expectations = []
    for targets in waves:
        settings = settings_with(twin, targets)
        rates = sampler.rates(settings).as_reported()
        by_group = {}
        for group, weights in _groups(twin, targets).items():
            if weights.any():
                own = {name: np.asarray(values)[weights > 0] for name, values in settings.items()}
                situation = twin.situation(twin.network, own)
                predicted = twin.correct(rates.kpis_of(weights), situation).kpis
                before = twin.correct(rates_today.kpis_of(weights), situation_today).kpis
                by_group[group] = Expectation(predicted, before)
        expectations.append(by_group)
    return expectations


def find_harm(
    evidence: Evidence,
    expectation: Expectation,
    dispersion: Mapping[str, float],
    kpis: Sequence[str] = TRACKED,
) -> str | None:
    """Describe the first KPI that is clearly worse than predicted, and also than before.

    :param dispersion: for each KPI, its variance as a multiple of that of sampling alone
    """
    observed = observed_kpis(evidence)
    for kpi in kpis:
        seen = observed[kpi]
        predicted = expectation.predicted[kpi]
        before = expectation.before[kpi]
        if seen is None or predicted is None or before is None:
            continue
        worse = min(predicted, before) if kpi in HIGHER_IS_BETTER else max(predicted, before)
        noise = sampling_noise(kpi, evidence) * dispersion.get(kpi, 1.0) ** 0.5
        if _is_harm(kpi, seen, worse, noise):
            return (
                f"{kpi} was {format_number(seen)}, against {format_number(predicted)} predicted "
                f"and {format_number(before)} before"
            )
    return None


def find_worsening(shown: Kpis, now: Kpis) -> str | None:
    """Describe how a forecast has become clearly worse than the one that an operator was shown.

    >>> find_worsening({"delivery_pct": 95.0}, {"delivery_pct": 94.0}) is None
    True
    """
    for kpi in _HARM_TOLERANCE:
        old = shown.get(kpi)
        new = now.get(kpi)
        if old is not None and new is not None and _is_harm(kpi, new, old, noise=0.0):
            return f"{kpi} is now predicted at {format_number(new)}, not {format_number(old)}"
    return None


def find_poor_fidelity(windows: Sequence[Window]) -> str | None:
    """Describe a KPI on which the twin was well off in most of these windows."""
    for kpi, tolerance in _FIDELITY_TOLERANCE.items():
        misses = [miss for window in windows if (miss := _find_miss(window, kpi, tolerance))]
        if 2 * len(misses) > len(windows):
            return f"the twin's fidelity is poor: for {kpi} it {misses[-1]}"
    return None


def _find_miss(window: Window, kpi: str, tolerance: float) -> str | None:
    seen = window.observed.get(kpi)
    predicted = window.predicted.get(kpi)
    if seen is None or predicted is None:
        return None
    noise = sampling_noise(kpi, window.evidence)
    low = _limit(kpi, predicted, noise, tolerance, sign=-1)
    high = _limit(kpi, predicted, noise, tolerance, sign=1)
    if low - _ROUNDING <= seen <= high + _ROUNDING:
        return None
    return f"predicted {format_number(predicted)}, saw {format_number(seen)}"
