"""Unmodified LoRaWAN devices, steered by the twin and left to each server's whole default ADR."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from tests.support.mac_devices import PAYLOAD_BYTES, PERIOD_S, MacDevice
from tests.support.steered import SERVERS, SteeredRig
from twinloop_sim.scenario.model import Scenario

DEVICES, SETTLING_UPLINKS, MEASURED_UPLINKS = 12, 1_300, 500
SNRS_DB = (-14.0, 8.0)  # at full power: from the edge of SF12's range to well within SF7's


@dataclass(frozen=True)
class Result:
    delivery_pct: float
    worst_pct: float
    energy_mj: float  # for each delivered packet


def run(kind: str, seed: int, goal_pct: float | None) -> Result:
    """:param goal_pct: None leaves the devices to the server's ADR"""
    devices = [
        MacDevice(snr_db) for snr_db in np.random.default_rng(seed).uniform(*SNRS_DB, DEVICES)
    ]
    traffic = {"period_s": PERIOD_S, "payload_bytes": PAYLOAD_BYTES}
    site = {
        "technology": "lorawan",
        "devices": {"count": DEVICES, "radius_m": 1_000, **traffic},
        "goals": {"delivery_pct": f">{goal_pct or 90:.1f}"},
        "weights": {"power_mw": 1, "delivery_pct": 0, "latency_ms": 0},
    }
    with SteeredRig(kind, devices, Scenario.model_validate(site), seed, mode="auto") as rig:
        rig.is_up = goal_pct is not None
        rig.run(SETTLING_UPLINKS)
        for device in devices:
            device.delivered, device.energy_j = 0, 0.0
        rig.run(MEASURED_UPLINKS)
        if "-v" in sys.argv:
            for decision in rig.decisions:
                print("   ", decision.calibration_version, decision.action, decision.reason[:220])
            print(
                "   ",
                [(round(d.snr_db), *d.settings) for d in sorted(devices, key=lambda d: d.snr_db)],
            )
    delivered = np.array([device.delivered for device in devices])
    energy_mj = 1e3 * sum(device.energy_j for device in devices) / delivered.sum()
    shares_pct = 100 * delivered / MEASURED_UPLINKS
    return Result(shares_pct.mean(), shares_pct.min(), energy_mj)


def main(kinds: Iterable[str] = SERVERS, seeds: Iterable[int] = range(1, 6)) -> None:
    print("Each pair is the server's ADR, and then the twin. The twin saves what energy it can.")
    print("Its goal is 40% fewer losses than the ADR's, but at most the default of 90%.")
    print("server        seed  delivery %   worst device %  mJ a delivered packet")
    for kind in kinds:
        for seed in seeds:
            theirs = run(kind, seed, None)
            loss_pct = 100 - theirs.delivery_pct
            ours = run(kind, seed, min(100 - 0.6 * loss_pct, 90.0))
            print(
                f"{kind:13} {seed:4}  {theirs.delivery_pct:5.1f} {ours.delivery_pct:5.1f}  "
                f"{theirs.worst_pct:6.1f} {ours.worst_pct:6.1f}   {theirs.energy_mj:6.1f} "
                f"{ours.energy_mj:6.1f} ({ours.energy_mj / theirs.energy_mj - 1:+.0%})",
                flush=True,
            )


if __name__ == "__main__":
    main()
