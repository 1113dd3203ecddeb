"""``twinloop calibrate offsets``: real and simulated samples, state by state."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.calibrate.comparison import Comparison, Figures
from twinloop_sim.calibrate.offsets.bridges import Bridge, load_bridge
from twinloop_sim.calibrate.offsets.distributions import (
    LEVELS,
    kl_divergence,
    quantiles,
    wasserstein,
)
from twinloop_sim.calibrate.offsets.selection import choose_states
from twinloop_sim.errors import InputError, LimitError, unknown
from twinloop_sim.files.tables import Table, column_name, read_table, write_table
from twinloop_sim.kpis import FOLLOWERS, warp
from twinloop_sim.radio.learned import Correction, update_learned

# Bounds memory: each state has a hundred simulated quantiles, and a hundred real ones.
MAX_STATES = 100_000
# Bounds time: fitting a Gaussian process is cubic in the measured states.
MAX_MEASURED_STATES = 2_000
# Each fold is one more fit. More folds score a model that has seen more of the states.
_MOST_FOLDS = 8
# States are chosen by their gain over their cost, so no cost may be zero.
_LEAST_COST = 1e-9
_BELL_WIDTH, _RIDGE = 0.4, 0.05  # of a saved offset: a share of each range, and of the variance
_NOT_STATE_COLUMNS = ("source", "sample", "cost", "")
# Every fifth quantile is plotted, from the middle of the first five.
_PLOTTED_LEVELS = slice(2, None, 5)


@dataclass(frozen=True, kw_only=True)
class OffsetCalibration(Figures):
    """What :func:`calibrate_offsets` found.

    The two distances are from the real distribution, as means over the measured states. Each has
    the keys ``simulator``, for the simulated distribution as it is, and ``bridged``, for that
    distribution corrected by a model that had not seen the state.

    :param model: The name of the model.
    :param states: How many distinct states the table has.
    :param measured_states: How many of them have real samples.
    :param wasserstein: The Wasserstein distance, in the unit of the sampled value.
    :param kl_divergence: The Kullback-Leibler divergence, in nats.
    :param measure_next: The states that the budget should be spent on, in the order chosen.
    :param comparison: The real and predicted quantiles, for a plot.
    """

    model: str
    states: int
    measured_states: int
    wasserstein: dict[str, float]
    kl_divergence: dict[str, float]
    measure_next: list[dict[str, float]]
    comparison: Comparison


@dataclass(frozen=True)
class _Samples:
    """A table's samples as quantiles. Each array has a row for each distinct state."""

    names: list[str]  # of the columns of ``states``
    states: Floats
    costs: Floats
    simulated: Floats
    real: Floats  # NaN for a state that was only simulated

    @cached_property
    def unit_states(self) -> Floats:
        """The states, scaled into the unit cube."""
        ranges = np.maximum(np.ptp(self.states, axis=0), 1e-12)
        return (self.states - self.states.min(axis=0)) / ranges

    def named_state(self, row: int) -> dict[str, float]:
        """One state, by the names of its columns."""
        return dict(zip(self.names, self.states[row].tolist(), strict=True))


def _quantiles_by_state(values: Floats, state: Ints, chosen: Bools, state_count: int) -> Floats:
    """The quantiles of each state's chosen values, or NaN for a state that has none."""
    result = np.full((state_count, len(LEVELS)), np.nan)
    rows = np.flatnonzero(chosen & ~np.isnan(values))
    if not len(rows):
        return result
    rows = rows[np.argsort(state[rows], kind="stable")]
    boundaries = np.flatnonzero(np.diff(state[rows])) + 1
    for group in np.split(rows, boundaries):
        result[state[group[0]]] = quantiles(values[group])
    return result


def _costs(table: Table, state: Ints, state_count: int) -> Floats:
    """What it costs to measure each state, which is 1 unless the table says."""
    costs = np.ones(state_count)
    if "cost" in table.names:
        costs[state] = np.maximum(table.numbers("cost", required=True), _LEAST_COST)
    return costs


