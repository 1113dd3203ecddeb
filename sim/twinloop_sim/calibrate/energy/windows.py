"""Windows of a power trace, each with the time that the radio spent in every state."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.energy.traces import PowerTrace
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError
from twinloop_sim.files.tables import Table, read_table
from twinloop_sim.radio.hardware import STATES
from twinloop_sim.scenario.model import Scenario

# Simulated windows all have the same state times, so more of them would only be noisier.
_SIMULATED_WINDOWS = 20


@dataclass(frozen=True)
class Windows:
    """Spans of time on the trace's clock, and what the radio did in each."""

    start_s: Floats
    end_s: Floats
    state_s: Floats  # the columns are STATES, and only their proportions matter
    tx_power_dbm: Floats


def _state_times_s(table: Table, columns: dict[str, str]) -> Floats:
    """The time in each state, which is zero for a state that has no column."""
    if not columns.keys() & set(STATES):
        raise InputError(
            f"{table.path}: needs columns tx_s, rx_s, idle_s and sleep_s; "
            f"it has {', '.join(table.names)}"
        )
    state_s = np.zeros((len(table.rows), len(STATES)))
    for index, state in enumerate(STATES):
        if state in columns:
            state_s[:, index] = table.numbers(columns[state], required=True)
    if (state_s < 0).any() or not state_s.sum(axis=1).all():
        raise InputError(
            f"{table.path}: state times must not be negative, and a window must not be empty"
        )
    return state_s


def _bounds_s(
    table: Table, columns: dict[str, str], length_s: Floats, trace_start_s: float
) -> tuple[Floats, Floats]:
    """The start and the end of each window, on the trace's clock."""
    start_names = (columns[name] for name in ("start", "time", "timestamp") if name in columns)
    start_name = next(start_names, None)
    end_name = columns.get("end")
    if start_name:
        start_s = table.times(start_name)
        end_s = table.times(end_name) if end_name else start_s + length_s
    else:
        elapsed_s = np.cumsum(length_s) - length_s
        end_s = table.times(end_name) if end_name else elapsed_s + length_s
        start_s = end_s - length_s
    has_times = start_name or end_name
    is_relative = not has_times or end_s.max() < trace_start_s
    origin_s = trace_start_s if is_relative else 0.0
    return origin_s + start_s, origin_s + end_s


def read_windows(path: Path, trace: PowerTrace, usual_power_dbm: float) -> Windows:
    """Read a table of measured state times, with a row for each window.

    Times are on the trace's clock, or from its start. Without any, windows follow each other.

    :param usual_power_dbm: The transmit power, if the table has no ``tx_power_dbm``.
    """
    table = read_table(path)
    columns = {name.removesuffix("_s"): name for name in table.names}  # the unit is optional
    state_s = _state_times_s(table, columns)
    start_s, end_s = _bounds_s(table, columns, state_s.sum(axis=1), trace.time_s[0])
    if "tx_power_dbm" in columns:
        power_dbm = table.numbers("tx_power_dbm", required=True)
    else:
        power_dbm = np.full(len(table.rows), usual_power_dbm, dtype=float)
    return Windows(start_s, end_s, state_s, power_dbm)


def simulate_windows(scenario: Scenario, trace: PowerTrace) -> Windows:
    """Cut the trace into equal windows, and give each the scenario's mean state times.

    The simulator knows the shares of time, but not which packet fell in which window.
    """
    network = Network.from_scenario(scenario)
    config = scenario.device_config()
    state_s = run_fast(network, config, draw_traffic(network, 0)).state_s.mean(axis=0)
    start_s, end_s = trace.equal_windows(_SIMULATED_WINDOWS)
    count = len(start_s)
    power_dbm = np.full(count, config["tx_power_dbm"])
    return Windows(start_s, end_s, np.tile(state_s, (count, 1)), power_dbm)
