"""``twinloop calibrate delay``: delay models, fitted to some messages and scored on others."""

import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.backhaul.detailed import detailed_delays_ms, read_routed
from twinloop_sim.backhaul.models import KINDS, DelayModel, fit_delay
from twinloop_sim.calibrate.comparison import Comparison, Figures
from twinloop_sim.errors import InputError
from twinloop_sim.files.tables import read_table

# The headings that each column may have, in order of preference.
_TIME_COLUMNS = ("send_time", "time_s", "time")
_SIZE_COLUMNS = ("payload_bytes", "size_bytes", "size")
_DELAY_COLUMNS = ("latency_ms", "delay_ms")
# Blocks of messages take turns at being fitted to and held out. Longer blocks share less of their
# queueing with their neighbours; shorter ones spread both halves more evenly over the trace.
_BLOCK_MESSAGES = 50
# A short trace gets shorter blocks, so that each half has two.
_LEAST_BLOCKS = 4
# Enough for two messages in each of those blocks.
_LEAST_MESSAGES = 8
# Tukey's fence: an outlier lies this many interquartile ranges beyond the nearer quartile.
_FENCE = 1.5


@dataclass(frozen=True, kw_only=True)
class DelayCalibration(Figures):
    """What :func:`calibrate_delay` found. Each dictionary is keyed by the kind of model.

    :param messages: How many messages the trace has.
    :param outliers: How many of their delays were left out as outliers.
    :param models: The fitted models, whose fields suit a scenario's ``[backhaul]``.
    :param held_out_error_ms: The mean absolute error on the messages held out.
    :param mean_error_pct: The error in the mean delay of those messages.
    :param speed_up: How many times faster than the detailed model the two-step method was, if
        that method was used.
    :param comparison: The measured and predicted delays of the messages held out, for a plot.
    """

    messages: int
    outliers: int
    models: dict[str, DelayModel]
    held_out_error_ms: dict[str, float]
    mean_error_pct: dict[str, float]
    speed_up: float | None = None
    comparison: Comparison


@dataclass(frozen=True)
class _Messages:
    """Messages in order of time. A delay that is NaN or negative is not known."""

    arrival_s: Floats
    size_bytes: Floats
    delay_ms: Floats


def _read_messages(file: Path | str) -> _Messages:
    """Read a table of messages, with times counted from the first of them."""
    table = read_table(Path(file))
    time_name = table.first_of(_TIME_COLUMNS)
    size_name = table.first_of(_SIZE_COLUMNS)
    delay_name = table.first_of(_DELAY_COLUMNS)
    if not (time_name and size_name and delay_name):
        raise InputError(
            f"{file}: needs send_time, payload_bytes and latency_ms; "
            f"it has {', '.join(table.names)}"
        )
    arrival_s = table.times(time_name)
    size_bytes = table.numbers(size_name, required=True)
    delay_ms = table.numbers(delay_name)
    if (delay_ms >= 0).sum() < _LEAST_MESSAGES or size_bytes.min() <= 0:
        raise InputError(f"{file}: needs at least {_LEAST_MESSAGES} delays, and sizes above zero")
    order = np.argsort(arrival_s, kind="stable")
    return _Messages(arrival_s[order] - arrival_s[order[0]], size_bytes[order], delay_ms[order])


def _within_fences(delay_ms: Floats, known: Bools) -> Bools:
    """Which of the known delays are not outliers."""
    low, high = np.percentile(delay_ms[known], [25, 75])
    middle = (low + high) / 2
    return known & (np.abs(delay_ms - middle) <= (0.5 + _FENCE) * (high - low))