def _read_samples(path: Path, value: str, ignore: Iterable[str]) -> _Samples:
    table = read_table(path)
    for name in ("source", value):
        if name not in table.names:
            raise InputError(f"{path}: {unknown('column', name, table.names)}")
    not_state = {*_NOT_STATE_COLUMNS, value, *map(column_name, ignore)}
    names = [name for name in table.names if name not in not_state]

    sources = np.char.lower(table.numbers_or_names("source").astype(str))
    is_real = sources == "real"
    is_simulated = np.char.startswith(sources, "sim")
    values = table.numbers(value)
    if not names or not (is_real | is_simulated).all():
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

    simulated = _quantiles_by_state(values, state, is_simulated, len(states))
    real = _quantiles_by_state(values, state, is_real, len(states))
    unsimulated = states[np.isnan(simulated[:, 0])]
    if len(unsimulated):
        first = dict(zip(names, unsimulated[0].tolist(), strict=True))
        raise InputError(f"{path}: no simulated samples at {first}")
    if (simulated < 0).any() or (real < 0).any():
        raise InputError(f"{path}: {value} has negative samples, and the models are of amounts")
    return _Samples(names, states, _costs(table, state, len(states)), simulated, real)


def _fit_and_predict(
    make_bridge: Callable[[], Bridge], samples: _Samples, training: Ints, asked: Ints
) -> Floats:
    """Fit a new bridge to the ``training`` states, and return its quantiles for those ``asked``."""
    bridge = make_bridge()
    bridge.fit(samples.unit_states[training], samples.simulated[training], samples.real[training])
    return bridge.predict(samples.unit_states[asked], samples.simulated[asked])


def _cross_validate(
    make_bridge: Callable[[], Bridge], samples: _Samples, measured: Ints, seed: int
) -> Floats:
    """Predict each measured state with a bridge that was not fitted to it."""
    predicted = np.zeros_like(samples.real)
    shuffled = np.random.default_rng(seed).permutation(measured)
    for fold in np.array_split(shuffled, min(len(measured), _MOST_FOLDS)):
        predicted[fold] = _fit_and_predict(make_bridge, samples, np.setdiff1d(measured, fold), fold)
    return predicted[measured]


def _write_predictions(
    path: Path, make_bridge: Callable[[], Bridge], samples: _Samples, measured: Ints
) -> None:
    every_state = np.arange(len(samples.states))
    predicted = _fit_and_predict(make_bridge, samples, measured, every_state)
    names = [*samples.names, *(f"q{100 * level:g}" for level in LEVELS)]
    write_table(path, names, np.column_stack([samples.states, predicted.round(6)]))


def _correction(kpi: str, samples: _Samples, measured: Ints) -> Correction:
    """The mean offset, and a kernel ridge regression of what is left on the states."""
    if kpi not in FOLLOWERS:
        raise InputError(f"a calibration has offsets only for {', '.join(FOLLOWERS)}, not {kpi}")
    pairs = zip(samples.real[measured], samples.simulated[measured], strict=True)
    offsets = np.array([warp(kpi, real.mean()) - warp(kpi, ours.mean()) for real, ours in pairs])
    points = samples.states[measured]
    widths = _BELL_WIDTH * np.maximum(np.ptp(samples.states, axis=0), 1e-9)
    likeness = np.exp(-cdist(points / widths, points / widths, "sqeuclidean") / 2)
    weights = np.linalg.solve(likeness + _RIDGE * np.eye(len(points)), offsets - offsets.mean())
    named_widths = dict(zip(samples.names, widths.tolist(), strict=True))
    return Correction(float(offsets.mean()), named_widths, points.tolist(), weights.tolist())


