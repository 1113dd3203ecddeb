"""Does forwarding agree with ns-3, on recorded lines and on live random trees?"""

import csv
import time
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import numpy as np

from benchmarks.data import DATA
from benchmarks.ns3_agreement import MAC, PROPAGATION, errors
from twinloop_sim import simulate
from twinloop_sim.engine.estimate import summarise
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.kpis import Kpis
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.wpan.ns3 import run_ns3

_RUN = ("nodes", "spacing_m", "period_s", "frame_retries")
_RECORDED_PAYLOAD_BYTES = 74
_RECORDED_PACKETS = 1_500  # of each sender


def against_recorded(path: Path) -> Iterator[tuple[float, float]]:
    """For each recorded line of nodes: our error in points of delivery, and in % of latency."""
    rows = csv.DictReader(path.read_text().splitlines())
    for run, senders in groupby(rows, lambda row: [float(row[name]) for name in _RUN]):
        nodes, spacing_m, period_s, retries = run
        columns = [[float(row[n]) for n in ("sent", "delivered", "latency_ms")] for row in senders]
        sent, delivered, latency_ms = np.transpose(columns)
        theirs: Kpis = {
            "delivery_pct": 100 * delivered.sum() / sent.sum(),
            "latency_ms": float(np.average(latency_ms, weights=delivered)),
        }
        devices = {
            "positions_m": [[spacing_m * hop, 0] for hop in range(1, int(nodes))],
            "period_s": period_s,
            "payload_bytes": _RECORDED_PAYLOAD_BYTES,
            "arrivals": "poisson",
            "hardware": "ns3",
        }
        scenario = {
            "technology": "802.15.4",
            "duration_s": _RECORDED_PACKETS * period_s,
            "devices": devices,
            "routing": {"parents": list(range(-1, int(nodes) - 2))},
            "propagation": PROPAGATION,
            "config": {"frame_retries": int(retries)},
        }
        yield errors(simulate(scenario).kpis, theirs)


def random_tree(seed: int, packets: int, hardware: str = "ns3") -> Scenario:
    """Each device stands 35 to 90 m from its parent, and roughly beyond it."""
    random = np.random.default_rng([seed, 20])
    count = int(random.integers(10, 31))
    parents = [int(random.integers(max(row - 5, -1), row)) for row in range(count)]
    reach = 1.0 if hardware == "ns3" else 0.6
    positions_m = np.zeros((count + 1, 2))  # the gateway's comes last, where -1 finds it
    for row, parent in enumerate(parents):
        angle = random.uniform(-1.4, 1.4)
        step_m = reach * random.uniform(35, 90) * np.array([np.cos(angle), np.sin(angle)])
        positions_m[row] = positions_m[parent] + step_m
    payload_bytes = int(random.integers(20, 117))
    period_s = count * (payload_bytes + 17) * 32e-6 / random.uniform(0.02, 0.08)
    max_be = int(random.integers(4, 7))
    values = random.integers([2, max_be, 2, 0], [5, max_be + 1, 6, 6]).tolist()
    devices = {"positions_m": positions_m[:-1].tolist(), "period_s": period_s}
    devices |= {"payload_bytes": payload_bytes, "arrivals": "poisson", "hardware": hardware}
    return Scenario.model_validate(
        {
            "technology": "802.15.4",
            "duration_s": packets * period_s / count,
            "devices": devices,
            "routing": {"parents": parents},
            "propagation": PROPAGATION,
            "config": dict(zip(MAC, values, strict=True)),
        }
    )


def _timed(engine: Engine, scenario: Scenario, seed: int) -> tuple[Kpis, float]:
    """The KPIs, and the seconds from the scenario to them."""
    start = time.perf_counter()
    network = Network.from_scenario(scenario)
    traffic = draw_traffic(network, 0)
    again = Traffic(seed, traffic.uplink, traffic.downlink)
    return engine(network, scenario.device_config(), again).kpis(), time.perf_counter() - start


def against_live(scenario: Scenario) -> tuple[float, float, float]:
    """The two errors, and how many times as fast we are. Both engines get the same packets."""
    ours, our_seconds = zip(*(_timed(run_fast, scenario, seed) for seed in range(9)), strict=True)
    theirs, their_s = _timed(run_ns3, scenario, 1)
    return *errors(summarise(ours).kpis, theirs), their_s / float(np.median(our_seconds))


def main() -> None:
    print("delivery (points), latency (%), times as fast")
    for found in against_recorded(DATA / "mesh/ns3-line.csv"):
        print("recorded line {:+6.2f} {:+6.1f}".format(*found))
    against_live(random_tree(0, 10))  # builds the driver
    for hardware in ("ns3", "at86rf231"):
        for seed in range(5):
            result = against_live(random_tree(seed, 20_000, hardware))
            print("tree, {:9} {:+6.2f} {:+6.1f} {:6,.0f}".format(hardware, *result), flush=True)


if __name__ == "__main__":
    main()
