"""How well do the calibrations hold on real measurements that they were not fitted to?"""

import csv
import gzip
import json
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.data import DATA
from tests.support.rig import Rig
from twinloop_sim.calibrate.energy.calibration import calibrate_energy
from twinloop_sim.calibrate.energy.currents import fit_currents
from twinloop_sim.calibrate.offsets.calibration import calibrate_offsets
from twinloop_sim.calibrate.offsets.measured_kpi import calibrate_kpi
from twinloop_sim.calibrate.propagation.calibration import (
    PropagationCalibration,
    calibrate_propagation,
)
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.errors import InputError
from twinloop_streams.log.catalogue import DEVICE_STATE
from twinloop_streams.twin.what_if import what_if

M3_COLUMNS = ("TX TX_PWR 15", "TX TX_PWR 0", "RX_ON", "TRX_OFF", "Idle")  # in the order of CURRENTS


def traces() -> Iterator[str]:
    for path in sorted((DATA / "iotlab/oml").iterdir()):
        try:
            found = calibrate_energy(path)
            yield f"{path.name}: {found.energy_j:,.2f} J in {found.duration_s:,.1f} s"
        except InputError as error:
            yield str(error).removeprefix(f"{path.parent}/")


def online_currents(seed: int, windows: int = 250) -> dict[str, float]:
    """The boards' measured currents are hidden, and the twin starts from the bare radio's."""
    rows = list(csv.DictReader((DATA / "iotlab/m3-state-power-mw.csv").read_text().splitlines()))
    boards_ma = np.array([[float(row[name]) / 3.3 for name in M3_COLUMNS] for row in rows])
    boards_ma = np.random.default_rng(seed).permutation(boards_ma)
    rig = Rig(
        changes=[
            "count=30",
            "period_s=0.1",
            "arrivals=poisson",
            "tx_power_dbm=3",
            "frame_retries=3",
        ],
        seed=seed,
    )
    rig.controller, hardware = None, rig.scenario.hardware
    rig.fleet.interval_s = 10.0
    rig.world.network = replace(rig.world.network, currents_ma=boards_ma[:30])
    meters, totals = [], np.zeros((30, 5))
    for _ in range(windows):
        rig.run()
        before, totals = (
            totals,
            np.array([[*d.state_s, d.energy_j] for d in rig.fleet.devices.values()]),
        )
        meters.append(totals - before)
    # Each board has its own deviation, so the batch fit takes each about its own mean.
    table = np.vstack(meters - np.mean(meters, axis=0) + np.mean(meters, axis=(0, 1)))
    shares = hardware.exposure_s(table[:, :4] / 10, np.full(len(table), 3))
    batch_ma = fit_currents(hardware, shares, 1e3 * table[:, 4] / 10 / 3.3).mean_ma
    online_ma = rig.twin.calibration.currents.predict(hardware).mean_ma
    covered = [
        w.intervals["power_mw"][0] <= w.observed["power_mw"] <= w.intervals["power_mw"][1]
        for w in rig.windows[20:]
    ]

    other = rig.scenario.changed({"devices": {"count": 60, "period_s": 0.5}})
    network = replace(Network.from_scenario(other), currents_ma=boards_ma[:60])
    true_mw = run_fast(network, other.device_config(), draw_traffic(network, 0)).kpis()["power_mw"]
    predicted_mw = what_if(rig.twin, {}, {"count": 60, "period_s": 0.5}).kpis["power_mw"]

    rig.world.network = replace(rig.world.network, currents_ma=1.1 * boards_ma[:30])
    rig.run(60)
    misses = [
        abs(w.predicted["power_mw"] / w.observed["power_mw"] - 1) > 0.01 for w in rig.windows[-60:]
    ]
    return {
        "online against batch, mean current, %": 100
        * abs((shares @ online_ma).mean() / (shares @ batch_ma).mean() - 1),
        "online against batch, worst of tx, rx, sleep, %": 100
        * np.abs(online_ma / batch_ma - 1)[[1, 2, 4]].max(),
        "online against truth, likewise, %": 100
        * np.abs(online_ma / boards_ma[:30].mean(axis=0) - 1)[[1, 2, 4]].max(),
        "batch against truth, likewise, %": 100
        * np.abs(batch_ma / boards_ma[:30].mean(axis=0) - 1)[[1, 2, 4]].max(),
        "power at twice the size and 0.4 of the load, %": 100 * abs(predicted_mw / true_mw - 1),
        "windows to follow a 10% step to within 1%": int(np.flatnonzero(misses).max()) + 1,
        "coverage of 90% intervals, %": 100 * np.mean(covered),
    }


