"""A belief about one KPI over the whole space."""

import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.search.surrogates.protocol import Surrogate

_GROWTH_BEFORE_TUNING = 1.2  # hyperparameters are refitted when the data has grown by this much


class KpiModel:
    """A surrogate, fitted on the scale that makes its KPI smoothest."""

    def __init__(self, surrogate: Surrogate, *, is_percentage: bool = False) -> None:
        self._surrogate, self._may_be_percentage = surrogate, is_percentage
        self._tuned_on = self._known = 0
        self._is_percentage = self._is_logarithmic = False
        self._centre, self._spread = 0.0, 1.0

    def _warp(self, values: Floats) -> Floats:
        if self._is_percentage:
            return np.arcsin(np.sqrt(values / 100))
        return np.log(values) if self._is_logarithmic else values

    def _unwarp(self, warped: Floats) -> Floats:
        if self._is_percentage:
            return 100 * np.sin(np.clip(warped, 0, np.pi / 2)) ** 2
        return np.exp(np.minimum(warped, 300.0)) if self._is_logarithmic else warped

    def fit(self, points: Floats, values: Floats) -> None:
        """Missing values are left out."""
        known = ~np.isnan(values)
        points, values = points[known], values[known]
        self._known = len(values)
        if not self._known:
            return
        self._is_percentage = self._may_be_percentage and 0 <= values.min() <= values.max() <= 100
        self._is_logarithmic = bool(values.min() > 0)
        warped = self._warp(values)
        self._centre, self._spread = warped.mean(), float(np.ptp(warped) and warped.std())
        if not self._spread:
            return
        tune = self._known >= _GROWTH_BEFORE_TUNING * self._tuned_on
        self._tuned_on = self._known if tune else self._tuned_on
        self._surrogate.fit(points, (warped - self._centre) / self._spread, tune=tune)

    def draw(self, points: Floats, normals: Floats) -> Floats:
        """The KPI at each point (columns), for each standard normal deviate (rows)."""
        if not self._known:
            return np.full((len(normals), len(points)), np.nan)
        is_flat = not self._spread
        mean, deviation = np.zeros((2, len(points))) if is_flat else self._surrogate.predict(points)
        return self._unwarp(self._centre + self._spread * (mean + np.outer(normals, deviation)))
