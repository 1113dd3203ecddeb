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
from twinloop_sim.files.text import read_text
from twinloop_sim.radio.propagation import LogDistance

FEATURES = 13
_TRUSTED_SPACINGS = 2.0
_SAME_LINK = 0.2  # of the spacing
_CHUNK = 4_096
_MOST_DEPTH = 64
Row = Annotated[list[float], Meta(min_length=FEATURES, max_length=FEATURES)]


def features(links_m: Floats) -> Floats:
    """A link is a row of six: where it starts and ends. Its length and direction are added."""
    step_m = links_m[:, 3:] - links_m[:, :3]
    length_m = np.maximum(np.linalg.norm(step_m, axis=1, keepdims=True), 1e-3)
    return np.column_stack(
        [links_m, np.log10(np.maximum(length_m, 1.0)), step_m / length_m, np.abs(step_m)]
    )


class SupportVectors(Struct, tag="svr"):
    centre: Row
    scale: Row
    gamma: float
    vectors: list[Row]
    weights: list[float]
    intercept: float

    def predict(self, rows: Floats) -> Floats:
        scaled, vectors = (
            (rows - self.centre) / self.scale,
            np.reshape(self.vectors, (-1, FEATURES)),
        )
        squares = (
            (scaled**2).sum(axis=1)[:, None] + (vectors**2).sum(axis=1) - 2 * scaled @ vectors.T
        )
        return np.exp(-self.gamma * squares) @ self.weights + self.intercept


class Trees(Struct, tag="trees"):
    """Each node is a feature, a threshold, its two children and a value. A leaf has no child."""

    intercept: float
    trees: list[list[tuple[int, float, int, int, float]]]

    def predict(self, rows: Floats) -> Floats:
        total, rows = np.full(len(rows), self.intercept), rows.astype(np.float32)
        for tree in self.trees:
            table = np.array(tree)
            feature, left, right = table[:, [0, 2, 3]].T.astype(int)
            node = np.zeros(len(rows), dtype=int)
            for _ in range(_MOST_DEPTH):
                if not (is_inner := left[node] >= 0).any():
                    break
                goes_left = rows[np.arange(len(rows)), feature[node]] <= table[node, 1]
                node = np.where(is_inner, np.where(goes_left, left[node], right[node]), node)
            total += table[node, 4]
        return total


class LossModel(Struct, kw_only=True):
    format: Literal[1] = 1
    exponent: float
    reference_loss_db: float
    regressor: SupportVectors | Trees | None
    links_m: Annotated[list[tuple[float, float, float, float, float, float]], Meta(min_length=1)]
    leftovers_db: list[float]  # at each of those links
    spacing_m: Annotated[float, Meta(gt=0)]  # between neighbouring links
    fading_db: list[float]  # evenly spaced quantiles of the departure from a link's mean loss


@dataclass(frozen=True, kw_only=True, eq=False)
class LearnedLoss(LogDistance):
    model: LossModel

    @classmethod
    def of(cls, model: LossModel) -> "LearnedLoss":
        return cls(model.exponent, model.reference_loss_db, model=model)

    @cached_property
    def _measured(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.model.links_m)

    def _departures_db(self, links_m: Floats) -> Iterator[Floats]:
        model = self.model
        for first in range(0, len(links_m), _CHUNK):
            chunk = links_m[first : first + _CHUNK]
            away_m, nearest = self._measured.query(chunk)
            away = away_m / model.spacing_m
            departure_db = np.array(model.leftovers_db)[nearest] * np.exp(
                -((away / _SAME_LINK) ** 2)
            )
            if model.regressor:
                trust = np.exp(-(np.maximum(away / _TRUSTED_SPACINGS - 1, 0) ** 2))
                departure_db += trust * model.regressor.predict(features(chunk))
            yield departure_db

    def of_links_db(self, links_m: Floats) -> Floats:
        return super().of_links_db(links_m) + np.concatenate([*self._departures_db(links_m)])

    @property
    def fading_db(self) -> float:
        return float(np.std(self.model.fading_db or [0.0]))

    @cached_property
    def fading_shape(self) -> Floats:
        if not self.fading_db:
            return super().fading_shape
        return -np.array(self.model.fading_db) / self.fading_db

    @cached_property
    def _cached_table_db(self) -> Callable[[bytes, bytes], Floats]:
        """Replications and configurations ask about the same places again and again."""
        return lru_cache(maxsize=32)(self._table_db)

    def _table_db(self, senders: bytes, receivers: bytes) -> Floats:
        senders_m, receivers_m = (
            np.frombuffer(side).reshape(-1, 3) for side in (senders, receivers)
        )
        starts_m, ends_m = (
            np.repeat(senders_m, len(receivers_m), 0),
            np.tile(receivers_m, (len(senders_m), 1)),
        )
        # A channel is reciprocal, so a link measured one way serves for the other way too.
        forth, back = np.hstack([starts_m, ends_m]), np.hstack([ends_m, starts_m])
        turns = self._measured.query(back)[0] < self._measured.query(forth)[0]
        return self.of_links_db(np.where(turns[:, None], back, forth)).reshape(len(senders_m), -1)

    def mean_loss_db(self, senders_m: Floats, receivers_m: Floats) -> Floats:
        return self._cached_table_db(
            senders_m.astype(float).tobytes(), receivers_m.astype(float).tobytes()
        ).copy()


@lru_cache(maxsize=8)
def parse_model(text: str) -> LearnedLoss:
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
    """Its text, which is what a scenario holds."""
    text = read_text(path)
    try:
        parse_model(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    return text
