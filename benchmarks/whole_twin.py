"""How fast does a whole twin take in and learn a large fleet, and how well does it then answer?

Give a runtime, a technology and a size to run one case: ``embedded lorawan 100000``.
"""

import json
import signal
import sys
import tempfile
import time
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.large_fleet import LargeFleet
from benchmarks.load import Load, bare_rate
from tests.support.deployment import FLEET, Deployment
from tests.support.kafka import Kafka
from tests.support.servers import Mosquitto, wait_until
from twinloop_services.controller.triggers import LEARNING_WINDOWS
from twinloop_sim.kpis import Kpis
from twinloop_sim.radio.hardware import STATES

QUESTIONS = {"lorawan": {"spreading_factor": 9}, "802.15.4": {"min_be": 3, "frame_retries": 2}}
_TIMED_REPORTS = 100_000  # in one backlog, as the peer has


def _version(twin: Deployment) -> int:
    windows = twin.api.get(f"{FLEET}/windows?limit=1").get("windows")
    return windows[-1]["number"] if windows else 0


def _learn(twin: Deployment, load: Load, fleet: LargeFleet, rounds: int) -> float:
    """Reports a second, from a backlog in the broker until the fleet has learned from the last."""
    bridge = (twin.roles.get("bridge") or twin.api).process
    bridge.send_signal(signal.SIGSTOP)
    reports = sum(load.send(fleet.reports()) for _ in range(rounds))
    start = time.perf_counter()
    bridge.send_signal(signal.SIGCONT)
    while _version(twin) < fleet.seq - (fleet.seq == 1):  # a first window waits for the next report
        time.sleep(0.1)
    return reports / (time.perf_counter() - start)


def _peak_mib(twin: Deployment) -> int:
    total_kib = 0
    for role in twin.roles.values():
        process = psutil.Process(role.process.pid)
        for each in (process, *process.children()):
            status = Path(f"/proc/{each.pid}/status").read_text()
            total_kib += int(status.partition("VmHWM:")[2].split()[0])
    return total_kib >> 10


def _errors(twin: Deployment, fleet: LargeFleet, ours: Kpis, config: dict[str, Any]) -> str:
    currents = twin.api.get(FLEET)["calibration"]["currents_ma"]
    truth = fleet.truth(config, [currents[state]["mean"] for state in STATES])
    points = (ours["delivery_pct"] or 0) - truth.delivery_pct
    as_learned, hidden = (
        100 * ((ours["power_mw"] or 0) / power_mw - 1)
        for power_mw in (truth.power_as_learned_mw, truth.power_mw)
    )
    return (
        f"{points:+.2f} points off {truth.delivery_pct:.1f}%; power {as_learned:+.1f}% off with "
        f"the twin's currents, and {hidden:+.1f}% with the hidden ones"
    )


def _check_learning(twin: Deployment) -> None:
    view = twin.api.get(FLEET)
    assert view["calibration"]["fault"] is None, view["calibration"]["fault"]
    learned, stated = (
        [view["fidelity"][kpi][model] for kpi in ("delivery_pct", "power_mw")]
        for model in ("recent_calibrated", "recent_uncalibrated")
    )
    words = (
        "  windows are {:.2f} points and {:.1f}% of power off; {:.2f} and {:.1f}% without learning"
    )
    print(words.format(*learned, *stated), flush=True)
    assert sum(learned) < sum(stated), "it did not learn"


def _ask(twin: Deployment, fleet: LargeFleet) -> None:
    config = QUESTIONS[fleet.scenario.technology]
    seconds = []
    for _ in range(3):
        start = time.perf_counter()
        answer = twin.api.http.post(f"{FLEET}/what-if", json={"config": config})
        seconds.append(time.perf_counter() - start)
    errors = _errors(twin, fleet, answer.raise_for_status().json()["kpis"], config)
    print(f"  what-if: at most {max(seconds):.2f} s, {errors}", flush=True)


def _advised(fleet: LargeFleet, rollout: dict[str, Any]) -> dict[str, Any]:
    """Each device's settings under a rollout."""
    devices = fleet.scenario.devices.number
    settings = {
        name: np.full(devices, value) for name, value in fleet.scenario.device_config().items()
    }
    for step in rollout["steps"]:
        for name, value in step["config"].items():
            settings[name][int(step["device"][1:])] = value
    return settings


def _decide(twin: Deployment, fleet: LargeFleet) -> None:
    start = time.perf_counter()
    job = twin.api.http.post(f"{FLEET}/optimize").raise_for_status().json()
    waits_s = []
    while job["status"] == "running":
        for path in (FLEET, f"{FLEET}/devices?limit=50", f"{FLEET}/devices/d7"):
            asked = time.perf_counter()
            twin.api.http.get(path).raise_for_status()
            waits_s.append(time.perf_counter() - asked)
        time.sleep(0.3)
        job = twin.api.get(f"{FLEET}/jobs/{job['id']}")
    print(
        f"  decision: {time.perf_counter() - start:.1f} s; meanwhile status and devices within "
        f"{np.percentile(waits_s or [0], 99):.2f} s at the 99th percentile of {len(waits_s)}"
    )
    if not job["rollout"]:
        print(f"  no advice: {job['reason']}")
        return
    rollout = twin.api.get(f"{FLEET}/rollouts/{job['rollout']}")
    errors = _errors(twin, fleet, rollout["predicted"], _advised(fleet, rollout))
    print(f"  advice for {rollout['devices']:,} devices: {errors}", flush=True)


def case(runtime: str, technology: str, devices: int) -> None:
    fleet = LargeFleet(technology, devices)
    peer = bare_rate(LargeFleet(technology, 1_000).reports() * (_TIMED_REPORTS // 1_000))
    with (
        tempfile.TemporaryDirectory() as name,
        Kafka(Path(name, "kafka")) if runtime == "kafka" else nullcontext() as kafka,
        Mosquitto() as mosquitto,
    ):
        folder = Path(name)
        (folder / "site.json").write_text(json.dumps(fleet.document))
        with Deployment(folder, mosquitto, kafka, scenario="site.json") as twin:
            wait_until(lambda: twin.api.http.post("/v1/pause", json={}).is_success)  # no search yet
            load = Load(mosquitto)
            _learn(twin, load, fleet, 2)
            rates = []
            while fleet.seq <= LEARNING_WINDOWS:
                rates.append(_learn(twin, load, fleet, min(max(_TIMED_REPORTS // devices, 1), 3)))
            rate = float(np.median(rates))
            print(
                f"{runtime}, {technology}, {devices:,} devices: {rate:,.0f} reports/s, "
                f"{rate / peer:.2f} of bare paho's {peer:,.0f}, in {_peak_mib(twin):,} MiB",
                flush=True,
            )
            _check_learning(twin)
            _ask(twin, fleet)
            _decide(twin, fleet)
            print(f"  the most memory: {_peak_mib(twin):,} MiB", flush=True)


def main() -> None:
    for arguments in product(("embedded", "kafka"), QUESTIONS, (1_000, 10_000, 100_000)):
        case(*arguments)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        case(sys.argv[1], sys.argv[2], int(sys.argv[3]))
    else:
        main()
