"""Non-negative currents from energy and state times, with what the hardware profile suggests.

State times sum to the window's length and barely vary under one configuration, so least squares
alone would give some currents any value at all. The profile decides those, and they are marked.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from twinloop_sim.arrays import Floats
from twinloop_sim.engine.estimate import Z_SCORE
from twinloop_sim.radio.hardware import CURRENTS, STATES, Hardware

_SIZE = len(CURRENTS)
_IDENTIFIED = 0.25  # of the prior's standard deviation


@dataclass(frozen=True)
class Current:
    mean: float
    interval: tuple[float, float]
    nominal: float
    identified: bool  # whether the data decides it, rather than the profile


@dataclass(frozen=True)
class CurrentEstimate:
    hardware: Hardware
    mean_ma: Floats  # of each of CURRENTS
    covariance: Floats
    prior_covariance: Floats

    def by_state(self, tx_power_dbm: float) -> dict[str, Current]:
        rows = self.hardware.exposure_s(np.eye(len(STATES)), np.full(len(STATES), tx_power_dbm))
        return {state: self._weighted(row) for state, row in zip(STATES, rows, strict=True)}

    def _weighted(self, weights: Floats) -> Current:
        mean, deviation = (
            float(weights @ self.mean_ma),
            max(float(weights @ self.covariance @ weights), 0) ** 0.5,
        )
        # The board's share of the prior is settled by any reading, so it counts only for sleep.
        board = self.prior_covariance[-1, 0] * (1 - weights[-1])
        unsettled = float(weights @ self.prior_covariance @ weights - board)
        return Current(
            mean,
            (max(mean - Z_SCORE * deviation, 0.0), mean + Z_SCORE * deviation),
            float(weights @ self.hardware.currents_ma),
            deviation**2 < _IDENTIFIED**2 * unsettled,
        )


def moments(shares: Floats, current_ma: Floats, noise_ma: Floats) -> Floats:
    """All that a regression needs of its rows. Those of several sets of rows add up."""
    rows = np.column_stack([shares, current_ma]) / noise_ma[:, None]
    return rows.T @ rows


def unexplained_ma(hardware: Hardware, shares: Floats, current_ma: Floats) -> float:
    return abs(float(np.median(current_ma - shares @ hardware.currents_ma)))


def _prior_covariance(hardware: Hardware, unexplained: float) -> Floats:
    """A board adds the same to every state, and the two transmit currents rise together."""
    radio, transmits = hardware.currents_ma - hardware.sleep_ma, np.array([1.0, 1, 0, 0, 0])
    board = max(hardware.sleep_ma + 0.01, unexplained)
    own = (0.4 - 0.3 * transmits) * radio + 0.005 * board
    shared = 0.4 * radio * transmits
    return np.diag(own**2) + np.outer(shared, shared) + board**2


def solve_currents(hardware: Hardware, unexplained: float, sums: Floats) -> CurrentEstimate:
    """``unexplained`` is how far the profile misses at first sight, which the prior allows for."""
    prior_covariance = _prior_covariance(hardware, unexplained)
    prior_precision = np.linalg.inv(prior_covariance)
    precision = prior_precision + sums[:_SIZE, :_SIZE]
    information = prior_precision @ hardware.currents_ma + sums[:_SIZE, _SIZE]
    unit = 1 / np.sqrt(np.diag(precision))  # currents span five orders of magnitude
    scaled = precision * np.outer(unit, unit) + 1e-13 * np.eye(_SIZE)
    root = np.linalg.cholesky(scaled)
    mean = unit * nnls(root.T, np.linalg.solve(root, unit * information))[0]
    return CurrentEstimate(
        hardware, mean, np.linalg.inv(scaled) * np.outer(unit, unit), prior_covariance
    )


def fit_currents(hardware: Hardware, shares: Floats, current_ma: Floats) -> CurrentEstimate:
    """Algorithm 1's regression, over all windows. The noise is what least squares leaves."""
    spare = len(current_ma) - np.linalg.matrix_rank(shares)
    size_ma = float(np.abs(current_ma).mean()) or 1.0
    noise_ma = nnls(shares, current_ma)[1] / spare**0.5 if spare > 0 else 0.01 * size_ma
    sums = moments(shares, current_ma, np.full(len(shares), max(noise_ma, 1e-5 * size_ma)))
    return solve_currents(hardware, unexplained_ma(hardware, shares, current_ma), sums)
