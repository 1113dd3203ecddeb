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
_FADE = 0.95  # for each window
_DEVICE_SPREAD = 0.05
_LEAST_METER_NOISE = 0.002
_OUTLIER_RATIO = 3.0
_OUTLIER_PATIENCE = 3  # windows, after which an outlier is the new normal
_HUBER = 2.5


@dataclass(frozen=True)
class Readings:
    """A row for each device. The earlier window is NaN where no change can be taken."""

    shares: Floats
    current_ma: Floats
    earlier_shares: Floats
    earlier_current_ma: Floats


class Currents(Saved, omit_defaults=True):
    levels: list[list[float]] = []  # second moments of shares and current
    changes: list[list[float]] = []
    windows: int = 0
    surprises: int = 0
    unexplained_ma: float = 0.0  # by the profile, at first sight; the prior must allow for it
    meter_noise: float = 0.02  # of one window, as a share of its current

    def _stored(self) -> tuple[Floats, Floats]:
        nothing = np.zeros((_SIZE + 1, _SIZE + 1))
        return np.array(self.levels or nothing), np.array(self.changes or nothing)

    def predict(self, hardware: Hardware) -> CurrentEstimate:
        return solve_currents(hardware, self.unexplained_ma, np.add(*self._stored()))

    def forget(self) -> None:
        self.levels, self.changes, self.windows = [], [], 0

    def _believable(self, hardware: Hardware, readings: Readings) -> Bools:
        ratio = readings.current_ma / (readings.shares @ self.predict(hardware).mean_ma + 1e-9)
        usual = np.abs(np.log(ratio)) < np.log(_OUTLIER_RATIO)
        self.surprises = 0 if usual.mean() >= 0.5 else self.surprises + 1
        if self.surprises >= (1 if len(ratio) >= _OUTLIER_PATIENCE else _OUTLIER_PATIENCE):
            self.forget()
            self.surprises = 0
            usual = np.abs(np.log(ratio / np.median(ratio))) < np.log(_OUTLIER_RATIO)
        return usual

    def learn(self, hardware: Hardware, readings: Readings) -> Bools:
        """Returns which rows were believed."""
        believed = self._believable(hardware, readings)
        if not believed.any():
            return believed
        shares, current = readings.shares[believed], readings.current_ma[believed]
        step = current - readings.earlier_current_ma[believed]
        paired = ~np.isnan(step)
        step, step_shares = step[paired], (shares - readings.earlier_shares[believed])[paired]
        size = current[paired] - step / 2

        old_levels, old_changes = self._stored()
        if not self.windows:
            self.unexplained_ma = unexplained_ma(hardware, shares, current)
        self.windows += 1
        gain = max(1 / self.windows, 1 - _FADE)
        level_noise = np.hypot(_DEVICE_SPREAD, self.meter_noise) * current
        step_noise = np.hypot(2**0.5 * self.meter_noise * size, _DEVICE_SPREAD * step)
        level_scale, step_scale = level_noise, step_noise
        for _ in range(3):  # reweighting, so that a wild row counts for no more than a mild one
            levels = (1 - gain) * old_levels + gain * moments(shares, current, level_scale)
            changes = _FADE * old_changes + moments(step_shares, step, step_scale)
            mean = solve_currents(hardware, self.unexplained_ma, levels + changes).mean_ma
            step_error = np.abs(step - step_shares @ mean)
            level_scale = np.maximum(level_noise, np.abs(current - shares @ mean) / _HUBER)
            step_scale = np.maximum(step_noise, step_error / _HUBER)
        self.levels, self.changes = levels.tolist(), changes.tolist()
        if len(step):
            seen = float(np.median(step_error / size)) / (0.6745 * 2**0.5)
            pull = len(step) / (len(step) + 20)
            self.meter_noise = max(
                self.meter_noise + pull * (seen - self.meter_noise), _LEAST_METER_NOISE
            )
        return believed
