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

# Bounds the time of a fit, and the size of the model's file, which lists every link.
MAX_LINKS = 50_000
# Standard deviations from its link's mean beyond which a sample is dropped. A lower value would
# begin to drop real fades.
_OUTLIER_Z = 5.0
# Every learner is fitted once for each fold, so more folds steady the choice but take longer.
_FOLDS = 4
# A fold is used only if it leaves at least this many links to fit to.
_LEAST_TRAINING_LINKS = 4
# With fewer links, validation cannot tell the learners apart, and log-distance is used alone.
_LEAST_LINKS_TO_LEARN = 8
# Support-vector fitting is quadratic in its rows, so it gets a random sample of this many.
_MOST_VECTORS = 4_000
# Support-vector regression ignores errors below this. A lower value keeps more vectors.
_SVR_TOLERANCE_DB = 0.5
# A feature whose range is below the first of these is divided by the second, which mutes it.
_LEAST_FEATURE_RANGE = 1e-9
_MUTING_SCALE = 1e9
# More quantiles follow the tails of the fading further, and make the model's file longer.
_FADING_QUANTILES = 500
# The column of ``features`` that holds log10 of a link's length.
_LOG_LENGTH = 6
# Lengths that span fewer decades than this (about 26%) say too little about the exponent.
_LEAST_DECADES = 0.1
# Slopes are in dB for each decade of distance, which is ten times the exponent.
_FREE_SPACE_SLOPE_DB = 20.0
# A judgement: a fit that is steeper than this is taken to be noise.
_STEEPEST_SLOPE_DB = 80.0

Regressor = SupportVectors | Trees | None
Learner = Callable[[Floats, Floats], Regressor]


@dataclass(frozen=True)
class Links:
    """Samples, gathered by link.

    :param links_m: A row for each distinct link: the position of its sender, then its receiver.
    :param mean_db: Each link's mean loss.
    :param samples: How many samples are behind each mean.
    :param fading_db: Each sample's departure from its link's mean, where a link has several.
    :param outliers: How many samples were left out.
    """

    links_m: Floats
    mean_db: Floats
    samples: Ints
    fading_db: Floats
    outliers: int


def gather(links_m: Floats, loss_db: Floats) -> Links:
    """Group samples by link, without those over five standard deviations from their link's mean.

    :param links_m: A row for each sample: the position of its sender, then its receiver.
    :param loss_db: Each sample's loss, or NaN where there is none.

    >>> links = gather(np.array([[0, 0, 0, 5, 0, 0]] * 2), np.array([60.0, 62.0]))
    >>> links.mean_db.tolist(), links.fading_db.tolist()
    ([61.0], [-1.0, 1.0])
    """
    known = ~np.isnan(loss_db)
    if not known.any():
        raise InputError(
            "there is no loss to learn from: give loss_db, rssi_dbm, or snr_db and noise_dbm"
        )
    distinct_m, link = np.unique(links_m[known], axis=0, return_inverse=True)
    loss_db = loss_db[known]

    def mean_by_link(values: Floats, chosen: Bools) -> Floats:
        return np.bincount(link, values * chosen) / np.bincount(link, chosen)

    every = np.ones(len(link), dtype=bool)
    departure_db = loss_db - mean_by_link(loss_db, every)[link]
    deviation_db = np.sqrt(mean_by_link(departure_db**2, every))
    kept = np.abs(departure_db) <= _OUTLIER_Z * deviation_db[link]

    mean_db = mean_by_link(loss_db, kept)
    samples = np.bincount(link[kept])
    fading_db = (loss_db - mean_db[link])[kept & (samples[link] > 1)]
    return Links(distinct_m, mean_db, samples, fading_db, outliers=int((~kept).sum()))


def _support_vectors(penalty: float, gamma: float, rows: Floats, targets: Floats) -> Regressor:
    """Fit support-vector regression to standardised features, and keep it as plain numbers."""
    centre = rows.mean(axis=0)
    varies = np.ptp(rows, axis=0) > _LEAST_FEATURE_RANGE
    scale = np.where(varies, rows.std(axis=0), _MUTING_SCALE)
    sample = np.random.default_rng(0).permutation(len(rows))[:_MOST_VECTORS]
    svr = SVR(C=penalty, gamma=gamma, epsilon=_SVR_TOLERANCE_DB)
    svr.fit((rows[sample] - centre) / scale, targets[sample])
    return SupportVectors(
        centre=centre.tolist(),
        scale=scale.tolist(),
        gamma=gamma,
        vectors=svr.support_vectors_.tolist(),
        weights=svr.dual_coef_[0].tolist(),
        intercept=float(svr.intercept_[0]),
    )


def _boosted_trees(depth: int, rows: Floats, targets: Floats) -> Regressor:
    """Fit gradient-boosted trees, and keep them as plain numbers."""
    learning_rate = 0.04
    fitted = GradientBoostingRegressor(
        n_estimators=200,
        learning_rate=learning_rate,
        max_depth=depth,
        subsample=0.7,
        max_features=0.4,
        min_samples_leaf=3,
        random_state=0,
    ).fit(rows, targets)
    trees = []
    for (estimator,) in fitted.estimators_:
        tree = estimator.tree_
        nodes = zip(
            np.maximum(tree.feature, 0).tolist(),  # scikit-learn gives a leaf a negative feature
            tree.threshold.tolist(),
            tree.children_left.tolist(),
            tree.children_right.tolist(),
            (learning_rate * tree.value.ravel()).tolist(),
            strict=True,
        )
        trees.append(list(nodes))
    return Trees(float(targets.mean()), trees)


