"""Non-negative currents from energy and state times, with what the hardware profile suggests.

State times sum to the window's length and barely vary under one configuration, so least squares
alone would give some currents any value at all. The profile decides those, and they are marked.

Throughout, ``shares`` has a row for each window: the share of its time spent at each of
``CURRENTS``. ``current_ma`` is each window's measured mean current.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Z_SCORE
from twinloop_sim.radio.hardware import CURRENTS, STATES, Hardware

_SIZE = len(CURRENTS)
_IS_TRANSMIT = np.array([1.0, 1.0, 0.0, 0.0, 0.0])  # for each of CURRENTS
# A current counts as identified once its standard deviation is below this share of the prior's.
# A higher share would credit the data with currents that still owe much to the profile.
_IDENTIFIED_SHARE = 0.25

# The prior's standard deviations are judgements. Wider ones let the data move a current sooner,
# and let noise move it too.
# A state's own deviation, as a share of what the radio draws above sleep in that state.
_OWN_DEVIATION = 0.4
# A transmit current's own deviation is less by this, because most of its deviation is shared.
_TRANSMIT_REDUCTION = 0.3
# The deviation that the two transmit currents share, in the same terms.
_SHARED_TRANSMIT_DEVIATION = 0.4
# The board's deviation is at least the profile's sleep current and this much more.
_BOARD_MARGIN_MA = 0.01
# The share of the board's deviation that each state has to itself, so that sleep has some.
_OWN_SHARE_OF_BOARD = 0.005

# Added to a unit diagonal, so that rounding cannot make the Cholesky factorisation fail.
_JITTER = 1e-13
# The noise, as a share of the mean current, when there are too few windows to estimate it.
_ASSUMED_NOISE = 0.01
# The least such share, so that a perfect fit does not get infinite weight.
_LEAST_NOISE = 1e-5


@dataclass(frozen=True)
class Current:
    """The estimate of one state's current, in mA."""

    mean: float
    interval: tuple[float, float]
    nominal: float  # what the profile says
    identified: bool  # whether the data decides it, rather than the profile


@dataclass(frozen=True)
class CurrentEstimate:
    """The joint estimate of all of ``CURRENTS``, and the prior that it started from."""

    hardware: Hardware
    mean_ma: Floats
    covariance: Floats
    prior_covariance: Floats

    def by_state(self, tx_power_dbm: float) -> dict[str, Current]:
        """The current in each of ``STATES``, for a radio that transmits at this power."""
        rows = self.hardware.exposure_s(np.eye(len(STATES)), np.full(len(STATES), tx_power_dbm))
        return {state: self._weighted(row) for state, row in zip(STATES, rows, strict=True)}

    def _weighted(self, weights: Floats) -> Current:
        """The estimate of a weighted sum of ``CURRENTS``."""
        mean = float(weights @ self.mean_ma)
        deviation = max(float(weights @ self.covariance @ weights), 0) ** 0.5
        # The board's share of the prior is settled by any reading, so it counts only for sleep.
        board_variance = self.prior_covariance[-1, 0]  # all that sleep and transmit have in common
        sleep_weight = weights[-1]
        settled_variance = board_variance * (1 - sleep_weight)
        prior_variance = float(weights @ self.prior_covariance @ weights - settled_variance)
        return Current(
            mean=mean,
            interval=(max(mean - Z_SCORE * deviation, 0.0), mean + Z_SCORE * deviation),
            nominal=float(weights @ self.hardware.currents_ma),
            identified=deviation**2 < _IDENTIFIED_SHARE**2 * prior_variance,
        )


def moments(shares: Floats, current_ma: Floats, noise_ma: Floats) -> Floats:
    """The weighted sums of products that a regression needs of its rows.

    Those of several sets of rows add up, so the rows themselves need not be kept.

    :param noise_ma: The standard deviation of each window's current.
    """
    rows = np.column_stack([shares, current_ma]) / noise_ma[:, None]
    return rows.T @ rows


def unexplained_ma(hardware: Hardware, shares: Floats, current_ma: Floats) -> float:
    """The size of the median difference between the measured current and the profile's."""
    return abs(float(np.median(current_ma - shares @ hardware.currents_ma)))


def _prior_covariance(hardware: Hardware, unexplained: float) -> Floats:
    """How far the true currents may be from the profile's.

    A board adds the same to every state, and the two transmit currents rise together.
    """
    radio_ma = hardware.currents_ma - hardware.sleep_ma
    board_ma = max(hardware.sleep_ma + _BOARD_MARGIN_MA, unexplained)
    own_share = _OWN_DEVIATION - _TRANSMIT_REDUCTION * _IS_TRANSMIT
    own_ma = own_share * radio_ma + _OWN_SHARE_OF_BOARD * board_ma
    shared_ma = _SHARED_TRANSMIT_DEVIATION * radio_ma * _IS_TRANSMIT
    return np.diag(own_ma**2) + np.outer(shared_ma, shared_ma) + board_ma**2


def solve_currents(hardware: Hardware, unexplained: float, sums: Floats) -> CurrentEstimate:
    """Find the most probable non-negative currents, given the profile and the data.

    :param unexplained: How far the profile misses, from :func:`unexplained_ma`. The prior allows
        for a board that draws this much.
    :param sums: The data, from :func:`moments`.
    """
    prior_covariance = _prior_covariance(hardware, unexplained)
    prior_precision = np.linalg.inv(prior_covariance)
    precision = prior_precision + sums[:_SIZE, :_SIZE]
    information = prior_precision @ hardware.currents_ma + sums[:_SIZE, _SIZE]

    # Currents span five orders of magnitude, so the system is scaled to a unit diagonal.
    scale = 1 / np.sqrt(np.diag(precision))
    scaled_precision = precision * np.outer(scale, scale) + _JITTER * np.eye(_SIZE)
    root = np.linalg.cholesky(scaled_precision)
    scaled_mean, _ = nnls(root.T, np.linalg.solve(root, scale * information))
    covariance = np.linalg.inv(scaled_precision) * np.outer(scale, scale)
    return CurrentEstimate(hardware, scale * scaled_mean, covariance, prior_covariance)


def _noise_ma(shares: Floats, current_ma: Floats) -> float:
    """The standard deviation of a window's current, from what least squares leaves."""
    degrees_of_freedom = len(current_ma) - np.linalg.matrix_rank(shares)
    typical_ma = float(np.abs(current_ma).mean()) or 1.0
    if degrees_of_freedom <= 0:
        return _ASSUMED_NOISE * typical_ma
    _, residual_norm_ma = nnls(shares, current_ma)
    return max(residual_norm_ma / degrees_of_freedom**0.5, _LEAST_NOISE * typical_ma)


def fit_currents(hardware: Hardware, shares: Floats, current_ma: Floats) -> CurrentEstimate:
    """Estimate the currents from all windows at once: the regression of COSIMIA's algorithm 1."""
    noise_ma = np.full(len(shares), _noise_ma(shares, current_ma))
    sums = moments(shares, current_ma, noise_ma)
    return solve_currents(hardware, unexplained_ma(hardware, shares, current_ma), sums)
