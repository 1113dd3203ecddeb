"""Twinloop for scripts and notebooks.

A scenario is the name of an example, a path, or a dictionary. Wherever a file of rows is asked for,
a data frame, a list of records or a dictionary of arrays will do. Results print as tables, and have
``to_frame()``.

>>> import twinloop
>>> twinloop.simulate("factory").to_frame().columns.tolist()
['kpi', 'value', 'low', 'high']
"""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import twinloop_sim
from twinloop._tables import as_file, is_table, taking_tables
from twinloop_sim import InputError, TwinloopError, start_search
from twinloop_sim.engine.estimate import Estimate
from twinloop_sim.errors import TwinloopWarning
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.result import SearchResult

if TYPE_CHECKING:
    from twinloop_services.replay.replay import Replayed

__all__ = [
    "InputError",
    "TwinloopError",
    "TwinloopWarning",
    "calibrate_delay",
    "calibrate_energy",
    "calibrate_offsets",
    "calibrate_propagation",
    "load_scenario",
    "optimize",
    "replay",
    "simulate",
    "start_search",
]

Source = Scenario | str | Path | Mapping[str, Any]


def load_scenario(source: Source, assignments: Iterable[str] = ()) -> Scenario:
    """Read and check a scenario.

    :param source: in a dictionary, ``positions_file`` may be a table, and ``positions_m`` an array.
    :param assignments: changes to lay over it, such as ``"spreading_factor=9"``.

    >>> site = {"name": ["pump", "valve"], "x": [10, 0], "y": [0, 20]}
    >>> devices = {"positions_file": site, "period_s": 5}
    >>> load_scenario({"technology": "802.15.4", "devices": devices}).devices.names
    ('pump', 'valve')
    """
    if isinstance(source, Scenario):
        if not assignments:
            return source
        source = source.model_dump(exclude_none=True)
    if not isinstance(source, Mapping):
        return twinloop_sim.load_scenario(source, assignments)
    document = dict(source)
    with ExitStack() as stack:
        for key in ("devices", "gateways"):
            if isinstance(document.get(key), Mapping):
                section = document[key] = dict(document[key])
                if isinstance(section.get("positions_m"), np.ndarray):
                    section["positions_m"] = section["positions_m"].tolist()
                if "positions_file" in section:
                    section["positions_file"] = stack.enter_context(
                        as_file(section["positions_file"], key)
                    )
        return twinloop_sim.load_scenario(document, assignments)


def simulate(scenario: Source, **options: Any) -> Estimate:
    """Estimate a scenario's KPIs. The options are those of ``twinloop_sim.simulate``.

    >>> simulate("factory", seed=1).kpis["cost"]
    100.0
    """
    return twinloop_sim.simulate(load_scenario(scenario), **options)


def optimize(problem: Any, **options: Any) -> SearchResult:
    """Search a scenario or a table. The options are those of ``twinloop_sim.optimize``.

    >>> measured = {"retries": [0, 3], "delivery_pct": [70, 95]}
    >>> optimize(measured, method="exhaustive").config
    {'retries': 3}
    """
    if isinstance(problem, Mapping) and not is_table(problem):
        problem = load_scenario(problem)
    with as_file(problem) as source:
        return twinloop_sim.optimize(source, **options)


def replay(
    recording: Any,
    *,
    scenario: Source | None = None,
    what_ifs: Sequence[Mapping[str, Any]] = (),
    config: str | Path | None = None,
    goals: Sequence[str] = (),
) -> "Replayed":
    """Learn from recorded telemetry, as ``twinloop replay`` does.

    :param recording: a file, several, or a table of uplinks.
    :param scenario: the site; by default it is worked out from the recording.
    :param what_ifs: settings to predict the long run for.
    :param config: a configuration file, for its mappings and ``[replay]`` patterns.
    :param goals: what the advice should reach, such as ``delivery_pct>97``.

    >>> uplinks = {"dev_eui": ["a1"] * 3, "fcnt": [1, 2, 4], "sf": [7] * 3, "rssi": [-99] * 3}
    >>> replay(uplinks).devices[0].missed
    1
    """
    from twinloop_services.replay.files import replay_files

    site = None if scenario is None else load_scenario(scenario)
    with as_file(recording) as source:
        files = [source] if isinstance(source, str | Path) else source
        settings = Path(config) if config else None
        return replay_files(map(Path, files), site, settings, what_ifs, goals=goals)


def __getattr__(name: str) -> Any:
    """Import a calibration on first use, because scikit-learn takes seconds to load."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return taking_tables(getattr(twinloop_sim, name), "states", "test")
