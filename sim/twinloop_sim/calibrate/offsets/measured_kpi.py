"""``twinloop calibrate kpi``: one measured KPI, by device and configuration, with no simulator."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import column_name, read_table

_TEST_SHARE = 0.3
_LEAST_ROWS = 20


@dataclass(frozen=True, kw_only=True)
class KpiCalibration:
    rows: int
    held_out_error: dict[str, float]  # mean absolute, beside each device's own mean
    comparison: Comparison


def _predict(rows: Floats, targets: Floats, asked: Floats, seed: int) -> Floats:
    """Two kinds of tree err in different ways, so their mean beats either."""
    boosted = HistGradientBoostingRegressor(
        loss="absolute_error", learning_rate=0.05, max_iter=300, random_state=seed
    )
    bagged = ExtraTreesRegressor(200, min_samples_leaf=3, max_features=0.7, random_state=seed)
    return np.mean([model.fit(rows, targets).predict(asked) for model in (boosted, bagged)], axis=0)


def calibrate_kpi(
    file: Path | str, *, value: str, ignore: Iterable[str] = (), seed: int = 0
) -> KpiCalibration:
    """Columns of numbers are parameters. A column of names says which device a row is from."""
    table, value = read_table(Path(file)), column_name(value)
    if value not in table.names:
        raise InputError(f"{file}: {unknown('column', value, table.names)}")
    targets = table.numbers(value, required=True)
    if len(targets) < _LEAST_ROWS:
        raise InputError(f"{file}: at least {_LEAST_ROWS} rows are needed")
    is_test = np.random.default_rng(seed).permutation(len(targets)) < _TEST_SHARE * len(targets)
    known, usual = ~is_test, targets[~is_test].mean()
    baseline, columns = np.full(len(targets), usual), []
    for name in (
        name for name in table.names if name not in ("", value, *map(column_name, ignore))
    ):
        column = table.numbers_or_names(name)
        if column.dtype.kind == "U":  # a device is known by how it usually does
            device = np.unique(column, return_inverse=True)[1]
            column = baseline = (
                (np.bincount(device, targets * known) + usual) / (np.bincount(device, known) + 1)
            )[device]
        columns.append(column)
    rows = np.column_stack(columns or [baseline])
    predicted = {
        "model": _predict(rows[known], targets[known], rows[is_test], seed),
        "device_mean": baseline[is_test],
    }
    errors = {
        name: float(np.abs(values - targets[is_test]).mean()) for name, values in predicted.items()
    }
    return KpiCalibration(
        rows=len(targets),
        held_out_error=errors,
        comparison=Comparison(value, targets[is_test], predicted),
    )
