"""``twinloop calibrate propagation``: fit on some measurements, and score on others."""

from dataclasses import dataclass
from pathlib import Path

import msgspec
import numpy as np

from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.comparison import Comparison, Figures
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
from twinloop_sim.files.tables import write_table
from twinloop_sim.files.text import read_text, write_text
from twinloop_sim.radio.learned import update_learned
from twinloop_sim.radio.learned_loss import LearnedLoss, LossModel
from twinloop_sim.radio.propagation import LogDistance

# The share of samples held out when there is no test file. More steadies the score but leaves
# less to fit.
_TEST_SHARE = 0.2
# The standard deviation of the baselines' normal fading, as in the P-MLPL paper.
_BASELINE_FADING_DB = 3.0
# Each link is a run of ns-3, so this bounds the time that the throughput check takes.
_MOST_WIFI_LINKS = 200
# Friis's equation: the loss in free space at 1 m is 20 log10(f) - 27.55 dB, with f in MHz.
_FRIIS_OFFSET_DB = 27.55
_FREE_SPACE_EXPONENT = 2.0


@dataclass(frozen=True)
class LossErrors:
    """How far one model is from the test samples.

    :param path_loss_mse_db2: The mean squared error against each test link's mean loss.
    :param median_error_db: The median absolute error against the same means.
    :param median_error_with_fading_db: The median absolute error of a loss with fading drawn at
        random, against each test sample.
    """

    path_loss_mse_db2: float
    median_error_db: float
    median_error_with_fading_db: float


@dataclass(frozen=True, kw_only=True)
class PropagationCalibration(Figures):
    """What :func:`calibrate_propagation` found.

    :param model: The name of the learner that did best on places held out.
    :param samples: How many samples the model was fitted to.
    :param links: How many distinct pairs of positions those samples cover.
    :param outliers: How many of the samples were dropped as too far from their link's mean.
    :param exponent: The path-loss exponent of the log-distance part of the model.
    :param reference_loss_db: That part's loss at one metre.
    :param fading_db: The standard deviation of samples about their link's mean.
    :param radio_file: The file that gave the power and gains. Without one, the transmitter is
        taken to radiate 0 dBm.
    :param validation_error_db: Each learner's mean absolute error on places held out. This is the
        figure to expect at new places. It is empty if there are too few links to hold any out.
    :param errors: The errors on the test samples of ``learned``, ``log_distance`` and, if the
        frequency is known, ``friis``. It is empty if the test samples have no losses.
    :param throughput_error_p90_mbps: The 90th percentile of each of those models' absolute error
        in throughput, if that was checked.
    :param comparison: The test links' measured and predicted losses, for a plot.
    """

    model: str
    samples: int
    links: int
    outliers: int
    exponent: float
    reference_loss_db: float
    fading_db: float
    radio_file: str | None
    validation_error_db: dict[str, float]
    errors: dict[str, LossErrors]
    throughput_error_p90_mbps: dict[str, float] | None
    comparison: Comparison | None


@dataclass(frozen=True)
class _Channel:
    """A model of the mean loss, and equally likely values of the fading about it."""

    loss: LogDistance
    fading_db: Floats


def _channels_to_compare(learned: LearnedLoss, radio: Radio) -> dict[str, _Channel]:
    """The learned channel and its baselines, which fade only if the measurements do."""
    fading_db = np.array(learned.model.fading_db)
    deviation_db = _BASELINE_FADING_DB if fading_db.any() else 0.0
    normal_db = deviation_db * np.random.default_rng(0).standard_normal(len(fading_db))
    log_distance = LogDistance(learned.exponent, learned.reference_loss_db)
    channels = {
        "learned": _Channel(learned, fading_db),
        "log_distance": _Channel(log_distance, normal_db),
    }
    if radio.frequency_mhz:
        reference_db = 20 * np.log10(radio.frequency_mhz) - _FRIIS_OFFSET_DB
        channels["friis"] = _Channel(LogDistance(_FREE_SPACE_EXPONENT, reference_db), normal_db)
    return channels


def _loss_errors(channel: _Channel, test: Measurements) -> LossErrors:
    known = ~np.isnan(test.loss_db)
    links_m, link = np.unique(test.links_m[known], axis=0, return_inverse=True)
    measured_db = test.loss_db[known]
    link_mean_db = np.bincount(link, measured_db) / np.bincount(link)
    predicted_db = channel.loss.of_links_db(links_m)[link]
    error_db = predicted_db - link_mean_db[link]
    drawn_db = predicted_db + np.random.default_rng(1).choice(channel.fading_db, len(link))
    return LossErrors(
        path_loss_mse_db2=float(np.mean(error_db**2)),
        median_error_db=float(np.median(np.abs(error_db))),
        median_error_with_fading_db=float(np.median(np.abs(drawn_db - measured_db))),
    )


def _loss_comparison(channels: dict[str, _Channel], test: Measurements) -> Comparison:
    links = gather(test.links_m, test.loss_db)
    predicted = {name: each.loss.of_links_db(links.links_m) for name, each in channels.items()}
    return Comparison("Path loss (dB)", links.mean_db, predicted)


