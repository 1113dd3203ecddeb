"""How fast are the simulator, a what-if and a decision?"""

import time
from collections.abc import Callable
from contextlib import closing

import httpx
import numpy as np

from twinloop_services.addresses import Address
from twinloop_services.api.app import HttpServer
from twinloop_services.controller.candidates import Candidates
from twinloop_services.controller.planner import plan
from twinloop_services.controller.records import Control
from twinloop_services.demo.loop import FLEET, Loop
from twinloop_services.emulator.world import World
from twinloop_sim import load_scenario, optimize
from twinloop_sim.engine.fast import compile_kernel, run_fast
from twinloop_sim.engine.network import Network
from twinloop_sim.engine.outcome import Engine
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.search.surrogates import SURROGATES, load_surrogate
from twinloop_sim.technologies.wpan.ns3 import run_ns3
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime.fleets import load_twin


def seconds(work: Callable[..., object], *arguments: object, **options: object) -> float:
    start = time.perf_counter()
    work(*arguments, **options)
    return time.perf_counter() - start


def against_ns3() -> None:
    """Each is timed from the scenario to the KPIs, on the same 30,000 packets."""
    scenario = load_scenario("building", ["count=50", "duration_s=600"]).changed({"peak": None})

    def simulate(engine: Engine) -> None:
        network = Network.from_scenario(scenario)
        engine(network, scenario.device_config(), draw_traffic(network, 0)).kpis()

    fast, slow = (
        30_000 / np.median([seconds(simulate, engine) for _ in range(n)])
        for engine, n in ((run_fast, 31), (run_ns3, 3))
    )
    print(
        f"50 devices, one core: {fast:,.0f} packets/s; ns-3 {slow:,.0f}; {fast / slow:,.0f} times"
    )


def sweeps() -> None:
    for example in ("building", "farm"):
        start = time.perf_counter()
        result = optimize(load_scenario(example), method="exhaustive")
        print(f"sweep of {example}: {result.evaluations:,} in {time.perf_counter() - start:.1f} s")


def live_twin(example: str) -> None:
    scenario, log = load_scenario(example), SqliteLog()
    with Loop(log, scenario, Control(surrogate="sklearn"), World(scenario, 1), 1) as loop:
        for _ in range(30):
            loop.step()
    with (
        closing(HttpServer(Address(), log, dict)) as server,
        httpx.Client(trust_env=False) as client,
    ):
        url = f"{server.url}/v1/fleets/{FLEET}/what-if"

        def ask(power_dbm: int) -> None:
            client.post(url, json={"config": {"tx_power_dbm": power_dbm}}).raise_for_status()

        middle, tail = 1e3 * np.percentile([seconds(ask, n % 4) for n in range(300)], [50, 95])
    print(f"what-if over HTTP, {example}: median {middle:.1f} ms, 95th percentile {tail:.1f} ms")
    for name in SURROGATES:
        load_surrogate(name)
        candidates, control = (
            Candidates(load_twin(log, loop.definition), {}, ()),
            Control(surrogate=name),
        )
        longest = max(seconds(plan, candidates, control, seed=seed) for seed in range(3))
        print(f"decision, {example}, {name}: at most {longest:.1f} s")


def main() -> None:
    for technology in ("802.15.4", "lorawan"):
        compile_kernel(technology)
    against_ns3()
    sweeps()
    live_twin("factory")
    live_twin("vineyard")


if __name__ == "__main__":
    main()
