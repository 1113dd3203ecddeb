"""A table of measured configurations, as something to search."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import column_name, read_table
from twinloop_sim.kpis import Kpis
from twinloop_sim.search.space import Space

KPI_COLUMNS = ("delivery_pct", "power_mw", "energy_j", "latency_ms", "cost")


class KpiTable:
    """The usual KPI columns and those named are KPIs, and every other column is a parameter.

    Rows with the same parameters are repeats, and are averaged.
    """

    def __init__(self, path: Path, more_kpis: Iterable[str] = ()) -> None:
        table = read_table(path)
        named = [column_name(name) for name in more_kpis]
        for name in named:
            if name not in table.names:
                raise InputError(f"{path}: {unknown('column', name, table.names)}")
        self.kpi_names = [name for name in table.names if name in (*KPI_COLUMNS, *named)]
        parameters = [name for name in table.names if name and name not in self.kpi_names]
        if not self.kpi_names or not parameters:
            raise InputError(
                f"{path}: needs parameter columns and KPI columns ({', '.join(KPI_COLUMNS)}), "
                f"but has {', '.join(table.names)}"
            )
        values, places = {}, []
        for name in parameters:
            options, place = np.unique(table.numbers_or_names(name), return_inverse=True)
            values[name] = tuple(_plain(option) for option in options.tolist())
            places.append(place)
        rows, first, row_of = np.unique(
            np.column_stack(places), axis=0, return_index=True, return_inverse=True
        )
        order = np.argsort(first)  # the file's own order breaks ties
        self.space = Space(values, rows[order])
        measured = np.column_stack([table.numbers(name) for name in self.kpi_names])
        sums, counts = np.zeros((2, len(rows), len(self.kpi_names)))
        np.add.at(sums, row_of, np.nan_to_num(measured))
        np.add.at(counts, row_of, ~np.isnan(measured))
        self._kpis = (sums / np.where(counts > 0, counts, np.nan))[order]

    def evaluate(self, configs: Sequence[dict[str, Any]]) -> list[Kpis]:
        rows = (self._kpis[self.space.find(config)].tolist() for config in configs)
        return [
            {name: None if np.isnan(v) else v for name, v in zip(self.kpi_names, row, strict=True)}
            for row in rows
        ]


def _plain(option: float | str) -> float | str:
    return int(option) if isinstance(option, float) and option.is_integer() else option
