"""A path-loss model learned from positions, and its file: plain JSON, with no code in it.

It has three layers: log-distance; a regressor on what that leaves, which fades out away from the
data; and, at a link that was itself measured, what the regressor leaves in turn.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta, Struct

from twinloop_sim.arrays import Floats
from twinloop_sim.errors import InputError
from twinloop_sim.files.text import read_checked_text
from twinloop_sim.radio.propagation import LogDistance

FEATURES = 13  # the columns that ``features`` returns
# Distances from the nearest measured link, in units of the spacing between measured links. Both
# are judgements: larger values use the measurements more, at the risk of extrapolating from them.
_TRUSTED_SPACINGS = 2.0  # the regressor counts in full up to here, and fades out beyond
_SAME_LINK_SPACINGS = 0.2  # a measured link's own residual has faded to 1/e here
_CHUNK_LINKS = 4_096  # predicted at once; it trades memory against the number of calls
_MOST_DEPTH = 64  # ends the descent of a tree from a damaged file, whose nodes may form a cycle
_SHORTEST_LINK_M = 1e-3  # keeps the direction of a link of no length finite
_CACHED_TABLES = 32  # of losses, for each model; it trades memory against repeated work
Row = Annotated[list[float], Meta(min_length=FEATURES, max_length=FEATURES)]


def features(links_m: Floats) -> Floats:
    """The regressor's inputs, with a row for each link.

    The columns are the link's start and end (6), the logarithm of its length (1), its direction
    (3), and its extent along each axis (3).

    :param links_m: rows of six coordinates: where a link starts, and where it ends.
    """
    step_m = links_m[:, 3:] - links_m[:, :3]
    length_m = np.maximum(np.linalg.norm(step_m, axis=1, keepdims=True), _SHORTEST_LINK_M)
    log_length = np.log10(np.maximum(length_m, 1.0))
    return np.column_stack([links_m, log_length, step_m / length_m, np.abs(step_m)])


class SupportVectors(Struct, tag="svr"):
    """A fitted support-vector regressor with a Gaussian kernel, on standardised features."""

    centre: Row
    scale: Row
    gamma: float
    vectors: list[Row]
    weights: list[float]
    intercept: float

    def predict(self, rows: Floats) -> Floats:
        """The departure from log-distance, in dB, for each row of ``features``."""
        scaled = (rows - self.centre) / self.scale
        vectors = np.reshape(self.vectors, (-1, FEATURES))
        row_squares = (scaled**2).sum(axis=1)[:, None]
        vector_squares = (vectors**2).sum(axis=1)
        squared_distances = row_squares + vector_squares - 2 * scaled @ vectors.T
        return np.exp(-self.gamma * squared_distances) @ self.weights + self.intercept


class Trees(Struct, tag="trees"):
    """Fitted regression trees, whose predictions add up.

    Each node is a feature, a threshold, its left and right children, and a value. A leaf has a
    negative number for a child.
    """

    intercept: float
    trees: list[list[tuple[int, float, int, int, float]]]

    def predict(self, rows: Floats) -> Floats:
        """The departure from log-distance, in dB, for each row of ``features``."""
        total = np.full(len(rows), self.intercept)
        rows = rows.astype(np.float32)  # the precision at which scikit-learn's trees compare
        for tree in self.trees:
            total += _leaf_values(np.array(tree), rows)
        return total


def _leaf_values(nodes: Floats, rows: Floats) -> Floats:
    """Send all rows down one tree together, and return the value of the leaf that each reaches."""
    feature, left, right = nodes[:, [0, 2, 3]].T.astype(int)
    threshold = nodes[:, 1]
    value = nodes[:, 4]
    node = np.zeros(len(rows), dtype=int)
    for _ in range(_MOST_DEPTH):
        is_inner = left[node] >= 0
        if not is_inner.any():
            break
        goes_left = rows[np.arange(len(rows)), feature[node]] <= threshold[node]
        child = np.where(goes_left, left[node], right[node])
        node = np.where(is_inner, child, node)
    return value[node]


class LossModel(Struct, kw_only=True):
    """A learned path-loss model, as its file holds it."""

    format: Literal[1] = 1
    exponent: float
    reference_loss_db: float
    regressor: SupportVectors | Trees | None
    links_m: Annotated[list[tuple[float, float, float, float, float, float]], Meta(min_length=1)]
    leftovers_db: list[float]  # what the regressor leaves unexplained at each of those links
    spacing_m: Annotated[float, Meta(gt=0)]  # between neighbouring links
    fading_db: list[float]  # evenly spaced quantiles of the departure from a link's mean loss


@dataclass(frozen=True, kw_only=True, eq=False)
class LearnedLoss(LogDistance):
    """Log-distance path loss, corrected by what was measured nearby."""

    model: LossModel

    @classmethod
    def of(cls, model: LossModel) -> "LearnedLoss":
        """The path loss that a stored model describes."""
        return cls(model.exponent, model.reference_loss_db, model=model)

    @cached_property
    def _measured_links(self) -> Any:
        """A k-d tree that finds the measured link nearest to any other."""
        from scipy.spatial import KDTree

        return KDTree(self.model.links_m)

    def _departures_db(self, links_m: Floats) -> Iterator[Floats]:
        """How far each link's loss is from log-distance, one chunk of links at a time."""
        model = self.model
        for first in range(0, len(links_m), _CHUNK_LINKS):
            chunk = links_m[first : first + _CHUNK_LINKS]
            distance_m, nearest = self._measured_links.query(chunk)
            spacings = distance_m / model.spacing_m
            residual_weight = np.exp(-((spacings / _SAME_LINK_SPACINGS) ** 2))
            departure_db = np.array(model.leftovers_db)[nearest] * residual_weight
            if model.regressor:
                beyond_trusted = np.maximum(spacings / _TRUSTED_SPACINGS - 1, 0)
                regressor_weight = np.exp(-(beyond_trusted**2))
                departure_db += regressor_weight * model.regressor.predict(features(chunk))
            yield departure_db

    def of_links_db(self, links_m: Floats) -> Floats:
        return super().of_links_db(links_m) + np.concatenate([*self._departures_db(links_m)])

    @property
    def fading_db(self) -> float:
        """The standard deviation of the fading that was measured."""
        return float(np.std(self.model.fading_db or [0.0]))

    @cached_property
    def fading_shape(self) -> Floats:
        if not self.fading_db:
            return super().fading_shape
        return -np.array(self.model.fading_db) / self.fading_db

    @cached_property
    def _cached_table_db(self) -> Callable[[bytes, bytes], Floats]:
        """``_table_db`` with a cache, because runs ask about the same places again and again."""
        return lru_cache(maxsize=_CACHED_TABLES)(self._table_db)

    def _table_db(self, senders: bytes, receivers: bytes) -> Floats:
        """The loss from each sender to each receiver. Positions come as bytes, to be hashable."""
        senders_m = np.frombuffer(senders).reshape(-1, 3)
        receivers_m = np.frombuffer(receivers).reshape(-1, 3)
        starts_m = np.repeat(senders_m, len(receivers_m), 0)
        ends_m = np.tile(receivers_m, (len(senders_m), 1))
        links_m = self._in_measured_direction(starts_m, ends_m)
        return self.of_links_db(links_m).reshape(len(senders_m), -1)

    def _in_measured_direction(self, starts_m: Floats, ends_m: Floats) -> Floats:
        """Each link, turned round if that brings it nearer to a measured one.

        A channel is reciprocal, so a link measured one way serves for the other way too.
        """
        forward_m = np.hstack([starts_m, ends_m])
        backward_m = np.hstack([ends_m, starts_m])
        backward_distance_m, _ = self._measured_links.query(backward_m)
        forward_distance_m, _ = self._measured_links.query(forward_m)
        is_reversed = backward_distance_m < forward_distance_m
        return np.where(is_reversed[:, None], backward_m, forward_m)

    def mean_loss_db(self, senders_m: Floats, receivers_m: Floats) -> Floats:
        senders = senders_m.astype(float).tobytes()
        receivers = receivers_m.astype(float).tobytes()
        return self._cached_table_db(senders, receivers).copy()


@lru_cache(maxsize=8)
def parse_model(text: str) -> LearnedLoss:
    """Decode a model from its JSON text, and check that it gives finite losses at its own links."""
    try:
        loss = LearnedLoss.of(msgspec.json.decode(text, type=LossModel))
        is_sound = np.isfinite(loss.of_links_db(np.array(loss.model.links_m))).all()
    except (ValueError, IndexError, TypeError) as error:
        raise InputError(
            f"not a propagation model that this Twinloop can read ({error})"
        ) from error
    if not is_sound:
        raise InputError("the propagation model gives losses that are not numbers")
    return loss


def read_model(path: Path) -> str:
    """Check a model's file and return its text, which is what a scenario holds."""
    return read_checked_text(path, parse_model)
