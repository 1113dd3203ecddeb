"""``twinloop calibrate kpi``: one measured KPI, by device and configuration, with no simulator."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

from twinloop_sim.arrays import Bools, Floats, Records
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import Table, column_name, read_table

# The share of rows held out. More steadies the score but leaves less to fit.
_TEST_SHARE = 0.3
# A judgement: this many rows leave six to score on, and fewer would say next to nothing.
_LEAST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class KpiCalibration:
    """What :func:`calibrate_kpi` found.

    :param rows: How many rows the table has.
    :param held_out_error: The mean absolute error on the rows held out, of the ``model`` and of
        the baseline ``device_mean``, which predicts each device's own mean.
    :param comparison: The measured and predicted values of those rows, for a plot.
    """

    rows: int
    held_out_error: dict[str, float]
    comparison: Comparison


def _device_means(devices: Records, targets: Floats, is_training: Bools) -> Floats:
    """For each row, its device's mean target in training.

    The overall mean counts as one more row of each device, which steadies those with few rows.
    """
    _, device = np.unique(devices, return_inverse=True)
    totals = np.bincount(device, targets * is_training) + targets[is_training].mean()
    counts = np.bincount(device, is_training) + 1
    return (totals / counts)[device]


def _features_and_baseline(
    table: Table, names: list[str], targets: Floats, is_training: Bools
) -> tuple[Floats, Floats]:
    """The named columns as numbers, with a device's name replaced by its mean target.

    The baseline is that mean, or the overall mean if no column names devices.
    """
    baseline = np.full(len(targets), targets[is_training].mean())
    columns = []
    for name in names:
        column = table.numbers_or_names(name)
        if np.issubdtype(column.dtype, np.str_):
            baseline = _device_means(column, targets, is_training)
            columns.append(baseline)
        else:
            columns.append(column)
    return np.column_stack(columns or [baseline]), baseline


def _fit_and_predict(rows: Floats, targets: Floats, asked: Floats, seed: int) -> Floats:
    """Predict by the mean of boosted and bagged trees, which err in different ways."""
    boosted = HistGradientBoostingRegressor(
        loss="absolute_error", learning_rate=0.05, max_iter=300, random_state=seed
    )
    bagged = ExtraTreesRegressor(200, min_samples_leaf=3, max_features=0.7, random_state=seed)
    return np.mean([model.fit(rows, targets).predict(asked) for model in (boosted, bagged)], axis=0)


def calibrate_kpi(
    file: Path | str, *, value: str, ignore: Iterable[str] = (), seed: int = 0
) -> KpiCalibration:
    """Find how well a measured KPI follows from the device and its parameters.

    :param file: A table in which columns of numbers are parameters, and a column of names says
        which device a row is from.
    :param value: The KPI's column.
    :param ignore: Columns to leave out.
    :param seed: Decides which rows are held out, and the trees' random choices.
    """
    table = read_table(Path(file))
    value = column_name(value)
    if value not in table.names:
        raise InputError(f"{file}: {unknown('column', value, table.names)}")
    targets = table.numbers(value, required=True)
    if len(targets) < _LEAST_ROWS:
        raise InputError(f"{file}: at least {_LEAST_ROWS} rows are needed")

    is_test = np.random.default_rng(seed).permutation(len(targets)) < _TEST_SHARE * len(targets)
    is_training = ~is_test
    left_out = {"", value, *map(column_name, ignore)}
    names = [name for name in table.names if name not in left_out]
    rows, baseline = _features_and_baseline(table, names, targets, is_training)

    measured = targets[is_test]
    predicted = {
        "model": _fit_and_predict(rows[is_training], targets[is_training], rows[is_test], seed),
        "device_mean": baseline[is_test],
    }
    errors = {name: float(np.abs(values - measured).mean()) for name, values in predicted.items()}
    return KpiCalibration(
        rows=len(targets),
        held_out_error=errors,
        comparison=Comparison(value, measured, predicted),
    )
