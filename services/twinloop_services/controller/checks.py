"""Comparing what the fleet did with what the twin said."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from twinloop_services.controller.candidates import settings_with
from twinloop_services.controller.records import Expectation
from twinloop_sim.arrays import Floats
from twinloop_sim.kpis import HIGHER_IS_BETTER, Kpis, format_number
from twinloop_sim.radio.parameters import Config
from twinloop_streams.device_stage.state import Evidence
from twinloop_streams.learners.offsets import TRACKED, unwarp, warp
from twinloop_streams.twin.calibration import Window, observed_kpis, sampling_noise
from twinloop_streams.twin.sampler import Sampler
from twinloop_streams.twin.twin import Twin

_PACKETS = 64_000
SIGMAS = 2.5
# What the twin may be wrong by, on top of sampling noise: in points for delivery, else a share.
_HARM = {"delivery_pct": 3.0, "latency_ms": 0.5, "power_mw": 0.15}
_POOR_FIDELITY = {"delivery_pct": 5.0, "power_mw": 0.15}


def _limit(kpi: str, expected: float, noise: float, tolerance: float, sign: float) -> float:
    """How far up (sign 1) or down (sign -1) an observation may go."""
    value = expected + sign * tolerance * (1.0 if kpi == "delivery_pct" else expected)
    return unwarp(kpi, warp(kpi, value) + sign * SIGMAS * noise)


def _is_harm(kpi: str, value: float, expected: float, noise: float) -> bool:
    sign = -1.0 if kpi in HIGHER_IS_BETTER else 1.0
    return sign * (value - _limit(kpi, expected, noise, _HARM[kpi], sign)) > 1e-9


def expect(twin: Twin, waves: Sequence[Mapping[str, Config]]) -> list[dict[str, Expectation]]:
    """The channel is shared, so each wave is simulated as the mixture that it is."""
    sampler = Sampler.of_size(twin.network, 0, _PACKETS)
    today, situation_today = (
        sampler.rates(twin.settings),
        twin.situation(twin.network, twin.settings),
    )

    def groups(changed: Collection[str]) -> dict[str, Floats]:
        chosen = np.array([member.name in changed for member in twin.members], dtype=float)
        return {"changed": chosen, "other": 1 - chosen}

    expectations = []
    for targets in waves:
        settings = settings_with(twin, targets)
        rates, situation = sampler.rates(settings), twin.situation(twin.network, settings)
        expectations.append(
            {
                name: Expectation(
                    twin.correct(rates.kpis_of(chosen), situation).kpis,
                    twin.correct(today.kpis_of(chosen), situation_today).kpis,
                )
                for name, chosen in groups(targets).items()
                if chosen.any()
            }
        )
    return expectations


def find_harm(
    evidence: Evidence, expectation: Expectation, dispersion: Mapping[str, float]
) -> str | None:
    """Harm is doing worse than predicted, and also worse than before the change."""
    observed = observed_kpis(evidence)
    for kpi in TRACKED:
        seen, predicted, before = observed[kpi], expectation.predicted[kpi], expectation.before[kpi]
        if seen is None or predicted is None or before is None:
            continue
        worse = (min if kpi in HIGHER_IS_BETTER else max)(predicted, before)
        noise = sampling_noise(kpi, evidence) * dispersion.get(kpi, 1.0) ** 0.5
        if _is_harm(kpi, seen, worse, noise):
            return (
                f"{kpi} was {format_number(seen)}, against {format_number(predicted)} predicted "
                f"and {format_number(before)} before"
            )
    return None


def find_worsening(shown: Kpis, now: Kpis) -> str | None:
    """How a forecast has come to be worse than the one that an operator was shown."""
    for kpi in _HARM:
        then, value = shown.get(kpi), now.get(kpi)
        if then is not None and value is not None and _is_harm(kpi, value, then, noise=0.0):
            return f"{kpi} is now predicted at {format_number(value)}, not {format_number(then)}"
    return None


def find_poor_fidelity(windows: Sequence[Window]) -> str | None:
    """The twin is not to be trusted if it was well off in most of these windows."""
    for kpi, tolerance in _POOR_FIDELITY.items():
        misses = []
        for window in windows:
            seen, predicted = window.observed.get(kpi), window.predicted.get(kpi)
            if seen is not None and predicted is not None:
                noise = sampling_noise(kpi, window.evidence)
                low, high = (_limit(kpi, predicted, noise, tolerance, s) for s in (-1, 1))
                if not low - 1e-9 <= seen <= high + 1e-9:
                    misses.append(
                        f"predicted {format_number(predicted)}, saw {format_number(seen)}"
                    )
        if 2 * len(misses) > len(windows):
            return f"the twin's fidelity is poor: for {kpi} it {misses[-1]}"
    return None
