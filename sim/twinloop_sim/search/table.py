"""A table of measured configurations, as something to search."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats, Ints
from twinloop_sim.errors import InputError, unknown, warn
from twinloop_sim.files.tables import Table, column_name, read_table
from twinloop_sim.kpis import Kpis
from twinloop_sim.search.space import Space

# The columns that are KPIs without being named as such.
KPI_COLUMNS = ("delivery_pct", "power_mw", "energy_j", "latency_ms", "cost")
_LABEL = re.compile(
    r"((run|seed|replication|repetition|repeat|rep|trial|iteration|row|experiment|exp|sample)"
    r"(_?(id|no|nr|number|index))?|id|index|time|timestamp|date|datetime|notes?|comments?|unnamed_0)"
)


def _labels_of_runs(table: Table, names: list[str]) -> list[str]:
    """The columns that are no parameters: by their names, or as they merely count the rows."""
    labels = [name for name in names if _LABEL.fullmatch(name)]
    for name in names:
        texts = table.texts(name)
        counts_rows = any(texts == [str(n + first) for n in range(len(texts))] for first in (0, 1))
        others = [table.texts(other) for other in names if other not in (name, *labels)]
        if (
            counts_rows
            and name not in labels
            and 1 < len({*zip(*others, strict=True)}) < len(texts)
        ):
            labels.append(name)
    return labels if len(labels) < len(names) else []


class KpiTable:
    """Measured configurations from a file: a space to search, and the KPIs of each row.

    The usual KPI columns and those in ``more_kpis`` are KPIs, and every other column is a
    parameter. Rows with the same parameters are repeats, and are averaged.
    """

    def __init__(self, path: Path, more_kpis: Iterable[str] = ()) -> None:
        table = read_table(path)
        named = [column_name(name) for name in more_kpis]
        for name in named:
            if name not in table.names:
                raise InputError(f"{path}: {unknown('column', name, table.names)}")
        self.kpi_names = [name for name in table.names if name in (*KPI_COLUMNS, *named)]
        parameters = [name for name in table.names if name and name not in self.kpi_names]
        if labels := _labels_of_runs(table, parameters):
            warn(f"{path}: {', '.join(labels)} only tells runs apart, so the runs are averaged")
            parameters = [name for name in parameters if name not in labels]
        if not self.kpi_names or not parameters:
            raise InputError(
                f"{path}: needs parameter columns and KPI columns ({', '.join(KPI_COLUMNS)}), "
                f"but has {', '.join(table.names)}"
            )
        values, places = _parameter_columns(table, parameters)
        configs, first_row, config_of_row = np.unique(
            places, axis=0, return_index=True, return_inverse=True
        )
        order = np.argsort(first_row)  # the file's own order breaks ties
        self.space = Space(values, configs[order])
        measured = np.column_stack([table.numbers(name) for name in self.kpi_names])
        self._kpis = _group_means(measured, config_of_row, len(configs))[order]

    def evaluate(self, configs: Sequence[dict[str, Any]]) -> list[Kpis]:
        """Look up the KPIs of each configuration. A KPI that was not measured is None."""
        return [self._kpis_of(config) for config in configs]

    def _kpis_of(self, config: dict[str, Any]) -> Kpis:
        row = self._kpis[self.space.find(config)].tolist()
        return {
            name: None if np.isnan(value) else value
            for name, value in zip(self.kpi_names, row, strict=True)
        }


def _parameter_columns(table: Table, names: list[str]) -> tuple[dict[str, tuple[Any, ...]], Ints]:
    """Each parameter's distinct values, and for each row of the table its places among them."""
    values = {}
    places = []
    for name in names:
        options, place = np.unique(table.numbers_or_names(name), return_inverse=True)
        values[name] = tuple(_whole_as_int(option) for option in options.tolist())
        places.append(place)
    return values, np.column_stack(places)


def _group_means(measured: Floats, group_of_row: Ints, groups: int) -> Floats:
    """The mean of each column in each group of rows, leaving out NaN."""
    sums = np.zeros((groups, measured.shape[1]))
    counts = np.zeros_like(sums)
    np.add.at(sums, group_of_row, np.nan_to_num(measured))
    np.add.at(counts, group_of_row, ~np.isnan(measured))
    return sums / np.where(counts > 0, counts, np.nan)


def _whole_as_int(option: float | str) -> float | str:
    return int(option) if isinstance(option, float) and option.is_integer() else option
