"""Has the fleet changed under the twin? If so, what has been learned of it must go."""

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.kpis import Kpis
from twinloop_streams.fleet_stage import physics
from twinloop_streams.fleet_stage.measured import Measured
from twinloop_streams.twin.calibration import Calibration
from twinloop_streams.twin.sampler import Rates
from twinloop_streams.twin.twin import Twin

SETTLING_WINDOWS = 3  # after a start or a drift, errors shrink because the twin is learning
# For this long after a device's settings change, an error is the model's, and is learned from.
_CHANGING_WINDOWS = 4

# These keep a device's delivery from looking certain, so that a few losses are not a drift.
_LEAST_PACKET_VARIANCE = 0.01  # where its chance is near 0 or 1
_DELIVERY_MODEL_ERROR = 0.005  # however many packets it sends


def is_settled(calibration: Calibration) -> bool:
    """Whether the twin has had time to catch up with the start, or with the last drift."""
    return calibration.version >= calibration.drifted_at + SETTLING_WINDOWS


def are_changing(twin: Twin) -> Bools:
    """Which members' settings have changed in the last few windows."""
    since = twin.calibration.version - _CHANGING_WINDOWS
    return np.array([m.changed_in is not None and m.changed_in > since for m in twin.members])


def _delivery_errors(
    measured: Measured, by_counters: Measured, rates: Rates, predicted: Kpis
) -> Floats:
    """How far each device's delivery is from the predicted one, in standard deviations."""
    simulated = measured.expected(rates)
    offset_pct = (predicted["delivery_pct"] or 0) - (simulated["delivery_pct"] or 0)
    chance = np.clip(rates.delivery + offset_pct / 100, 0.0, 1.0)
    packets = measured["packets_with_known_fate"]
    packets = np.where(packets > 0, packets, np.nan)
    sampling_variance = (chance * (1 - chance) + _LEAST_PACKET_VARIANCE) / packets
    deviation = np.sqrt(sampling_variance + _DELIVERY_MODEL_ERROR**2)
    return (by_counters.per("delivered", "packets_with_known_fate") - chance) / deviation


def look_for_drift(
    twin: Twin, measured: Measured, by_counters: Measured, rates: Rates, predicted: Kpis
) -> list[str]:
    """Return the measures whose errors have moved, and drop what that makes out of date.

    :param by_counters: the part of ``measured`` from devices that are not heard frame by frame
    """
    calibration = twin.calibration
    is_changing = are_changing(twin)
    errors = {
        "delivery": _delivery_errors(measured, by_counters, rates, predicted),
        "level": physics.level_errors(twin, by_counters),
        "power": physics.current_errors(twin, measured, rates),
    }
    if twin.network.mesh:  # each link follows its own level
        del errors["level"]
    if is_changing.any():  # the channel is shared, so every device's delivery may move
        del errors["delivery"]
    errors = {name: np.where(is_changing, np.nan, values) for name, values in errors.items()}
    for name, values in errors.items():
        calibration.drift.learn(name, values)
    if not is_settled(calibration):
        calibration.drift.forget()
        return []
    drift = []
    if any(calibration.drift.predict(name, values) for name, values in errors.items()):
        drift = [
            name
            for name, values in errors.items()
            if calibration.drift.predict(name, values, is_suspected=True)
        ]
        calibration.drifted_at = calibration.version + 1
        calibration.drifts += 1
        calibration.drift.forget()
    if {"delivery", "level"} & set(drift):
        calibration.site.forget()
    if "power" in drift:
        calibration.currents.forget()
        for member in twin.members:
            member.last_reading = None
    return drift
