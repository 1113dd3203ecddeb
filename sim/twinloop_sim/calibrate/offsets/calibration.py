"""``twinloop calibrate offsets``: real and simulated samples, state by state."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.calibrate.offsets.bridges import load_bridge
from twinloop_sim.calibrate.offsets.distributions import (
    LEVELS,
    kl_divergence,
    quantiles,
    wasserstein,
)
from twinloop_sim.calibrate.offsets.selection import choose_states
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.tables import column_name, read_table
from twinloop_sim.files.text import write_text

MAX_STATES, MAX_MEASURED_STATES = 100_000, 2_000
_MOST_FOLDS = 8
_NOT_STATE = ("source", "sample", "cost", "")


@dataclass(frozen=True, kw_only=True)
class OffsetCalibration:
    model: str
    states: int
    measured_states: int
    # Means over measured states, each bridged by a model that had not seen it.
    wasserstein: dict[str, float]
    kl_divergence: dict[str, float]
    measure_next: list[dict[str, float]]
    comparison: Comparison


@dataclass(frozen=True)
class _Samples:
    names: list[str]
    states: Floats
    costs: Floats
    simulated: Floats
    real: Floats  # NaN for a state that was only simulated


def _read(path: Path, value: str, ignore: Iterable[str]) -> _Samples:
    table = read_table(path)
    for name in ("source", value):
        if name not in table.names:
            raise InputError(f"{path}: {unknown('column', name, table.names)}")
    names = [
        name for name in table.names if name not in (*_NOT_STATE, value, *map(column_name, ignore))
    ]
    sources = np.char.lower(table.numbers_or_names("source").astype(str))
    is_real, values = sources == "real", table.numbers(value)
    if not names or not (is_real | np.char.startswith(sources, "sim")).all():
        raise InputError(
            f"{path}: source must be 'real' or 'sim', and other columns must give the state"
        )
    columns = np.column_stack([table.numbers(name, required=True) for name in names])
    states, state = np.unique(columns, axis=0, return_inverse=True)
    if len(states) > MAX_STATES or len(np.unique(state[is_real])) > MAX_MEASURED_STATES:
        raise LimitError(
            f"{path}: the limit is {MAX_STATES:,} states, {MAX_MEASURED_STATES:,} measured; "
            f"is one of {', '.join(names)} to be ignored?"
        )
    sides = np.full((2, len(states), len(LEVELS)), np.nan)
    order = np.flatnonzero(~np.isnan(values))
    order = order[np.argsort((2 * state + is_real)[order], kind="stable")]
    for rows in np.split(order, np.flatnonzero(np.diff((2 * state + is_real)[order])) + 1):
        if len(rows):
            sides[int(is_real[rows[0]]), state[rows[0]]] = quantiles(values[rows])
    if (lacking := np.isnan(sides[0, :, 0])).any():
        raise InputError(
            f"{path}: no simulated samples at "
            f"{dict(zip(names, states[lacking][0].tolist(), strict=True))}"
        )
    if (sides < 0).any():
        raise InputError(f"{path}: {value} has negative samples, and the models are of amounts")
    costs = np.ones(len(states))
    if "cost" in table.names:
        costs[state] = np.maximum(table.numbers("cost", required=True), 1e-9)
    return _Samples(names, states, costs, *sides)


def calibrate_offsets(
    file: Path | str,
    *,
    value: str = "latency_ms",
    ignore: Iterable[str] = (),
    model: str = "quantile",
    budget: float = 0.0,
    strategy: str = "cost-aware",
    predictions_out: Path | str | None = None,
    seed: int = 0,
) -> OffsetCalibration:
    """``budget`` is what may be spent on measuring more states, in the units of ``cost``."""
    make, samples = load_bridge(model), _read(Path(file), column_name(value), ignore)
    points = (samples.states - samples.states.min(axis=0)) / np.maximum(
        np.ptp(samples.states, axis=0), 1e-12
    )
    measured = np.flatnonzero(~np.isnan(samples.real[:, 0]))
    if len(measured) < 2:
        raise InputError(f"{file}: at least two states need real samples")

    def bridged(known: Ints, asked: Ints) -> Floats:
        bridge = make()
        bridge.fit(points[known], samples.simulated[known], samples.real[known])
        return bridge.predict(points[asked], samples.simulated[asked])

    held_out = np.zeros_like(samples.real)
    for fold in np.array_split(
        np.random.default_rng(seed).permutation(measured), min(len(measured), _MOST_FOLDS)
    ):
        held_out[fold] = bridged(np.setdiff1d(measured, fold), fold)
    real, rivals = (
        samples.real[measured],
        {"simulator": samples.simulated[measured], "bridged": held_out[measured]},
    )
    divergences = {name: list(map(kl_divergence, real, rows)) for name, rows in rivals.items()}
    known = dict(zip(measured.tolist(), divergences["bridged"], strict=True))
    chosen = (
        choose_states(points, samples.costs, known, budget, strategy=strategy, seed=seed)
        if budget
        else []
    )
    if predictions_out:
        rows = np.column_stack(
            [samples.states, bridged(measured, np.arange(len(points))).round(6)]
        ).tolist()
        lines = [[*samples.names, *(f"q{100 * level:g}" for level in LEVELS)], *rows]
        write_text(
            Path(predictions_out), "".join(",".join(map(str, line)) + "\n" for line in lines)
        )
    return OffsetCalibration(
        model=model,
        states=len(points),
        measured_states=len(measured),
        wasserstein={name: wasserstein(real, rows) for name, rows in rivals.items()},
        kl_divergence={name: float(np.mean(values)) for name, values in divergences.items()},
        measure_next=[
            dict(zip(samples.names, samples.states[row].tolist(), strict=True)) for row in chosen
        ],
        comparison=Comparison(
            f"Quantiles of {value}",
            real[:, 2::5].ravel(),
            {name: rows[:, 2::5].ravel() for name, rows in rivals.items()},
        ),
    )
