"""``twinloop calibrate delay``."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.backhaul.detailed import detailed_delays_ms, read_routed
from twinloop_sim.backhaul.models import KINDS, DelayModel, fit_delay
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.errors import InputError
from twinloop_sim.files.tables import read_table

_COLUMNS = (
    ("send_time", "time_s", "time"),
    ("payload_bytes", "size_bytes", "size"),
    ("latency_ms", "delay_ms"),
)
_BLOCK = 50  # messages; blocks take turns at being fitted to and held out
_LEAST_MESSAGES = 8
_FENCE = 1.5  # interquartile ranges


@dataclass(frozen=True, kw_only=True)
class DelayCalibration:
    messages: int
    outliers: int
    models: dict[str, DelayModel]
    held_out_error_ms: dict[str, float]  # mean absolute
    mean_error_pct: dict[str, float]  # of the mean delay, on the same messages
    speed_up: float | None = None  # of the two-step method, over the detailed model
    comparison: Comparison


def _score(
    arrival_s: Floats,
    sizes: Floats,
    delay_ms: Floats,
    models: dict[str, DelayModel],
    held: Bools,
    outliers: int,
) -> DelayCalibration:
    predicted = {kind: model.delays_ms(arrival_s, sizes)[held] for kind, model in models.items()}
    measured = delay_ms[held]
    return DelayCalibration(
        messages=len(sizes),
        outliers=outliers,
        models=models,
        held_out_error_ms={
            kind: float(np.abs(ms - measured).mean()) for kind, ms in predicted.items()
        },
        mean_error_pct={
            kind: float(100 * abs(ms.mean() / (measured.mean() or 1e-12) - 1))
            for kind, ms in predicted.items()
        },
        comparison=Comparison(
            "Delay (ms)", measured, predicted, ("Message", np.flatnonzero(held) * 1.0)
        ),
    )


def calibrate_delay(file: Path | str, *, filter_outliers: bool = True) -> DelayCalibration:
    """Fit each model to a table of send times, sizes and delays."""
    table = read_table(Path(file))
    names = [next((name for name in options if name in table.names), "") for options in _COLUMNS]
    if not all(names):
        raise InputError(
            f"{file}: needs send_time, payload_bytes and latency_ms; "
            f"it has {', '.join(table.names)}"
        )
    columns = np.array(
        [table.times(names[0]), table.numbers(names[1], required=True), table.numbers(names[2])]
    )
    arrival_s, sizes, delay_ms = columns[:, np.argsort(columns[0], kind="stable")]
    kept = known = delay_ms >= 0
    if known.sum() < _LEAST_MESSAGES or sizes.min() <= 0:
        raise InputError(f"{file}: needs at least {_LEAST_MESSAGES} delays, and sizes above zero")
    if filter_outliers:
        low, high = np.percentile(delay_ms[known], [25, 75])
        kept = known & (np.abs(delay_ms - (low + high) / 2) <= (0.5 + _FENCE) * (high - low))
    held = (np.cumsum(kept) - 1) // min(_BLOCK, max(int(kept.sum()) // 4, 1)) % 2 == 1
    arrival_s = arrival_s - arrival_s[0]
    models = {
        str(kind): fit_delay(kind, arrival_s, sizes, delay_ms, kept & ~held) for kind in KINDS
    }
    return _score(arrival_s, sizes, delay_ms, models, kept & held, int(known.sum() - kept.sum()))


def two_step(topology: Path, traffic: Path, sample: float) -> DelayCalibration:
    """Fit latency-rate to the detailed model on the start of a trace, and run the rest on it.

    The detailed model runs on all of it too, but only to give the error and the speed-up.
    """
    routed = read_routed(topology, traffic)
    count = int(sample * len(routed.arrivals))
    if not _LEAST_MESSAGES <= count < len(routed.arrivals):
        raise InputError(
            f"the sample must hold at least {_LEAST_MESSAGES} arrivals, and not all of them"
        )
    arrival_s, sizes = np.array([(arrival.time, arrival.size) for arrival in routed.arrivals]).T
    started = time.perf_counter()
    sampled_ms = detailed_delays_ms(replace(routed, arrivals=routed.arrivals[:count]))
    model = fit_delay(
        "latency-rate", arrival_s[:count], sizes[:count], sampled_ms, np.ones(count, dtype=bool)
    )
    model.delays_ms(arrival_s, sizes)
    fitted = time.perf_counter()
    delay_ms = detailed_delays_ms(routed)
    speed_up = (time.perf_counter() - fitted) / (fitted - started)
    return replace(
        _score(arrival_s, sizes, delay_ms, {model.kind: model}, np.arange(len(sizes)) >= count, 0),
        speed_up=speed_up,
    )
