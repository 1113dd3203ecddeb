"""``twinloop calibrate energy``: a power trace, joined to measured or simulated state times."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.calibrate.energy.currents import fit_currents
from twinloop_sim.calibrate.energy.traces import PowerTrace, read_power_trace
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.files.tables import read_table
from twinloop_sim.radio.hardware import STATES, Hardware, packaged_hardware
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.registry import technology_named

_LEAST_COVER = 0.9  # of a window, by the trace
_SHOWN_WINDOWS = 200


@dataclass(frozen=True, kw_only=True)
class EnergyCalibration:
    energy_j: float
    duration_s: float  # that was measured
    gaps_s: float
    power_mw: float
    voltage_v: float
    samples: int
    windows: int = 0
    currents_ma: dict[str, float] | None = None
    intervals_ma: dict[str, tuple[float, float]] | None = None
    unidentified: list[str] = field(default_factory=list)
    # Of mean power, on the later half of the windows when fitted to the earlier half.
    held_out_error_pct: dict[str, float] | None = None
    comparison: Comparison


@dataclass(frozen=True)
class _Windows:
    start_s: Floats
    end_s: Floats
    state_s: Floats
    tx_power_dbm: Floats


def _measured_windows(path: Path, trace: PowerTrace, usual_power_dbm: float) -> _Windows:
    """Times are on the trace's clock, or from its start. Without any, windows follow each other."""
    table = read_table(path)
    names = {name.removesuffix("_s"): name for name in table.names}
    if not names.keys() & set(STATES):
        raise InputError(
            f"{path}: needs columns tx_s, rx_s, idle_s and sleep_s; it has {', '.join(table.names)}"
        )
    nothing = np.zeros(len(table.rows))
    state_s = np.column_stack(
        [table.numbers(names[s], required=True) if s in names else nothing for s in STATES]
    )
    length_s = state_s.sum(axis=1)
    if (state_s < 0).any() or not length_s.all():
        raise InputError(
            f"{path}: state times must not be negative, and a window must not be empty"
        )
    start = next((names[name] for name in ("start", "time", "timestamp") if name in names), None)
    start_s = table.times(start) if start else np.cumsum(length_s) - length_s
    end_s = table.times(names["end"]) if "end" in names else start_s + length_s
    start_s = start_s if start else end_s - length_s
    origin_s = (
        trace.time_s[0] if end_s.max() < trace.time_s[0] or not (start or "end" in names) else 0.0
    )
    power_dbm = (
        table.numbers("tx_power_dbm", required=True)
        if "tx_power_dbm" in names
        else nothing + usual_power_dbm
    )
    return _Windows(origin_s + start_s, origin_s + end_s, state_s, power_dbm)


def _simulated_windows(scenario: Scenario, trace: PowerTrace) -> _Windows:
    """The simulator knows the shares of time, but not which packet fell in which window."""
    network, config = Network.from_scenario(scenario), scenario.device_config()
    state_s = run_fast(network, config, draw_traffic(network, 0)).state_s.mean(axis=0)
    edges = np.linspace(trace.time_s[0], trace.time_s[-1], min(len(trace.time_s), 21))
    count = len(edges) - 1
    return _Windows(
        edges[:-1], edges[1:], np.tile(state_s, (count, 1)), np.full(count, config["tx_power_dbm"])
    )


def _fitted(
    totals: EnergyCalibration, trace: PowerTrace, windows: _Windows, hardware: Hardware
) -> EnergyCalibration:
    joules, seconds = trace.between(windows.start_s, windows.end_s)
    is_covered = seconds > _LEAST_COVER * np.abs(windows.end_s - windows.start_s)
    if not is_covered.any():
        raise InputError(
            f"no window lies within the trace, "
            f"which runs from {trace.time_s[0]:.0f} to {trace.time_s[-1]:.0f} s"
        )
    state_s, power_dbm = windows.state_s[is_covered], windows.tx_power_dbm[is_covered]
    shares = hardware.exposure_s(state_s / state_s.sum(axis=1, keepdims=True), power_dbm)
    current_ma = 1e3 * joules[is_covered] / seconds[is_covered] / totals.voltage_v
    estimate = fit_currents(hardware, shares, current_ma)
    errors = None
    if half := len(shares) // 2:
        early_ma = fit_currents(hardware, shares[:half], current_ma[:half]).mean_ma
        errors = {
            name: float(
                100
                * np.abs(shares[half:] @ ma - current_ma[half:]).mean()
                / (current_ma[half:].mean() or 1)
            )
            for name, ma in (("calibrated", early_ma), ("profile", hardware.currents_ma))
        }
    currents = estimate.by_state(float(np.median(power_dbm)))
    predicted = {"Calibrated": estimate.mean_ma, "Profile": hardware.currents_ma}
    return replace(
        totals,
        windows=len(shares),
        currents_ma={state: current.mean for state, current in currents.items()},
        intervals_ma={state: current.interval for state, current in currents.items()},
        unidentified=[state for state, current in currents.items() if not current.identified],
        held_out_error_pct=errors,
        comparison=Comparison(
            "Power (mW)",
            current_ma * totals.voltage_v,
            {name: shares @ ma * totals.voltage_v for name, ma in predicted.items()},
            ("Seconds", windows.start_s[is_covered] - trace.time_s[0]),
        ),
    )


def calibrate_energy(
    file: Path | str,
    *,
    states: Path | str | None = None,
    scenario: Scenario | None = None,
    hardware: str | None = None,
) -> EnergyCalibration:
    """The energy in an ``.oml`` or CSV power trace; with state times, the currents too."""
    if hardware is not None and hardware not in packaged_hardware():
        raise InputError(unknown("hardware", hardware, packaged_hardware()))
    profile = (
        scenario.hardware
        if scenario and not hardware
        else packaged_hardware()[hardware or "iotlab-m3"]
    )
    trace = read_power_trace(Path(file))
    edges = np.linspace(
        trace.time_s[0], trace.time_s[-1], min(len(trace.time_s), _SHOWN_WINDOWS + 1)
    )
    joules, seconds = trace.between(edges[:-1], edges[1:])
    power_mw = 1e3 * joules / np.where(seconds > 0, seconds, np.nan)
    totals = EnergyCalibration(
        energy_j=float(joules.sum()),
        duration_s=float(seconds.sum()),
        gaps_s=round(float(np.ptp(trace.time_s) - seconds.sum()), 6),
        power_mw=float(1e3 * joules.sum() / seconds.sum()),
        voltage_v=trace.voltage_v or profile.voltage_v,
        samples=len(trace.time_s),
        comparison=Comparison("Power (mW)", power_mw, {}, ("Seconds", edges[:-1] - edges[0])),
    )
    if states is not None:
        usual_dbm = (
            scenario.device_config()["tx_power_dbm"]
            if scenario
            else technology_named(profile.technology).priors.tx_power_dbm
        )
        return _fitted(totals, trace, _measured_windows(Path(states), trace, usual_dbm), profile)
    return (
        _fitted(totals, trace, _simulated_windows(scenario, trace), profile) if scenario else totals
    )