def calibrate_offsets(
    file: Path | str,
    *,
    value: str = "latency_ms",
    ignore: Iterable[str] = (),
    model: str = "quantile",
    budget: float = 0.0,
    strategy: str = "cost-aware",
    predictions_out: Path | str | None = None,
    calibration_out: Path | str | None = None,
    seed: int = 0,
) -> OffsetCalibration:
    """Learn to turn simulated distributions into real ones, and say what to measure next.

    A state is one setting of the network, such as a load and a distance. Every state needs
    simulated samples, and at least two need real ones as well.

    :param file: A table with a row for each sample: its ``source`` (``real`` or ``sim``), its
        value, and perhaps its state's ``cost`` and a ``sample`` number. The other columns are
        numbers that make up the state.
    :param value: The column that was sampled. It must be an amount, which is never negative.
    :param ignore: Columns that are not part of the state.
    :param model: ``linear`` fits a plane to each quantile's offset. ``quantile`` does the same
        while states are few, and then uses Gaussian processes. ``bnn`` adds a Bayesian neural
        network to the plane, and needs the ``torch`` extra.
    :param budget: What may be spent on measuring more states, in the units of ``cost``. Without
        that column, each state costs 1.
    :param strategy: How the budget is spent: ``cost-aware`` on the states that teach most for
        their cost, ``grid`` on those furthest from any measured, or ``random``.
    :param predictions_out: Where to write, as CSV, the corrected quantiles of every state.
    :param calibration_out: A ``calibration_file`` to put the offset of the value's mean in. The
        value must then be ``delivery_pct``, ``latency_ms`` or ``power_mw``.
    :param seed: Decides the folds of the cross-validation, and any random choice of states.
    :returns: The distance from reality with and without the model, and the states to measure.
    :raises InputError: If the file cannot be read, lacks a column or has too few measured states,
        or if the model or the strategy is unknown.

    Here the real latency is 2 ms above the simulated one, and a load of 4 is yet to be measured:

    >>> import tempfile
    >>> rows = [f"sim,{load},{10 * load + ms}" for load in (1, 2, 3, 4) for ms in range(5)]
    >>> rows += [f"real,{load},{10 * load + ms + 2}" for load in (1, 2, 3) for ms in range(5)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "samples.csv")
    ...     _ = file.write_text("\\n".join(["source,load,latency_ms", *rows]))
    ...     result = calibrate_offsets(file, budget=1)
    >>> {name: round(distance, 2) for name, distance in result.wasserstein.items()}
    {'simulator': 2.0, 'bridged': 0.0}
    >>> result.measure_next
    [{'load': 4.0}]
    """
    make_bridge = load_bridge(model)
    samples = _read_samples(Path(file), column_name(value), ignore)
    measured = np.flatnonzero(~np.isnan(samples.real[:, 0]))
    if len(measured) < 2:
        raise InputError(f"{file}: at least two states need real samples")

    if calibration_out:
        kpi = column_name(value)
        update_learned(
            Path(calibration_out), corrections={kpi: _correction(kpi, samples, measured)}
        )

    real = samples.real[measured]
    predicted = {
        "simulator": samples.simulated[measured],
        "bridged": _cross_validate(make_bridge, samples, measured, seed),
    }
    divergences = {name: list(map(kl_divergence, real, rows)) for name, rows in predicted.items()}

    chosen = []
    if budget:
        discrepancies = dict(zip(measured.tolist(), divergences["bridged"], strict=True))
        chosen = choose_states(
            samples.unit_states, samples.costs, discrepancies, budget, strategy=strategy, seed=seed
        )
    if predictions_out:
        _write_predictions(Path(predictions_out), make_bridge, samples, measured)

    plotted = {name: rows[:, _PLOTTED_LEVELS].ravel() for name, rows in predicted.items()}
    return OffsetCalibration(
        model=model,
        states=len(samples.states),
        measured_states=len(measured),
        wasserstein={name: wasserstein(real, rows) for name, rows in predicted.items()},
        kl_divergence={name: float(np.mean(values)) for name, values in divergences.items()},
        measure_next=[samples.named_state(row) for row in chosen],
        comparison=Comparison(f"Quantiles of {value}", real[:, _PLOTTED_LEVELS].ravel(), plotted),
    )
