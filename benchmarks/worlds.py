"""What-ifs for 802.15.4 fleets that another simulator made, with effects that they do not state."""

import csv
import sys
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from benchmarks.data import DATA
from twinloop_services.replay.recordings import read_recordings
from twinloop_services.replay.replay import replay
from twinloop_sim import load_scenario

WORLDS = DATA / "worlds"
_PARAMETERS = ("min_be", "max_be", "csma_backoffs", "frame_retries", "tx_power_dbm")
_COUNT_ACKNOWLEDGEMENTS = ("lost-acks", "together")


@dataclass(frozen=True)
class Pair:
    """One what-if beside its truth, and beside what the world did at its recorded settings."""

    truth: dict[str, float]
    today: dict[str, float]
    kpis: dict[str, float]
    intervals: dict[str, tuple[float, float]]

    @property
    def error(self) -> float:
        """In points of delivery."""
        return self.kpis["delivery_pct"] - self.truth["delivery_pct"]

    def holds(self, kpi: str) -> bool:
        low, high = self.intervals[kpi]
        return low <= self.truth[kpi] <= high


def read_truths() -> dict[str, list[dict[str, float]]]:
    """The rows of each world. The first is of its recorded settings."""
    truths = defaultdict(list)
    with (WORLDS / "truth.csv").open() as file:
        for row in csv.DictReader(file):
            world = row.pop("world")
            truths[world].append({name: float(value) for name, value in row.items()})
    return truths


def run_world(world: str) -> list[Pair]:
    """Replay one world, and ask about each of its scored settings."""
    today, *others = read_truths()[world]
    counted = ["delivered=acknowledged"] if world in _COUNT_ACKNOWLEDGEMENTS else []
    result = replay(
        read_recordings([WORLDS / f"{world}.jsonl.gz"]),
        load_scenario(WORLDS / "site.json", counted),
        what_ifs=[{name: int(truth[name]) for name in _PARAMETERS} for truth in others],
    )
    return [
        Pair(truth, today, answer.kpis, answer.intervals)
        for truth, answer in zip(others, result.what_ifs, strict=True)
    ]


def _show(name: str, pairs: list[Pair]) -> None:
    errors = np.array([pair.error for pair in pairs])
    unchanged = np.mean([abs(p.today["delivery_pct"] - p.truth["delivery_pct"]) for p in pairs])
    width = np.mean([np.ptp(pair.intervals["delivery_pct"]) for pair in pairs])
    power_pct = np.mean([100 * abs(p.kpis["power_mw"] / p.truth["power_mw"] - 1) for p in pairs])
    inside = [sum(pair.holds(kpi) for pair in pairs) for kpi in ("delivery_pct", "power_mw")]
    print(
        f"{name:10} {np.abs(errors).mean():5.2f} {max(errors, key=abs):+6.1f} {unchanged:10.1f} "
        f"{width:6.1f} {inside[0]:4}/{len(pairs):<3} {power_pct:6.1f}% {inside[1]:4}/{len(pairs)}",
        flush=True,
    )


def main(worlds: list[str] | None = None) -> None:
    print("world      error  worst  unchanged  width   inside    power  inside")
    every: list[Pair] = []
    for world in worlds or read_truths():
        pairs = run_world(world)
        every += pairs
        _show(world, pairs)
    _show("all", every)


if __name__ == "__main__":
    main(sys.argv[1:])