def _every_second_block(kept: Bools) -> Bools:
    """Mark the second, fourth and later even blocks, counting only the kept messages."""
    block_length = min(_BLOCK_MESSAGES, max(int(kept.sum()) // _LEAST_BLOCKS, 1))
    block = (np.cumsum(kept) - 1) // block_length
    return block % 2 == 1


def _score(
    messages: _Messages, models: dict[str, DelayModel], held_out: Bools, outliers: int
) -> DelayCalibration:
    """Run each model on all the messages, and compare it with those held out."""
    measured_ms = messages.delay_ms[held_out]
    predicted = {}
    errors_ms = {}
    mean_errors_pct = {}
    for kind, model in models.items():
        predicted_ms = model.delays_ms(messages.arrival_s, messages.size_bytes)[held_out]
        predicted[kind] = predicted_ms
        errors_ms[kind] = float(np.abs(predicted_ms - measured_ms).mean())
        ratio = predicted_ms.mean() / (measured_ms.mean() or 1e-12)
        mean_errors_pct[kind] = float(100 * abs(ratio - 1))
    message_numbers = np.flatnonzero(held_out).astype(float)
    return DelayCalibration(
        messages=len(messages.size_bytes),
        outliers=outliers,
        models=models,
        held_out_error_ms=errors_ms,
        mean_error_pct=mean_errors_pct,
        comparison=Comparison("Delay (ms)", measured_ms, predicted, ("Message", message_numbers)),
    )


def calibrate_delay(file: Path | str, *, filter_outliers: bool = True) -> DelayCalibration:
    """Fit three models of backhaul delay to measured messages, and score each.

    The models are ``constant-delay``, ``constant-bandwidth`` and ``latency-rate``, which is a
    queue followed by a fixed delay. Blocks of messages take turns at being fitted to and held out.

    :param file: A table with a row for each message: ``send_time`` in seconds or as a date and
        time, ``payload_bytes`` and ``latency_ms``. At least eight must have a delay. A message
        whose delay is missing or negative is not scored, but still takes its turn in the queue.
    :param filter_outliers: Whether to leave out delays that lie more than 1.5 interquartile ranges
        beyond the quartiles.
    :returns: The fitted models, and their errors on the messages held out.
    :raises InputError: If the file cannot be read, lacks a column, or has too few delays.

    Here each message takes 5 ms, and 1 ms more for every 125 bytes, which is 1 Mbit/s:

    >>> import tempfile
    >>> sizes = [125, 500, 1000] * 8
    >>> rows = [f"{second},{size},{5 + size / 125}" for second, size in enumerate(sizes)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "delays.csv")
    ...     _ = file.write_text("\\n".join(["send_time,payload_bytes,latency_ms", *rows]))
    ...     result = calibrate_delay(file)
    >>> min(result.held_out_error_ms, key=result.held_out_error_ms.get)
    'latency-rate'
    >>> model = result.models["latency-rate"]
    >>> round(model.delay_ms, 1), round(model.rate_bps / 1e6, 1)
    (5.0, 1.0)
    """
    messages = _read_messages(file)
    known = messages.delay_ms >= 0
    kept = _within_fences(messages.delay_ms, known) if filter_outliers else known
    held_out = _every_second_block(kept)
    training = kept & ~held_out
    models: dict[str, DelayModel] = {
        kind: fit_delay(kind, messages.arrival_s, messages.size_bytes, messages.delay_ms, training)
        for kind in KINDS
    }
    return _score(messages, models, kept & held_out, outliers=int(known.sum() - kept.sum()))


def two_step(topology: Path, traffic: Path, sample: float) -> DelayCalibration:
    """Fit latency-rate to the detailed model on the start of a trace, and run the rest on it.

    The detailed model runs on all of it too, but only to give the error and the speed-up.

    :param sample: The share of the arrivals to fit to, between 0 and 1.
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
    every = np.ones(count, dtype=bool)
    model = fit_delay("latency-rate", arrival_s[:count], sizes[:count], sampled_ms, every)
    model.delays_ms(arrival_s, sizes)  # the second step, run here only to be timed
    two_step_s = time.perf_counter() - started

    started = time.perf_counter()
    delay_ms = detailed_delays_ms(routed)
    detailed_s = time.perf_counter() - started

    held_out = np.arange(len(sizes)) >= count
    messages = _Messages(arrival_s, sizes, delay_ms)
    result = _score(messages, {model.kind: model}, held_out, outliers=0)
    return replace(result, speed_up=detailed_s / two_step_s)
