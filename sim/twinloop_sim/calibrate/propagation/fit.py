"""Fitting the path-loss model (P-MLPL, section 2), with its regressor chosen by validation."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial import KDTree
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.svm import SVR

from twinloop_sim.arrays import Bools, Floats, Ints
from twinloop_sim.errors import InputError, LimitError
from twinloop_sim.radio.learned_loss import LossModel, SupportVectors, Trees, features

MAX_LINKS = 50_000
_OUTLIER_Z = 5.0
_FOLDS = 4
_MOST_VECTORS = 4_000  # support-vector fitting is quadratic in its rows
_FADING_QUANTILES = 500
_LEAST_LINKS_TO_LEARN = 8

Regressor = SupportVectors | Trees | None
Learner = Callable[[Floats, Floats], Regressor]


@dataclass(frozen=True)
class Links:
    """Samples, gathered by link."""

    links_m: Floats
    mean_db: Floats
    samples: Ints
    fading_db: Floats  # each sample's departure from its link's mean, where a link has several
    outliers: int


def gather(links_m: Floats, loss_db: Floats) -> Links:
    """Samples more than five standard deviations from their link's mean are left out."""
    known = ~np.isnan(loss_db)
    if not known.any():
        raise InputError(
            "there is no loss to learn from: give loss_db, rssi_dbm, or snr_db and noise_dbm"
        )
    places_m, link = np.unique(links_m[known], axis=0, return_inverse=True)
    loss_db = loss_db[known]

    def by_link(values: Floats, chosen: Bools) -> Floats:
        return np.bincount(link, values * chosen) / np.bincount(link, chosen)

    every = np.ones(len(link), dtype=bool)
    departure_db = loss_db - by_link(loss_db, every)[link]
    kept = np.abs(departure_db) <= _OUTLIER_Z * np.sqrt(by_link(departure_db**2, every))[link]
    mean_db, samples = by_link(loss_db, kept), np.bincount(link[kept])
    fading_db = (loss_db - mean_db[link])[kept & (samples[link] > 1)]
    return Links(places_m, mean_db, samples, fading_db, int((~kept).sum()))


def _support_vectors(penalty: float, gamma: float, rows: Floats, targets: Floats) -> Regressor:
    centre, scale = rows.mean(axis=0), np.where(np.ptp(rows, axis=0) > 1e-9, rows.std(axis=0), 1e9)
    some = np.random.default_rng(0).permutation(len(rows))[:_MOST_VECTORS]
    fitted = SVR(C=penalty, gamma=gamma, epsilon=0.5).fit(
        (rows[some] - centre) / scale, targets[some]
    )
    vectors, weights = fitted.support_vectors_.tolist(), fitted.dual_coef_[0].tolist()
    return SupportVectors(
        centre.tolist(), scale.tolist(), gamma, vectors, weights, float(fitted.intercept_[0])
    )


def _boosted_trees(depth: int, rows: Floats, targets: Floats) -> Regressor:
    rate = 0.04
    fitted = GradientBoostingRegressor(
        n_estimators=200,
        learning_rate=rate,
        max_depth=depth,
        subsample=0.7,
        max_features=0.4,
        min_samples_leaf=3,
        random_state=0,
    ).fit(rows, targets)
    trees = []
    for (estimator,) in fitted.estimators_:
        tree = estimator.tree_
        columns = (
            np.maximum(tree.feature, 0),
            tree.threshold,
            tree.children_left,
            tree.children_right,
            rate * tree.value.ravel(),
        )
        trees.append(list(zip(*(column.tolist() for column in columns), strict=True)))
    return Trees(float(targets.mean()), trees)


QUICK_LEARNERS: dict[str, Learner] = {
    "log-distance": lambda _rows, _targets: None,
    "SVR, smooth": partial(_support_vectors, 3.0, 0.1),
    "SVR, detailed": partial(_support_vectors, 10.0, 0.4),
}
LEARNERS = QUICK_LEARNERS | {
    "boosted trees, shallow": partial(_boosted_trees, 3),
    "boosted trees, deep": partial(_boosted_trees, 7),
}


def _folds(links_m: Floats) -> Iterator[Bools]:
    """Whole places are held out, because a model is asked about places that it has not seen."""
    places, place = np.unique(links_m.reshape(-1, 3), axis=0, return_inverse=True)
    fold = np.random.default_rng(0).permutation(len(places)) % (2 * _FOLDS)
    fold[np.bincount(place) > len(links_m) / 3] = -1  # a gateway is at one end of most links
    ends = fold[place].reshape(-1, 2)
    is_star = (ends < 0).any(axis=1).mean() > 0.5
    for number in range(_FOLDS):
        held = ((ends >= 0) & (ends % _FOLDS == number) if is_star else ends == number).any(axis=1)
        if 0 < held.sum() < len(held) - 3:
            yield held


def _predict(regressor: Regressor, rows: Floats) -> Floats:
    return regressor.predict(rows) if regressor else np.zeros(len(rows))


def _log_distance(decades: Floats, loss_db: Floats) -> tuple[float, float]:
    """Links of much the same length say nothing about the exponent, and get that of free space."""
    slope = np.polyfit(decades, loss_db, 1)[0] if np.ptp(decades) > 0.1 else 20.0
    slope = float(np.clip(slope, 0.0, 80.0))
    return slope / 10, float(np.mean(loss_db - slope * decades))


def fit_loss_model(
    links: Links, learners: Mapping[str, Learner] = LEARNERS
) -> tuple[LossModel, dict[str, float]]:
    """Returns the model, and each learner's mean absolute error on places held out."""
    if len(links.mean_db) > MAX_LINKS:
        raise LimitError(
            f"{len(links.mean_db):,} distinct links are past the limit of {MAX_LINKS:,}; "
            "round the positions"
        )
    rows = features(links.links_m)
    exponent, reference_db = _log_distance(rows[:, 6], links.mean_db)
    targets = links.mean_db - reference_db - 10 * exponent * rows[:, 6]
    folds = list(_folds(links.links_m)) if len(rows) >= _LEAST_LINKS_TO_LEARN else []
    errors = {
        name: float(
            np.abs(
                np.concatenate(
                    [
                        targets[held] - _predict(learn(rows[~held], targets[~held]), rows[held])
                        for held in folds
                    ]
                )
            ).mean()
        )
        for name, learn in learners.items()
        if folds
    }
    regressor = learners[min(errors, key=errors.__getitem__)](rows, targets) if errors else None
    leftovers_db = targets - _predict(regressor, rows)
    # A link's own mean counts for more, the more samples are behind it.
    fading_db = links.fading_db if len(links.fading_db) else np.zeros(1)
    spread_db2 = max(min(errors.values(), default=0.0) ** 2, float(leftovers_db.var()), 1e-6)
    leftovers_db *= spread_db2 / (spread_db2 + fading_db.var() / links.samples)
    apart_m = KDTree(links.links_m).query(links.links_m, k=2)[0][:, 1]
    model = LossModel(
        exponent=exponent,
        reference_loss_db=reference_db,
        regressor=regressor,
        links_m=list(map(tuple, links.links_m.tolist())),
        leftovers_db=leftovers_db.round(3).tolist(),
        spacing_m=float(np.percentile(apart_m, 90)) if len(rows) > 1 else 1.0,
        fading_db=np.quantile(fading_db, (np.arange(_FADING_QUANTILES) + 0.5) / _FADING_QUANTILES)
        .round(3)
        .tolist(),
    )
    return model, errors
