"""The two tables that a sweep writes, for ``optimize --table`` and ``calibrate offsets``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError
from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.parameters import Config

RUNS = "runs.csv"
SAMPLES = "samples.csv"

_KEPT_SAMPLES = 200  # quantiles of latency, of each configuration from each source


class SweepTables:
    """Saves rows as they come, so that a sweep that is cut short keeps what it has measured.

    Raises ``InputError`` if the folder holds the tables of another sweep.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        for name in (RUNS, SAMPLES):
            if (folder / name).exists():
                raise InputError(f"{folder / name}: it exists already; give another --out")

    def add_run(self, config: Config, kpis: Kpis) -> None:
        """Save what the nodes measured with one configuration."""
        self._append(RUNS, [{**config, **kpis}])

    def add_samples(self, source: str, config: Config, latencies_ms: Floats) -> None:
        """Save one configuration's latencies, or their quantiles if there are many.

        :param source: "real" or "sim"
        """
        if len(latencies_ms) > _KEPT_SAMPLES:
            shares = (np.arange(_KEPT_SAMPLES) + 0.5) / _KEPT_SAMPLES
            latencies_ms = np.quantile(latencies_ms, shares)
        rows = [{"source": source, **config, "latency_ms": round(ms, 3)} for ms in latencies_ms]
        self._append(SAMPLES, rows)

    def _append(self, name: str, rows: Sequence[Mapping[str, Any]]) -> None:
        """Every cell is a number or a name of ours, so none needs quoting."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            with (self._folder / name).open("a", encoding="utf-8") as file:
                for row in rows:
                    if not file.tell():
                        print(*row, sep=",", file=file)
                    cells = ("" if cell is None else cell for cell in row.values())
                    print(*cells, sep=",", file=file)
        except OSError as error:
            raise InputError(f"{self._folder}: {error.strerror}") from error
