"""``twinloop calibrate energy``: a power trace, joined to measured or simulated state times."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.comparison import Comparison, Figures
from twinloop_sim.calibrate.energy.currents import fit_currents
from twinloop_sim.calibrate.energy.trace_files import read_power_trace
from twinloop_sim.calibrate.energy.traces import PowerTrace
from twinloop_sim.calibrate.energy.windows import Windows, read_windows, simulate_windows
from twinloop_sim.errors import InputError, unknown
from twinloop_sim.radio.hardware import Hardware, packaged_hardware
from twinloop_sim.radio.learned import LearnedCurrents, update_learned
from twinloop_sim.scenario.load import as_scenario
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.registry import technology_named

_DEFAULT_HARDWARE = "iotlab-m3"
# A window is used only if the trace covers more than this share of it. A lower share keeps more
# windows, but their mean power is less sure to match their state times.
_LEAST_COVERAGE = 0.9
# The points in the plot of a trace. More show finer detail, and make a larger report.
_PLOTTED_WINDOWS = 200


@dataclass(frozen=True, kw_only=True)
class EnergyCalibration(Figures):
    """What :func:`calibrate_energy` found. The fields about currents need state times.

    :param energy_j: The energy in the trace, without its gaps.
    :param duration_s: The time that was measured, without the gaps.
    :param gaps_s: The time that was left out because samples were missing.
    :param power_mw: The mean power over the time that was measured.
    :param voltage_v: The trace's median voltage, or the hardware profile's if it has none.
    :param samples: How many samples the trace has.
    :param windows: How many windows of state times the currents were fitted to.
    :param currents_ma: The current in each of ``tx``, ``rx``, ``idle`` and ``sleep``. That of
        ``tx`` is at the windows' median transmit power.
    :param intervals_ma: The low and high ends of each current's 90% interval.
    :param unidentified: The states whose currents the data cannot tell, and so lean on the profile.
    :param held_out_error_pct: The mean absolute error in power on the later half of the windows,
        of currents fitted to the earlier half (``calibrated``) and of the profile's (``profile``).
    :param comparison: The measured and predicted power over time, for a plot.
    """

    energy_j: float
    duration_s: float
    gaps_s: float
    power_mw: float
    voltage_v: float
    samples: int
    windows: int = 0
    currents_ma: dict[str, float] | None = None
    intervals_ma: dict[str, tuple[float, float]] | None = None
    unidentified: list[str] = field(default_factory=list)
    held_out_error_pct: dict[str, float] | None = None
    comparison: Comparison


def _profile(hardware: str | None, scenario: Scenario | None) -> Hardware:
    """The hardware profile that is named, or else the scenario's, or else the default."""
    profiles = packaged_hardware()
    if hardware is None:
        return scenario.hardware if scenario else profiles[_DEFAULT_HARDWARE]
    if hardware not in profiles:
        raise InputError(unknown("hardware", hardware, profiles))
    return profiles[hardware]


def _usual_power_dbm(profile: Hardware, scenario: Scenario | None) -> float:
    if scenario:
        return scenario.device_config()["tx_power_dbm"]
    return technology_named(profile.technology).priors.tx_power_dbm


def _totals(trace: PowerTrace, profile: Hardware) -> EnergyCalibration:
    """What the trace says by itself, without state times."""
    start_s, end_s = trace.equal_windows(_PLOTTED_WINDOWS)
    joules, seconds = trace.between(start_s, end_s)
    power_mw = 1e3 * joules / np.where(seconds > 0, seconds, np.nan)
    return EnergyCalibration(
        energy_j=float(joules.sum()),
        duration_s=float(seconds.sum()),
        gaps_s=round(float(np.ptp(trace.time_s) - seconds.sum()), 6),
        power_mw=float(1e3 * joules.sum() / seconds.sum()),
        voltage_v=trace.voltage_v or profile.voltage_v,
        samples=trace.samples,
        comparison=Comparison("Power (mW)", power_mw, {}, ("Seconds", start_s - start_s[0])),
    )


def _held_out_errors_pct(
    hardware: Hardware, shares: Floats, current_ma: Floats
) -> dict[str, float] | None:
    """Fit to the earlier half of the windows, and score that and the profile on the later half."""
    half = len(shares) // 2
    if not half:
        return None
    later_ma = current_ma[half:]

    def error_pct(state_currents_ma: Floats) -> float:
        error_ma = np.abs(shares[half:] @ state_currents_ma - later_ma).mean()
        return float(100 * error_ma / (later_ma.mean() or 1))

    earlier = fit_currents(hardware, shares[:half], current_ma[:half])
    return {"calibrated": error_pct(earlier.mean_ma), "profile": error_pct(hardware.currents_ma)}