def strasbourg() -> PropagationCalibration:
    """Every fifth node, in sorted order, is held out with all its links."""
    header, *lines = (
        gzip.decompress((DATA / "propagation/strasbourg-links.csv.gz").read_bytes())
        .decode()
        .splitlines()
    )
    held = set(sorted({line.split(",")[0] for line in lines})[::5])
    with tempfile.TemporaryDirectory() as folder:
        for name, is_held in ("train", False), ("test", True):
            chosen = [line for line in lines if bool(held & set(line.split(",")[:2])) == is_held]
            Path(folder, f"{name}.csv").write_text("\n".join([header, *chosen]))
        return calibrate_propagation(Path(folder, "train.csv"), test=Path(folder, "test.csv"))


def link_forecasts(windows: int = 1_728) -> dict[str, float]:
    """Each of the 72 links reports as a device, through the decoder and the device stage."""
    counts = json.loads((DATA / "iotlab/links-24h-real.json").read_text())
    rig, delivered = Rig(), {name: np.cumsum(series).tolist() for name, series in counts.items()}
    rig.stages, ours, last = rig.stages[:1], [], []
    for window in range(windows):
        for state in DEVICE_STATE.values(rig.log):
            series = counts[state.device]
            ours.append(abs(state.delivery_pct.predict() - 2 * series[window]))
            last.append(2 * abs(series[window - 1] - series[window]))
        clock = {
            "boot": "a",
            "seq": window,
            "uptime_s": 50 * (window + 1),
            "sent": 50 * (window + 1),
        }
        rig.ingest(
            [
                (name, "up", json.dumps(clock | {"delivered": total[window]}).encode())
                for name, total in delivered.items()
            ]
        )
    table = 2.0 * np.array([series[:windows] for series in counts.values()]).T
    smoothed = min(_exponential_error(table, gain) for gain in np.geomspace(0.01, 0.9, 25))
    return {
        "twin": float(np.mean(ours)),
        "the best exponential average, chosen in hindsight": smoothed,
        "last value": float(np.mean(last)),
    }


def _exponential_error(table: np.ndarray, gain: float) -> float:
    average, errors = table[0], []
    for row in table[1:]:
        errors.append(np.abs(row - average).mean())
        average = average + gain * (row - average)
    return float(np.mean(errors))


def csma_table(seeds: int = 5) -> dict[str, float]:
    path = DATA / "iotlab/csma-configurations.csv"
    errors = [
        calibrate_kpi(
            path, value="efficiency_mean", ignore=["efficiency_std"], seed=n
        ).held_out_error
        for n in range(seeds)
    ]
    return {name: float(np.mean([each[name] for each in errors])) for name in errors[0]}


def show(title: str, figures: dict[str, float]) -> None:
    print(
        title, *(f"  {name}: {value:.4g}" for name, value in figures.items()), sep="\n", flush=True
    )


def main() -> None:
    print(*traces(), sep="\n")
    for seed in (1, 2, 3):
        show(f"online currents, seed {seed}", online_currents(seed))
    simbed = calibrate_propagation(
        DATA / "propagation/simbed-samples.csv.gz", check_throughput=True
    )
    for title, result in ("SIMBED", simbed), ("Strasbourg", strasbourg()):
        show(f"{title}: error on places held out in validation, dB", result.validation_error_db)
        for name, errors in result.errors.items():
            show(f"{title}, {name}", vars(errors))
    show(
        "SIMBED, throughput error at the 90th percentile, Mbit/s",
        simbed.throughput_error_p90_mbps or {},
    )
    show("IoT-LAB links, next-window error in points", link_forecasts())
    show("CSMA table, held-out error", csma_table())
    for model in ("quantile", "bnn"):
        show(
            f"Atlas, {model}, Wasserstein distance in ms",
            calibrate_offsets(DATA / "latency/atlas-real-vs-sim.csv", model=model).wasserstein,
        )


if __name__ == "__main__":
    main()
