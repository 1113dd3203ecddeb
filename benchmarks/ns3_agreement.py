"""Does the fast engine agree with ns-3, on recorded runs and on live random scenarios?"""

import csv
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.data import DATA
from twinloop_sim import simulate
from twinloop_sim.engine.estimate import on_threads, summarise
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.traffic import Traffic, draw_traffic
from twinloop_sim.kpis import Kpis
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.technologies.wpan.ns3 import run_ns3

PROPAGATION = {"exponent": 3, "reference_loss_db": 46.6777}
MAC = ("min_be", "max_be", "csma_backoffs", "frame_retries")
# For each kind: the range of radii, the range of offered load, and what else sets it apart.
KINDS: dict[str, tuple[tuple[float, float], tuple[float, float], dict[str, Any]]] = {
    "plain": ((10, 60), (0.05, 0.4), {}),
    "hidden nodes": ((80, 100), (0.05, 0.4), {}),
    "edge of range": ((105, 130), (0.03, 0.2), {}),
    "periodic": ((20, 100), (0.05, 0.4), {"arrivals": "periodic"}),
    "overload": ((20, 100), (1.0, 3.0), {}),
    "fragments": ((20, 100), (0.05, 0.3), {"payload_bytes": 300}),
    "downlink": ((20, 100), (0.05, 0.2), {}),
    "M3 hardware": ((10, 50), (0.05, 0.3), {"hardware": "iotlab-m3"}),
}


def errors(ours: Kpis, theirs: Kpis) -> tuple[float, float]:
    """Points of delivery, and percent of latency."""
    delivery, latency = ((ours[k] or 0, theirs[k] or 0) for k in ("delivery_pct", "latency_ms"))
    return delivery[0] - delivery[1], 100 * (latency[0] / latency[1] - 1)


def against_recorded(path: Path) -> Iterator[tuple[float, float]]:
    for text in csv.DictReader(path.read_text().splitlines()):
        row: dict[str, Any] = {name: float(value) for name, value in text.items()}
        devices = {name: row[name] for name in ("radius_m", "period_s", "payload_bytes")}
        devices |= {"count": int(row["devices"]), "arrivals": "poisson", "hardware": "ns3"}
        document = {"technology": "802.15.4", "devices": devices, "propagation": PROPAGATION}
        document |= {"duration_s": row["duration_s"], "config": {name: row[name] for name in MAC}}
        yield errors(simulate(Scenario.model_validate(document)).kpis, row)


def random_scenario(kind: str, seed: int, packets: int) -> Scenario:
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    radii, loads, special = KINDS[kind]
    count, max_be = int(random.integers(5, 41)), int(random.integers(3, 9))
    devices = {
        "payload_bytes": int(random.integers(5, 117)),
        "arrivals": "poisson",
        "hardware": "ns3",
    } | special
    period_s = count * (devices["payload_bytes"] + 17) * 32e-6 / random.uniform(*loads)
    values = random.integers([0, max_be, 0, 0], [min(max_be, 7) + 1, max_be + 1, 6, 8]).tolist()
    return Scenario.model_validate(
        {
            "technology": "802.15.4",
            "duration_s": packets * period_s / count,
            "devices": devices
            | {"count": count, "radius_m": random.uniform(*radii), "period_s": period_s},
            "downlink": {"period_s": 2 * period_s} if kind == "downlink" else None,
            "propagation": PROPAGATION,
            "config": dict(zip(MAC, values, strict=True)),
        }
    )


def against_live(kind: str, seed: int, packets: int = 20_000) -> tuple[float, float]:
    """Both engines get the same packets. The fast one repeats them, with other backoffs."""
    scenario = random_scenario(kind, seed, packets)
    network, config = Network.from_scenario(scenario), scenario.device_config()
    traffic = draw_traffic(network, seed)
    repeats = (Traffic(n, traffic.uplink, traffic.downlink) for n in range(8))
    ours = summarise([run_fast(network, config, again).kpis() for again in repeats]).kpis
    return errors(ours, run_ns3(network, config, traffic).kpis())


def show(name: str, found: list[tuple[float, float]]) -> None:
    (mean_pt, mean_pct), (most_pt, most_pct) = np.abs(found).mean(axis=0), np.abs(found).max(axis=0)
    print(
        f"{name:15} {len(found):4} {mean_pt:9.2f} {most_pt:6.2f} {mean_pct:11.2f} {most_pct:6.2f}",
        flush=True,
    )


def main(scenarios: int = 5) -> None:
    print(f"{'':15} runs  delivery, points   latency, %\n{'':26}mean   most        mean   most")
    show("recorded", list(against_recorded(DATA / "ns3/star-802154.csv")))
    for kind in KINDS:
        show(
            kind,
            on_threads(lambda case: against_live(*case), [(kind, n) for n in range(scenarios)]),
        )


if __name__ == "__main__":
    main()
