"""At what cost is the gap to ns-3 with hidden impairments closed, on states never measured?"""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.processes import on_processes
from twinloop_sim.arrays import Floats
from twinloop_sim.calibrate.offsets.bridges import load_bridge
from twinloop_sim.calibrate.offsets.distributions import kl_divergence, quantiles
from twinloop_sim.calibrate.offsets.selection import choose_states, cost_exponent
from twinloop_sim.engine.estimate import on_threads
from twinloop_sim.engine.fast import run_fast
from twinloop_sim.engine.network import Interference, Network
from twinloop_sim.engine.traffic import draw_traffic
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.search.space import Space
from twinloop_sim.technologies.wpan.ns3 import run_ns3

STATES = Space.grid(
    {
        "min_be": [1, 2, 3, 4, 5],
        "csma_backoffs": [1, 3, 5],
        "frame_retries": [0, 1, 3, 5],
        "payload_bytes": [20, 50, 80, 110],
        "period_s": [0.05, 0.1, 0.2, 0.4, 0.8],
    }
)
DEVICES, PACKETS = 5, 1_500
TARGET_PCT = 92.0
BUDGETS_S = np.geomspace(400, 6_400, 11)


def latencies(row: int) -> tuple[Floats, Floats]:
    """Simulated and real quantiles. The real radios meet interference, and a slow serial link."""
    config = STATES.config(row)
    devices = {name: config.pop(name) for name in ("payload_bytes", "period_s")}
    document = {
        "technology": "802.15.4",
        "duration_s": PACKETS * devices["period_s"] / DEVICES,
        "config": config,
    }
    devices |= {"count": DEVICES, "radius_m": 30, "arrivals": "poisson", "hardware": "ns3"}
    scenario = Scenario.model_validate(document | {"devices": devices})
    network = Network.from_scenario(scenario)
    simulated = run_fast(network, scenario.device_config(), draw_traffic(network, row)).latencies_ms
    impaired = replace(network, interference=Interference(busy=0.25, loss=0.15))
    real = run_ns3(
        impaired, scenario.device_config(), draw_traffic(network, row + len(STATES))
    ).latencies_ms
    real = real + np.random.default_rng(row).gamma(
        4, devices["payload_bytes"] * 0.02 / 4, len(real)
    )
    return quantiles(simulated), quantiles(real)


def campaign(simulated: Floats, real: Floats, strategy: str, model: str, seed: int) -> list[float]:
    """By how much the divergence has fallen after each budget, on a third never to be measured."""
    order = np.random.default_rng(seed).permutation(len(STATES))
    test, pool = order[: len(order) // 3], order[len(order) // 3 :]
    points = STATES.points
    # A measurement costs the testbed's time: ten seconds to set up, and then its packets.
    costs = np.array([10 + PACKETS * STATES.config(row)["period_s"] / DEVICES for row in pool])
    before = np.mean(list(map(kl_divergence, real[test], simulated[test])))
    measured, falls, surprises, bridge = dict[int, float](), [], list[float](), None
    for budget in BUDGETS_S:
        left = budget - costs[list(measured)].sum()
        chosen = choose_states(
            points[pool],
            costs,
            measured,
            left,
            strategy=strategy,
            exponent=cost_exponent(surprises),
            seed=seed,
        )
        if rows := pool[chosen].tolist():
            believed = bridge.predict(points[rows], simulated[rows]) if bridge else simulated[rows]
            surprises.append(float(np.mean(list(map(kl_divergence, real[rows], believed)))))
            measured |= zip(chosen, map(kl_divergence, real[rows], simulated[rows]), strict=True)
        # The network is slow to train, so the light model stands in for it until the last round.
        stands_in = model == "bnn" and budget < BUDGETS_S[-1]
        known, bridge = pool[list(measured)], load_bridge("quantile" if stands_in else model)()
        bridge.fit(points[known], simulated[known], real[known])
        after = np.mean(
            list(map(kl_divergence, real[test], bridge.predict(points[test], simulated[test])))
        )
        falls.append(float(100 * (1 - after / before)))
    return falls


def cost_to_reach(falls: Floats) -> float:
    return float(
        np.exp(np.interp(TARGET_PCT, np.maximum.accumulate(falls), np.log(BUDGETS_S), right=np.inf))
    )


def compare(simulated: Floats, real: Floats, seeds: int = 20) -> None:
    print(f"{len(STATES):,} states; final fall in KL, and seconds to reach {TARGET_PCT:g}%")
    rivals = [
        ("cost-aware", "quantile"),
        ("random", "quantile"),
        ("grid", "quantile"),
        ("random", "linear"),
        ("cost-aware", "bnn"),
    ]
    runs = on_processes(
        partial(campaign, simulated, real),
        [(*rival, seed) for rival in rivals for seed in range(seeds)],
    )
    for strategy, model in rivals:
        falls = np.mean([next(runs) for _ in range(seeds)], axis=0)
        cost = "" if model == "bnn" else f"{cost_to_reach(falls):8,.0f}"
        print(f"{strategy:11} {model:9} {falls[-1]:5.1f}% {cost}", flush=True)


def main() -> None:
    compare(*map(np.array, zip(*on_threads(latencies, range(len(STATES))), strict=True)))


if __name__ == "__main__":
    main()
