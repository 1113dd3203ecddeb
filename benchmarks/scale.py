"""What do very large fleets cost, from the command line to the answer?"""

import json
import os
import subprocess
import sys
import time
from statistics import median
from unittest.mock import patch

from benchmarks.levels import CASES, random_city
from twinloop_sim import load_scenario, simulate
from twinloop_sim.engine.fast import compile_kernel

CELLS = ["factory", "period_s=10", "duration_s=600", "min_be=3", "max_be=5", "csma_backoffs=4"]


def sized(base: list[str], devices: int, each_cell: int, cell_radius_m: float) -> list[str]:
    cells = devices // each_cell
    changes = [
        *base[1:],
        f"count={devices}",
        f"gateways={cells}",
        f"radius_m={cell_radius_m * cells**0.5}",
    ]
    changes += ["resolution=auto"] * (devices > 100_000)
    return [base[0], *(f"--set={change}" for change in changes)]


def timed(arguments: list[str]) -> str:
    """The median of three runs, or one long one."""
    command = [sys.executable, "-m", "twinloop_services", "simulate", *arguments]
    command += ["--replications=1", "--json"]
    seconds: list[float] = []
    while len(seconds) < 3 and sum(seconds) < 20:
        started = time.perf_counter()
        with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
            answer, usage = json.load(process.stdout), os.wait4(process.pid, 0)[2]
        seconds.append(time.perf_counter() - started)
    return (
        f"{median(seconds):.1f} s, {usage.ru_maxrss / 2**10:,.0f} MiB; delivery "
        f"{answer['kpis']['delivery_pct']:.2f}%; {answer['resolution']['packet']:,} at packet level"
    )


def links_left_out() -> None:
    """The example, and random cities that are too large to keep every link."""
    cities = (random_city("lorawan", seed) for seed in range(CASES))
    for city in [load_scenario("city"), *(c for c in cities if c.gateways.number > 100)]:
        brief = city.changed({"duration_s": 2 * city.devices.period_s})
        near = simulate(brief, replications=1).kpis["delivery_pct"]
        with patch("twinloop_sim.radio.links._DENSE_LINKS", 10**8):
            every = simulate(brief, replications=1).kpis["delivery_pct"]
        print(f"delivery with the nearest gateways {near:.1f}%, with all {every:.1f}%", flush=True)


def main() -> None:
    for technology in ("802.15.4", "lorawan"):
        compile_kernel(technology)
    print(f"starting up, with 50 devices: {timed(['factory'])}")
    for name, base, each_cell, radius_m in (
        ("LoRaWAN", ["city"], 1_000, 1_500),
        ("802.15.4", CELLS, 50, 30),
    ):
        for devices in (10_000, 100_000, 1_000_000):
            print(
                f"{name}, {devices:,}: {timed(sized(base, devices, each_cell, radius_m))}",
                flush=True,
            )
    links_left_out()


if __name__ == "__main__":
    main()
