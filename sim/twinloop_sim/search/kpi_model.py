"""A probabilistic model of one KPI over the whole space."""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.search.surrogates.protocol import Surrogate

# Hyperparameters are refitted when the data has grown by this factor. It trades how well they fit
# against the time that tuning takes.
_GROWTH_BEFORE_TUNING = 1.2
_LARGEST_LOGARITHM = 300.0  # keeps a wild prediction finite, even when it is squared


class KpiModel:
    """A surrogate, fitted on the scale that makes its KPI smoothest.

    A percentage goes through the arcsine of its square root, and any other positive KPI through
    its logarithm. The result is standardised for the surrogate.
    """

    def __init__(self, surrogate: Surrogate, *, is_percentage: bool = False) -> None:
        self._surrogate = surrogate
        self._may_be_percentage = is_percentage
        self._samples = 0
        self._samples_when_tuned = 0
        self._is_percentage = False
        self._is_logarithmic = False
        self._centre = 0.0
        self._spread = 1.0

    def _warp(self, values: Floats) -> Floats:
        if self._is_percentage:
            return np.arcsin(np.sqrt(values / 100))
        if self._is_logarithmic:
            return np.log(values)
        return values

    def _unwarp(self, warped: Floats) -> Floats:
        if self._is_percentage:
            return 100 * np.sin(np.clip(warped, 0, np.pi / 2)) ** 2
        if self._is_logarithmic:
            return np.exp(np.minimum(warped, _LARGEST_LOGARITHM))
        return warped

    def fit(self, points: Floats, values: Floats) -> None:
        """Fit the model to the KPI's value at each point. Missing values (NaN) are left out."""
        is_known = ~np.isnan(values)
        points = points[is_known]
        values = values[is_known]
        self._samples = len(values)
        if not self._samples:
            return
        self._is_percentage = self._may_be_percentage and 0 <= values.min() <= values.max() <= 100
        self._is_logarithmic = bool(values.min() > 0)
        warped = self._warp(values)
        self._centre = warped.mean()
        # Rounding can give equal values a standard deviation above zero, but not a range.
        self._spread = float(warped.std()) if np.ptp(warped) else 0.0
        if not self._spread:
            return
        tune = self._samples >= _GROWTH_BEFORE_TUNING * self._samples_when_tuned
        if tune:
            self._samples_when_tuned = self._samples
        self._surrogate.fit(points, (warped - self._centre) / self._spread, tune=tune)

    def draw(self, points: Floats, normals: Floats) -> Floats:
        """The KPI at each point (columns), for each standard normal deviate (rows)."""
        if not self._samples:
            return np.full((len(normals), len(points)), np.nan)
        if self._spread:
            mean, deviation = self._surrogate.predict(points)
        else:  # the KPI has been constant, so the surrogate was not fitted
            mean = deviation = np.zeros(len(points))
        standardised = mean + np.outer(normals, deviation)
        return self._unwarp(self._centre + self._spread * standardised)