def _with_currents(
    totals: EnergyCalibration, trace: PowerTrace, windows: Windows, hardware: Hardware
) -> tuple[EnergyCalibration, Floats]:
    """Find the ``CURRENTS`` that best explain the covered windows, and add them to the totals."""
    joules, seconds = trace.between(windows.start_s, windows.end_s)
    is_covered = seconds > _LEAST_COVERAGE * np.abs(windows.end_s - windows.start_s)
    if not is_covered.any():
        raise InputError(
            f"no window lies within the trace, "
            f"which runs from {trace.time_s[0]:.0f} to {trace.time_s[-1]:.0f} s"
        )
    voltage_v = totals.voltage_v
    state_s = windows.state_s[is_covered]
    power_dbm = windows.tx_power_dbm[is_covered]
    shares = hardware.exposure_s(state_s / state_s.sum(axis=1, keepdims=True), power_dbm)
    current_ma = 1e3 * joules[is_covered] / seconds[is_covered] / voltage_v

    estimate = fit_currents(hardware, shares, current_ma)
    currents = estimate.by_state(float(np.median(power_dbm)))

    predicted_mw: dict[str, Floats] = {
        "Calibrated": shares @ estimate.mean_ma * voltage_v,
        "Profile": shares @ hardware.currents_ma * voltage_v,
    }
    time_axis = ("Seconds", windows.start_s[is_covered] - trace.time_s[0])
    result = replace(
        totals,
        windows=len(shares),
        currents_ma={state: current.mean for state, current in currents.items()},
        intervals_ma={state: current.interval for state, current in currents.items()},
        unidentified=[state for state, current in currents.items() if not current.identified],
        held_out_error_pct=_held_out_errors_pct(hardware, shares, current_ma),
        comparison=Comparison("Power (mW)", current_ma * voltage_v, predicted_mw, time_axis),
    )
    return result, estimate.mean_ma


def calibrate_energy(
    file: Path | str,
    *,
    states: Path | str | None = None,
    scenario: Scenario | str | Path | None = None,
    hardware: str | None = None,
    voltage_v: float | None = None,
    calibration_out: Path | str | None = None,
) -> EnergyCalibration:
    """Measure the energy in a power trace and, given state times, the current in each radio state.

    A gap of over ten usual intervals between samples is left out and reported. A current that the
    data cannot tell leans on the hardware profile, and is listed as ``unidentified``.

    :param file: An IoT-LAB ``.oml`` file, or a table of time with power, or with current and
        voltage. Units are read from headings such as ``time_s`` and ``Current (uA)``.
    :param states: A table with a row for each window: ``tx_s``, ``rx_s``, ``idle_s``, ``sleep_s``,
        and perhaps ``start_s``, ``end_s`` and ``tx_power_dbm``. Times are on the trace's clock or
        from its start. Without them, windows follow each other.
    :param scenario: Without ``states``, this is simulated to give the state times, which can
        reveal only the current that dominates. It also gives the default hardware and power.
    :param hardware: The name of the packaged profile to start from. The default is the scenario's
        hardware, or else ``iotlab-m3``.
    :param voltage_v: The supply's voltage, for a table that has only a current.
    :param calibration_out: A ``calibration_file`` to put the currents in. The rest of it is kept.
    :returns: The energy and mean power; and, with ``states`` or ``scenario``, the currents.
    :raises InputError: If a file cannot be read or lacks a column, the hardware is unknown, or no
        window lies within the trace.

    Here a radio listens for ten seconds, and draws 12 mA at 3 V:

    >>> import tempfile
    >>> rows = [f"{second},3.0,12.0" for second in range(11)]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     trace = Path(folder, "trace.csv")
    ...     _ = trace.write_text("\\n".join(["time_s,voltage_v,current_ma", *rows]))
    ...     states = Path(folder, "states.csv")
    ...     _ = states.write_text("tx_s,rx_s\\n0,5\\n0,5")
    ...     result = calibrate_energy(trace, states=states)
    >>> round(result.energy_j, 2), round(result.power_mw, 1)
    (0.36, 36.0)
    >>> round(result.currents_ma["rx"], 1)
    12.0
    >>> "tx" in result.unidentified  # it never transmitted
    True
    """
    if voltage_v is not None and not 0 < voltage_v <= 1_000:
        raise InputError(f"the voltage must be above 0 and at most 1,000, not {voltage_v}")
    if calibration_out and states is None and scenario is None:
        raise InputError("there are currents to save only with state times or a scenario")
    scenario = None if scenario is None else as_scenario(scenario)
    profile = _profile(hardware, scenario)
    trace = read_power_trace(Path(file), voltage_v)
    totals = _totals(trace, profile)
    if states is not None:
        windows = read_windows(Path(states), trace, _usual_power_dbm(profile, scenario))
    elif scenario:
        windows = simulate_windows(scenario, trace)
    else:
        return totals
    result, currents_ma = _with_currents(totals, trace, windows, profile)
    if calibration_out:
        fitted = replace(profile.with_currents(currents_ma), voltage_v=result.voltage_v)
        update_learned(Path(calibration_out), currents=LearnedCurrents.of(fitted))
    return result
