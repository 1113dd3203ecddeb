"""What-ifs and advice for real LoRaWAN devices, against what those devices really delivered."""

import csv
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.data import DATA
from twinloop_services.replay.recordings import Recording, read_recordings
from twinloop_services.replay.replay import Replayed, replay
from twinloop_sim.engine.estimate import Z_SCORE

TRIALS = DATA / "lorawan" / "trials"
_RECORDED_DBM = 14
_TRAINED_SHARE = 0.6
_DAY_S = 86_400


@dataclass(frozen=True)
class Truth:
    """What a recording's device delivered at some settings, over the same days."""

    config: dict[str, int]
    delivery_pct: float
    sent: int
    is_scored: bool


@dataclass(frozen=True)
class Pair:
    """A what-if beside its truth."""

    recording: str
    truth: Truth
    predicted_pct: float
    interval_pct: tuple[float, float]
    today_pct: float

    @property
    def is_covered(self) -> bool:
        """Whether the interval meets the 90% interval of the truth's own sampling error."""
        truth_pct, (low, high) = self.truth.delivery_pct, self.interval_pct
        error = Z_SCORE * (truth_pct * (100 - truth_pct) / self.truth.sent) ** 0.5
        return low - error <= truth_pct <= high + error


@dataclass(frozen=True)
class Score:
    mean_error: float
    bias: float
    covered: int
    mean_width: float


def read_truths() -> dict[str, list[Truth]]:
    """By the name of the recording."""
    truths = defaultdict(list)
    with (TRIALS / "truth.csv").open() as file:
        for row in csv.DictReader(file):
            config = {
                "spreading_factor": int(row["spreading_factor"]),
                "tx_power_dbm": _RECORDED_DBM + int(row["power_change_db"]),
            }
            truth = Truth(
                config, float(row["delivery_pct"]), int(row["sent"]), row["scored"] == "1"
            )
            truths[row["file"]].append(truth)
    return truths


def run_trial(name: str, truths: list[Truth]) -> tuple[Replayed, list[Pair]]:
    """Replay one recording, and ask about every setting that has a truth."""
    result = replay(read_recordings([TRIALS / name]), what_ifs=[each.config for each in truths])
    today_pct = result.devices[0].delivery_pct
    return result, [
        Pair(name, truth, answer.kpis["delivery_pct"], answer.intervals["delivery_pct"], today_pct)
        for truth, answer in zip(truths, result.what_ifs, strict=True)
    ]


def score(pairs: list[Pair]) -> Score:
    errors = np.array([pair.predicted_pct - pair.truth.delivery_pct for pair in pairs])
    return Score(
        mean_error=float(np.abs(errors).mean()),
        bias=float(errors.mean()),
        covered=sum(pair.is_covered for pair in pairs),
        mean_width=float(np.mean([np.ptp(pair.interval_pct) for pair in pairs])),
    )


def _daily_delivery_pct(recording: Recording) -> list[float]:
    """For each whole day, by the frame counter."""
    by_counter = {message.report.seq: message.received for message in recording.messages}
    heard = np.array(sorted(by_counter))
    sent = np.arange(heard[0], heard[-1] + 1)
    days = np.interp(sent, heard, [by_counter[counter] for counter in heard]) // _DAY_S
    arrived = np.isin(sent, heard)
    return [100 * arrived[days == day].mean() for day in np.unique(days)[1:-1]]


def _show_forecast(path: Path) -> None:
    whole = read_recordings([path])
    cut = round(_TRAINED_SHARE * len(whole.messages))
    first, rest = (replace(whole, messages=m) for m in (whole.messages[:cut], whole.messages[cut:]))
    (answer,) = replay(first, what_ifs=[{}]).what_ifs
    before, later = _daily_delivery_pct(first), np.array(_daily_delivery_pct(rest))
    forecasts = {
        "the twin": (answer.kpis["daily_delivery_pct"], answer.intervals["daily_delivery_pct"]),
        "nothing changes": (np.mean(before), np.percentile(before, [5, 95])),
    }
    for name, (middle, (low, high)) in forecasts.items():
        inside = int(((later >= low) & (later <= high)).sum())
        print(
            f"{path.name}, {name}: {middle:.1f}% ({low:.1f} to {high:.1f}) holds {inside} of "
            f"{len(later)} days, and is {np.abs(later - middle).mean():.1f} points off"
        )


def _show_score(title: str, pairs: list[Pair]) -> None:
    ours = score(pairs)
    unchanged = score([replace(pair, predicted_pct=pair.today_pct) for pair in pairs])
    print(
        f"{title}: error {ours.mean_error:.2f}, bias {ours.bias:+.2f}, {ours.covered} of "
        f"{len(pairs)} inside, {ours.mean_width:.2f} wide; nothing changes: error "
        f"{unchanged.mean_error:.1f}, bias {unchanged.bias:+.1f}"
    )


def main() -> None:
    pairs: list[Pair] = []
    for name, truths in read_truths().items():
        result, its_pairs = run_trial(name, truths)
        pairs += its_pairs
        print(f"{name}: advice {result.recommendations[0].changes or 'none'}")
        for pair in (pair for pair in its_pairs if pair.truth.is_scored):
            low, high = pair.interval_pct
            print(
                f"  {pair.truth.config}: {pair.predicted_pct:.1f}% ({low:.1f} to {high:.1f}), "
                f"really {pair.truth.delivery_pct}%"
            )
    _show_score("Scored pairs", [pair for pair in pairs if pair.truth.is_scored])
    _show_score("All pairs", pairs)
    for place in ("indoor", "outdoor"):
        _show_forecast(DATA / "lorawan" / f"saint-eynard-{place}.ndjson.gz")
