"""Online COSIMIA as published (section 6, Algorithm 3): GP-UCB on the score itself."""

import numpy as np

from twinloop_sim.arrays import Ints
from twinloop_sim.search.bayesian import BayesianSearch

_MOST_CANDIDATES = 30_000  # scored for a proposal; it trades coverage of a large space against time
_DELTA = 0.1  # the chance that the bound of Srinivas et al. (2010), theorem 1, fails


class UpperConfidenceBound(BayesianSearch):
    """Tries the configuration whose score has the highest upper confidence bound."""

    method = "gp-ucb"

    def _prepare(self) -> None:
        self._model = self._new_model("score")

    def _most_promising(self) -> Ints:
        points = self._space.points
        step = len(self._told_indices)
        scores = self.scale().paper_score(self._observed())
        # The shifted scores are never positive, so the model does not take their logarithm.
        self._model.fit(points[self._told_indices], scores - 1)
        candidates = self._random.permutation(np.flatnonzero(self._untried))[:_MOST_CANDIDATES]
        beta = 2 * np.log(len(self._space) * step**2 * np.pi**2 / (6 * _DELTA))
        (bound,) = self._model.draw(points[candidates], np.sqrt([beta]))  # equation 5
        return candidates[np.argsort(-bound, kind="stable")]