def _throughput_error_mbps(channel: _Channel, test: Measurements, radio: Radio) -> float:
    """The 90th percentile of the error of a saturated 802.11a link in ns-3 (section 4.2)."""
    if test.throughput_mbps is None:
        raise InputError("checking throughput needs a throughput_kbps column")
    known = ~np.isnan(test.throughput_mbps)
    links_m, link = np.unique(test.links_m[known], axis=0, return_inverse=True)
    measured_mbps = np.bincount(link, test.throughput_mbps[known]) / np.bincount(link)
    level_dbm = radio.budget_dbm - channel.loss.of_links_db(links_m[:_MOST_WIFI_LINKS])
    simulated_mbps = wifi_throughput_mbps(level_dbm, channel.fading_db)
    return float(np.percentile(np.abs(simulated_mbps - measured_mbps[:_MOST_WIFI_LINKS]), 90))


def _split(samples: Measurements, seed: int) -> tuple[Measurements, Measurements]:
    """Divide the samples at random into those to fit to and those to test on."""
    count = len(samples.loss_db)
    is_test = np.random.default_rng(seed).permutation(count) < int(_TEST_SHARE * count)
    return samples.part(~is_test), samples.part(is_test)


def _write_model(path: Path, model: LossModel) -> None:
    """A calibration that is already there gets the model as one of its parts."""
    if path.is_file() and '"calibration_format"' in read_text(path):
        update_learned(path, path_loss=model)
    else:
        write_text(path, msgspec.json.encode(model).decode())


def _write_predictions(path: Path, learned: LearnedLoss, test: Measurements) -> None:
    links_m, link = np.unique(test.links_m, axis=0, return_inverse=True)
    loss_db = learned.of_links_db(links_m)[link].round(3)
    write_table(path, (*POSITIONS, "loss_db"), np.column_stack([test.links_m, loss_db]))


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
    """Learn path loss from positions, and the distribution of fading, from measured links.

    A log-distance model is fitted first. Several regressors then try to learn what it leaves, and
    the one that does best on places held out is kept.

    :param file: A table with a row for each sample. It has the positions in metres, ``x_tx``,
        ``y_tx``, ``x_rx``, ``y_rx`` and perhaps ``z_tx`` and ``z_rx``; and either ``loss_db``,
        ``rssi_dbm``, or ``snr_db`` with ``noise_dbm``.
    :param test: A table of the same form to score the model on. Without one, a random fifth of
        ``file`` is held out.
    :param radio: A JSON file with ``tx_power_dbm``, ``tx_gain_dbi`` and ``rx_gain_dbi``, which
        turn a signal level into a loss, and perhaps ``frequency_mhz``. The default is the one
        beside ``file`` that shares its name or first word, or else a transmitter of 0 dBm.
    :param model_out: Where to save the model as JSON, for a scenario's ``model_file``. The saved
        model is fitted to all of ``file``, including any part held out for the score.
    :param predictions_out: Where to write, as CSV, the predicted loss for each row of ``test``.
        For this, ``test`` needs only the positions.
    :param check_throughput: Whether to simulate each test link as saturated 802.11a in ns-3, and
        compare the result with a ``throughput_kbps`` column.
    :param seed: Decides which samples are held out when there is no ``test``.
    :returns: The fitted parameters, and the errors of the model beside those of its baselines.
    :raises InputError: If a file cannot be read or lacks a column, or if ``predictions_out`` is
        given without ``test``.

    Here the loss is 40 dB at one metre, and rises by 30 dB with each tenfold distance:

    >>> import tempfile
    >>> rows = ["0,0,1,0,40", "0,0,10,0,70", "0,0,100,0,100"] * 5
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "site.csv")
    ...     _ = file.write_text("\\n".join(["x_tx,y_tx,x_rx,y_rx,loss_db", *rows]))
    ...     result = calibrate_propagation(file)
    >>> result.model, result.links
    ('log-distance', 3)
    >>> round(result.exponent, 2), round(result.reference_loss_db, 2)
    (3.0, 40.0)
    """
    if predictions_out and not test:
        raise InputError("predictions are made for the rows of a test file; give one")
    link_budget, radio_file = find_radio(Path(file), Path(radio) if radio else None)
    samples = read_measurements(Path(file), link_budget)
    if np.isnan(samples.loss_db).all():
        raise InputError(f"{file}: needs values of loss_db, rssi_dbm, or snr_db and noise_dbm")
    if test:
        training = samples
        held_out = read_measurements(Path(test), link_budget)
    else:
        training, held_out = _split(samples, seed)

    links = gather(training.links_m, training.loss_db)
    model, validation_db = fit_loss_model(links)
    learned = LearnedLoss.of(model)

    if model_out:
        model_of_all = model
        if not test:
            model_of_all, _ = fit_loss_model(gather(samples.links_m, samples.loss_db))
        _write_model(Path(model_out), model_of_all)
    if predictions_out:
        _write_predictions(Path(predictions_out), learned, held_out)

    channels = _channels_to_compare(learned, link_budget)
    errors = {}
    comparison = None
    if not np.isnan(held_out.loss_db).all():
        errors = {name: _loss_errors(channel, held_out) for name, channel in channels.items()}
        comparison = _loss_comparison(channels, held_out)
    throughput_errors_mbps = None
    if check_throughput:
        throughput_errors_mbps = {
            name: _throughput_error_mbps(channel, held_out, link_budget)
            for name, channel in channels.items()
        }

    return PropagationCalibration(
        model=min(validation_db, key=validation_db.__getitem__, default="log-distance"),
        samples=len(training.loss_db),
        links=len(links.mean_db),
        outliers=links.outliers,
        exponent=model.exponent,
        reference_loss_db=model.reference_loss_db,
        fading_db=float(np.std(model.fading_db)),
        radio_file=str(radio_file) if radio_file else None,
        validation_error_db=validation_db,
        errors=errors,
        throughput_error_p90_mbps=throughput_errors_mbps,
        comparison=comparison,
    )