# Each kind of regressor comes in a stiff and a flexible form, and validation chooses among them.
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
    """Yield, for each fold, which links are held out.

    Whole places are held out, because a model is asked about places that it has not seen. A link
    goes with either of its ends, so in a mesh a fold takes half as many places as in a star.
    """
    places, place = np.unique(links_m.reshape(-1, 3), axis=0, return_inverse=True)
    group = np.random.default_rng(0).permutation(len(places)) % (2 * _FOLDS)
    # A place at one end of over a third of the links is a gateway, and is never held out.
    is_gateway = np.bincount(place) > len(links_m) / 3
    group[is_gateway] = -1
    end_groups = group[place].reshape(-1, 2)
    is_star = (end_groups < 0).any(axis=1).mean() > 0.5
    for fold in range(_FOLDS):
        if is_star:
            is_end_held = (end_groups >= 0) & (end_groups % _FOLDS == fold)
        else:
            is_end_held = end_groups == fold
        held = is_end_held.any(axis=1)
        if held.any() and (~held).sum() >= _LEAST_TRAINING_LINKS:
            yield held


def _predict(regressor: Regressor, rows: Floats) -> Floats:
    return regressor.predict(rows) if regressor else np.zeros(len(rows))


def _fit_log_distance(decades: Floats, loss_db: Floats) -> tuple[float, float]:
    """Return the exponent, and the loss at one metre.

    Links of much the same length say nothing about the exponent, and get that of free space.
    """
    slope_db = _FREE_SPACE_SLOPE_DB
    if np.ptp(decades) > _LEAST_DECADES:
        slope_db = float(np.clip(np.polyfit(decades, loss_db, 1)[0], 0.0, _STEEPEST_SLOPE_DB))
    return slope_db / 10, float(np.mean(loss_db - slope_db * decades))


def _validation_errors_db(
    learners: Mapping[str, Learner], links_m: Floats, rows: Floats, targets: Floats
) -> dict[str, float]:
    """Each learner's mean absolute error on places held out; empty if none can be."""
    folds = list(_folds(links_m)) if len(rows) >= _LEAST_LINKS_TO_LEARN else []
    if not folds:
        return {}
    errors_db = {}
    for name, learn in learners.items():
        residuals_db = []
        for held in folds:
            regressor = learn(rows[~held], targets[~held])
            residuals_db.append(targets[held] - _predict(regressor, rows[held]))
        errors_db[name] = float(np.abs(np.concatenate(residuals_db)).mean())
    return errors_db


def _shrink(residuals_db: Floats, model_error_db: float, noise_db2: Floats) -> Floats:
    """Scale down each link's residual by the share of it that is likely to be noise.

    :param noise_db2: The variance of each link's mean, which falls with its number of samples.
    """
    variance_db2 = max(model_error_db**2, float(residuals_db.var()), 1e-6)
    return residuals_db * (variance_db2 / (variance_db2 + noise_db2))


def _spacing_m(links_m: Floats) -> float:
    """The distance within which nine links in ten have a neighbour."""
    if len(links_m) < 2:
        return 1.0
    distances_m, _ = KDTree(links_m).query(links_m, k=2)  # the nearest is the link itself
    return float(np.percentile(distances_m[:, 1], 90))


def fit_loss_model(
    links: Links, learners: Mapping[str, Learner] = LEARNERS
) -> tuple[LossModel, dict[str, float]]:
    """Fit log-distance, and then the best of the learners to what it leaves.

    :returns: The model, and each learner's mean absolute error in dB on places held out.
    """
    if len(links.mean_db) > MAX_LINKS:
        raise LimitError(
            f"{len(links.mean_db):,} distinct links are past the limit of {MAX_LINKS:,}; "
            "round the positions"
        )
    rows = features(links.links_m)
    decades = rows[:, _LOG_LENGTH]
    exponent, reference_db = _fit_log_distance(decades, links.mean_db)
    targets = links.mean_db - reference_db - 10 * exponent * decades

    errors_db = _validation_errors_db(learners, links.links_m, rows, targets)
    regressor = None
    if errors_db:
        best = min(errors_db, key=errors_db.__getitem__)
        regressor = learners[best](rows, targets)

    fading_db = links.fading_db if len(links.fading_db) else np.zeros(1)
    leftovers_db = _shrink(
        targets - _predict(regressor, rows),
        model_error_db=min(errors_db.values(), default=0.0),
        noise_db2=fading_db.var() / links.samples,
    )
    levels = (np.arange(_FADING_QUANTILES) + 0.5) / _FADING_QUANTILES
    model = LossModel(
        exponent=exponent,
        reference_loss_db=reference_db,
        regressor=regressor,
        links_m=list(map(tuple, links.links_m.tolist())),
        leftovers_db=leftovers_db.round(3).tolist(),
        spacing_m=_spacing_m(links.links_m),
        fading_db=np.quantile(fading_db, levels).round(3).tolist(),
    )
    return model, errors_db
