"""The current in each radio state, pooled over a fleet (COSIMIA, section 4.4, made recursive).

Mean current is linear in the share of time at each of ``hardware.CURRENTS``. Two kinds of row
feed a non-negative Bayesian regression:

- A *level* is one device's window. Devices differ, and their differences do not average out over
  time, so levels never weigh more than one look at the fleet.
- A *change* is the difference between two windows of one device. The device's own deviation
  cancels, so changes reveal single currents even when the shares barely vary.

Old rows fade but the hardware prior stays, so the estimate is bounded however long it runs.
River's ``BayesianLinearRegression`` forgets its prior too, and then turns to NaN.
"""

from dataclasses import dataclass

import numpy as np

from twinloop_sim.arrays import Bools, Floats
from twinloop_sim.calibrate.energy.currents import (
    CurrentEstimate,
    moments,
    solve_currents,
    unexplained_ma,
)
from twinloop_sim.radio.hardware import CURRENTS, Hardware
from twinloop_streams.learners.protocol import Saved

_SIZE = len(CURRENTS)
_FADE = 0.95  # for each window: a memory of about 20, which trades noise against following change
_DEVICE_SPREAD = 0.05  # how far a device's current is assumed to be from the fleet's, as a share
_LEAST_METER_NOISE = 0.002  # so that a steady meter's rows never get unbounded weight
_METER_NOISE_PRIOR_ROWS = 20  # the changes that the meter noise known so far counts as
_OUTLIER_RATIO = 3.0  # a current this many times above or below the prediction is not believed
_OUTLIER_PATIENCE = 3  # windows, or devices in one window, after which outliers are the new normal
_HUBER = 2.5  # standard deviations, beyond which a row's weight falls
_REWEIGHTINGS = 3  # each costs one more solution of the regression
_MEDIAN_ABSOLUTE_NORMAL = 0.6745  # the median of the size of a standard normal number


@dataclass(frozen=True)
class Readings:
    """One window's shares of time and mean current, with a row for each device.

    The earlier window is NaN where no change can be taken.
    """

    shares: Floats
    current_ma: Floats
    earlier_shares: Floats
    earlier_current_ma: Floats


@dataclass(frozen=True)
class _Changes:
    """The differences between two windows, with a row for each device that has both."""

    shares: Floats
    current_ma: Floats
    mean_current_ma: Floats  # of the two windows


def _changes_in(readings: Readings, believed: Bools) -> _Changes:
    change_ma = readings.current_ma - readings.earlier_current_ma
    paired = believed & ~np.isnan(change_ma)
    return _Changes(
        shares=(readings.shares - readings.earlier_shares)[paired],
        current_ma=change_ma[paired],
        mean_current_ma=readings.current_ma[paired] - change_ma[paired] / 2,
    )


def _is_near_one(ratio: Floats) -> Bools:
    return np.abs(np.log(ratio)) < np.log(_OUTLIER_RATIO)


class Currents(Saved, omit_defaults=True):
    """Learns the current that a fleet's radios draw in each state."""

    levels: list[list[float]] = []  # second moments of shares and current
    changes: list[list[float]] = []
    windows: int = 0
    surprises: int = 0  # successive windows in which most rows were outliers
    unexplained_ma: float = 0.0  # by the profile, at first sight; the prior must allow for it
    meter_noise: float = 0.02  # of one window, as a share of its current

    def predict(self, hardware: Hardware) -> CurrentEstimate:
        """Estimate the currents, with the hardware's profile as the prior."""
        levels, changes = self._moments()
        return solve_currents(hardware, self.unexplained_ma, levels + changes)

    def forget(self) -> None:
        """Drop the rows that were learned, which leaves the prior."""
        self.levels = []
        self.changes = []
        self.windows = 0

    def learn(self, hardware: Hardware, readings: Readings) -> Bools:
        """Take one window's readings, and return which of its rows were believed."""
        believed = self._screen_outliers(hardware, readings)
        if not believed.any():
            return believed
        shares = readings.shares[believed]
        current_ma = readings.current_ma[believed]
        changes = _changes_in(readings, believed)
        if not self.windows:
            self.unexplained_ma = unexplained_ma(hardware, shares, current_ma)
        self.windows += 1
        change_error_ma = self._add_rows(hardware, shares, current_ma, changes)
        if len(change_error_ma):
            self._learn_meter_noise(change_error_ma / changes.mean_current_ma)
        return believed

    def _moments(self) -> tuple[Floats, Floats]:
        """The moments of the levels and of the changes, as arrays."""
        zeros = np.zeros((_SIZE + 1, _SIZE + 1))
        return np.array(self.levels or zeros), np.array(self.changes or zeros)

    def _screen_outliers(self, hardware: Hardware, readings: Readings) -> Bools:
        """Return which rows to believe. If outliers have become the rule, start afresh."""
        predicted_ma = readings.shares @ self.predict(hardware).mean_ma
        ratio = readings.current_ma / (predicted_ma + 1e-9)
        believed = _is_near_one(ratio)
        self.surprises = 0 if believed.mean() >= 0.5 else self.surprises + 1
        patience = 1 if len(ratio) >= _OUTLIER_PATIENCE else _OUTLIER_PATIENCE
        if self.surprises >= patience:
            self.forget()
            self.surprises = 0
            believed = _is_near_one(ratio / np.median(ratio))
        return believed

    def _add_rows(
        self, hardware: Hardware, shares: Floats, current_ma: Floats, changes: _Changes
    ) -> Floats:
        """Add a window to the moments, and return the size of each change's error.

        Rows are reweighted, so that a wild one counts for no more than a mild one.
        """
        old_levels, old_changes = self._moments()
        gain = max(1 / self.windows, 1 - _FADE)
        level_noise = np.hypot(_DEVICE_SPREAD, self.meter_noise) * current_ma
        two_readings_noise = 2**0.5 * self.meter_noise * changes.mean_current_ma
        change_noise = np.hypot(two_readings_noise, _DEVICE_SPREAD * changes.current_ma)

        level_scale = level_noise
        change_scale = change_noise
        for _ in range(_REWEIGHTINGS):
            new_levels = moments(shares, current_ma, level_scale)
            new_changes = moments(changes.shares, changes.current_ma, change_scale)
            all_levels = (1 - gain) * old_levels + gain * new_levels
            all_changes = _FADE * old_changes + new_changes
            estimate = solve_currents(hardware, self.unexplained_ma, all_levels + all_changes)
            level_error_ma = np.abs(current_ma - shares @ estimate.mean_ma)
            change_error_ma = np.abs(changes.current_ma - changes.shares @ estimate.mean_ma)
            level_scale = np.maximum(level_noise, level_error_ma / _HUBER)
            change_scale = np.maximum(change_noise, change_error_ma / _HUBER)
        self.levels = all_levels.tolist()
        self.changes = all_changes.tolist()
        return change_error_ma

    def _learn_meter_noise(self, relative_errors: Floats) -> None:
        """Update the meter noise from the errors of changes, each of which has two readings."""
        observed = float(np.median(relative_errors)) / (_MEDIAN_ABSOLUTE_NORMAL * 2**0.5)
        gain = len(relative_errors) / (len(relative_errors) + _METER_NOISE_PRIOR_ROWS)
        meter_noise = self.meter_noise + gain * (observed - self.meter_noise)
        self.meter_noise = max(meter_noise, _LEAST_METER_NOISE)
