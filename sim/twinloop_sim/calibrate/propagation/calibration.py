"""``twinloop calibrate propagation``: fit on some measurements, and score on others."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.comparison import Comparison
from twinloop_sim.calibrate.propagation.fit import fit_loss_model, gather
from twinloop_sim.calibrate.propagation.measurements import (
    POSITIONS,
    Measurements,
    Radio,
    find_radio,
    read_measurements,
)
from twinloop_sim.calibrate.propagation.wifi import wifi_throughput_mbps
from twinloop_sim.errors import InputError
from twinloop_sim.files.text import write_text
from twinloop_sim.radio.learned_loss import LearnedLoss
from twinloop_sim.radio.propagation import LogDistance

_TEST_SHARE = 0.2
_BASELINE_FADING_DB = 3.0  # as in the paper
_MOST_WIFI_LINKS = 200


@dataclass(frozen=True)
class LossErrors:
    path_loss_mse_db2: float  # against each test link's mean
    median_error_db: float  # likewise
    median_error_with_fading_db: float  # a drawn loss against each test sample


@dataclass(frozen=True, kw_only=True)
class PropagationCalibration:
    model: str
    samples: int
    links: int
    outliers: int
    exponent: float
    reference_loss_db: float
    fading_db: float
    radio_file: str | None  # without one, the transmitter is taken to radiate 0 dBm
    validation_error_db: dict[str, float]  # of each learner, on places held out
    errors: dict[str, LossErrors]  # on the test samples
    throughput_error_p90_mbps: dict[str, float] | None
    comparison: Comparison | None


def _models(learned: LearnedLoss, radio: Radio) -> dict[str, tuple[LogDistance, Floats]]:
    """Each with the quantiles of its fading."""
    fading_db = np.array(learned.model.fading_db)
    normal_db = (
        _BASELINE_FADING_DB
        * bool(fading_db.any())
        * np.random.default_rng(0).standard_normal(len(fading_db))
    )
    models = {
        "learned": (learned, fading_db),
        "log_distance": (LogDistance(learned.exponent, learned.reference_loss_db), normal_db),
    }
    if radio.frequency_mhz:
        return models | {
            "friis": (LogDistance(2.0, 20 * np.log10(radio.frequency_mhz) - 27.55), normal_db)
        }
    return models


def _errors(loss: LogDistance, fading_db: Floats, test: Measurements) -> LossErrors:
    known = ~np.isnan(test.loss_db)
    places_m, link = np.unique(test.links_m[known], axis=0, return_inverse=True)
    predicted_db, measured_db = loss.of_links_db(places_m)[link], test.loss_db[known]
    miss_db = predicted_db - (np.bincount(link, measured_db) / np.bincount(link))[link]
    drawn_db = predicted_db + np.random.default_rng(1).choice(fading_db, len(link))
    return LossErrors(
        float(np.mean(miss_db**2)),
        float(np.median(np.abs(miss_db))),
        float(np.median(np.abs(drawn_db - measured_db))),
    )


def _throughput_error_mbps(
    loss: LogDistance, fading_db: Floats, test: Measurements, radio: Radio
) -> float:
    """Section 4.2: a saturated 802.11a link in ns-3, at each measured pair of positions."""
    if test.throughput_mbps is None:
        raise InputError("checking throughput needs a throughput_kbps column")
    known = ~np.isnan(test.throughput_mbps)
    places_m, link = np.unique(test.links_m[known], axis=0, return_inverse=True)
    measured = (np.bincount(link, test.throughput_mbps[known]) / np.bincount(link))[
        :_MOST_WIFI_LINKS
    ]
    level_dbm = radio.budget_dbm - loss.of_links_db(places_m[:_MOST_WIFI_LINKS])
    return float(np.percentile(np.abs(wifi_throughput_mbps(level_dbm, fading_db) - measured), 90))


def _split(samples: Measurements, seed: int) -> tuple[Measurements, Measurements]:
    is_test = np.random.default_rng(seed).permutation(len(samples.loss_db)) < int(
        _TEST_SHARE * len(samples.loss_db)
    )
    return samples.part(~is_test), samples.part(is_test)


def calibrate_propagation(
    file: Path | str,
    *,
    test: Path | str | None = None,
    radio: Path | str | None = None,
    model_out: Path | str | None = None,
    predictions_out: Path | str | None = None,
    check_throughput: bool = False,
    seed: int = 0,
) -> PropagationCalibration:
    """Without ``test`` a random fifth is held out for the errors; a saved model has seen it all."""
    if predictions_out and not test:
        raise InputError("predictions are made for the rows of a test file; give one")
    link_budget, radio_file = find_radio(Path(file), Path(radio) if radio else None)
    samples = read_measurements(Path(file), link_budget)
    if np.isnan(samples.loss_db).all():
        raise InputError(f"{file}: needs values of loss_db, rssi_dbm, or snr_db and noise_dbm")
    train, held = (
        (samples, read_measurements(Path(test), link_budget)) if test else _split(samples, seed)
    )
    links = gather(train.links_m, train.loss_db)
    model, validation = fit_loss_model(links)
    models, learned = _models(LearnedLoss.of(model), link_budget), LearnedLoss.of(model)
    if model_out:
        whole = model if test else fit_loss_model(gather(samples.links_m, samples.loss_db))[0]
        write_text(Path(model_out), msgspec.json.encode(whole).decode())
    if predictions_out:
        places_m, link = np.unique(held.links_m, axis=0, return_inverse=True)
        rows = np.column_stack(
            [held.links_m, learned.of_links_db(places_m)[link].round(3)]
        ).tolist()
        lines = [(*POSITIONS, "loss_db"), *rows]
        write_text(
            Path(predictions_out), "".join(",".join(map(str, line)) + "\n" for line in lines)
        )
    errors, comparison, throughput = {}, None, None
    if not np.isnan(held.loss_db).all():
        errors = {name: _errors(*each, held) for name, each in models.items()}
        means = gather(held.links_m, held.loss_db)
        predicted = {name: loss.of_links_db(means.links_m) for name, (loss, _) in models.items()}
        comparison = Comparison("Path loss (dB)", means.mean_db, predicted)
    if check_throughput:
        throughput = {
            name: _throughput_error_mbps(*each, held, link_budget) for name, each in models.items()
        }
    return PropagationCalibration(
        model=min(validation, key=validation.__getitem__, default="log-distance"),
        samples=len(train.loss_db),
        links=len(links.mean_db),
        outliers=links.outliers,
        exponent=model.exponent,
        reference_loss_db=model.reference_loss_db,
        fading_db=float(np.std(model.fading_db)),
        radio_file=str(radio_file) if radio_file else None,
        validation_error_db=validation,
        errors=errors,
        throughput_error_p90_mbps=throughput,
        comparison=comparison,
    )
