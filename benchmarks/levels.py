"""Do the analytic and the mixed level agree with the packet level, on random cities?"""

from typing import Any

import numpy as np

from benchmarks.processes import on_processes
from twinloop_sim import simulate
from twinloop_sim.scenario.model import Scenario

CASES = 30
FRAMES = 2_500_000  # enough for resolution = "auto" to mix the levels


def _wpan(pick: Any) -> dict[str, Any]:
    cells, members, min_be = pick([20, 150, 400]), pick([10, 25, 50, 100]), pick([2, 3, 4, 5])
    return {
        "devices": {
            "count": cells * members,
            "radius_m": pick([10, 20, 40, 70]) * cells**0.5,
            "period_s": members / pick([2, 5, 20, 50, 100]),
            "payload_bytes": pick([20, 50, 100]),
            "hardware": pick(["iotlab-m3", "at86rf231", "at86rf231", "ns3"]),
        },
        "gateways": {"count": cells},
        "config": {
            "min_be": min_be,
            "max_be": max(min_be, pick([4, 5, 8])),
            "csma_backoffs": pick([1, 4, 5]),
            "frame_retries": pick([0, 1, 3, 7]),
            "tx_power_dbm": pick([-7, 0, 3]),
        },
    }


def _lorawan(pick: Any) -> dict[str, Any]:
    cells = pick([1, 4, 30, 120])
    return {
        "devices": {
            "count": min(cells * pick([200, 1_000, 3_000]), 100_000),
            "radius_m": pick([800, 1_500, 3_000]) * cells**0.5,
            "period_s": pick([120, 600, 1_800]),
            "payload_bytes": pick([10, 20, 50]),
        },
        "gateways": {"count": cells},
        "config": {"spreading_factor": pick(range(7, 13)), "tx_power_dbm": pick([8, 14])},
    }


def random_city(technology: str, seed: int, frames: float = FRAMES) -> Scenario:
    random = np.random.default_rng([seed, len(technology)])

    def pick(options: Any) -> Any:
        return options[random.integers(len(options))]

    document = (_lorawan if technology == "lorawan" else _wpan)(pick)
    devices = document["devices"] | {"arrivals": pick(["periodic", "poisson"])}
    propagation = {
        "environment": pick(["urban", "suburban", "rural"]),
        "shadowing_db": pick([0, 4, 8]),
        "fading_db": pick([0, 2, 4]),
    }
    duration_s = frames * devices["period_s"] / devices["count"]
    return Scenario.model_validate(
        document
        | {"technology": technology, "devices": devices, "propagation": propagation}
        | {"duration_s": min(duration_s, 5e6)}
    )


def errors(technology: str, seed: int) -> list[list[float]]:
    """Points of delivery and percent of power, for each coarser level."""
    scenario = random_city(technology, seed)
    packet, *others = (
        simulate(scenario.changed({"resolution": resolution}), replications=1).kpis
        for resolution in ("packet", "analytic", "auto")
    )
    return [
        [
            abs(kpis["delivery_pct"] - packet["delivery_pct"]),
            100 * abs(kpis["power_mw"] / packet["power_mw"] - 1),
        ]
        for kpis in others
    ]


def main() -> None:
    for technology in ("802.15.4", "lorawan"):
        found = np.array(list(on_processes(errors, [(technology, n) for n in range(CASES)])))
        for name, (delivery, power) in zip(
            ("analytic", "auto"), found.transpose(1, 2, 0), strict=True
        ):
            print(
                f"{technology}, {name}: delivery off by {delivery.mean():.2f} points on average "
                f"and {delivery.max():.2f} at most; power by {power.mean():.2f}% and "
                f"{power.max():.2f}%; {((delivery <= 2) & (power <= 5)).sum()} of {CASES} "
                "within 2 points and 5%",
                flush=True,
            )


if __name__ == "__main__":
    main()
