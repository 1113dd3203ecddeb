"""How true are what-ifs on a mesh whose links are those measured at IoT-LAB?

The truth is a simulator of its own, in ``mesh_truth``, over measured links. The twin learns for an
hour at one configuration, without positions or levels, and is asked about five others.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.data import DATA
from benchmarks.mesh_truth import Site, read_links
from twinloop_streams.device_stage.stage import update_device
from twinloop_streams.device_stage.state import DeviceState
from twinloop_streams.fleet_stage.stage import FleetState
from twinloop_streams.messages.device import Report, Telemetry
from twinloop_streams.twin.calibration import FleetDefinition
from twinloop_streams.twin.twin import Twin
from twinloop_streams.twin.what_if import what_if

LAYOUTS = ("iotlab-links-4-neighbours.csv.gz", "iotlab-links-10-neighbours.csv.gz")
TODAY = {"min_be": 3, "max_be": 5, "csma_backoffs": 4, "frame_retries": 1, "tx_power_dbm": 0}
OTHERS = (
    {"frame_retries": 0},
    {"frame_retries": 3},
    {"frame_retries": 7, "min_be": 5},
    {"min_be": 1, "max_be": 3, "csma_backoffs": 1},
    {"frame_retries": 2, "tx_power_dbm": -4},
)
COUNTERS = {
    "end to end": ("sent", "delivered"),
    "and transmissions": ("sent", "delivered", "transmissions"),
    "and hop counters": ("sent", "delivered", "transmissions", "hop_sent", "hop_acked"),
}
_REPORT_S = 120


def learn(site: Site, counts: dict[str, np.ndarray], fields: tuple[str, ...]) -> Twin:
    """A twin without a scenario, after an hour of reports that hold only these counters."""
    fleet = FleetState(FleetDefinition("mesh"))
    states = {node: DeviceState("mesh", f"m3-{node + 1}") for node in site.parents}
    for interval in range(counts["sent"].shape[0]):
        now = 1.8e9 + _REPORT_S * (interval + 1)
        for node, state in states.items():
            report = Report(
                "boot",
                interval + 1,
                uptime_s=now - 1.8e9,
                payload_bytes=site.payload_bytes,
                config=TODAY,
                parent=f"m3-{site.parents[node] + 1}",
                **{name: int(counts[name][: interval + 1, node].sum()) for name in fields},
            )
            for summary in update_device(state, Telemetry("mesh", state.device, now, report)):
                fleet.take(summary)
    return Twin(fleet.definition, fleet.calibration, fleet.members.values())


def trials(path: Path, seed: int = 0) -> Iterator[tuple[str, float, float, bool, float]]:
    """For each set of counters and question: two errors, whether it is inside, and the width.

    The second error is that of saying that nothing changes.
    """
    site = Site(read_links(path), period_s=4.0, payload_bytes=50)
    seen = site.run(TODAY, _REPORT_S, seed)
    today_pct = 100 * seen["delivered"].sum() / seen["sent"].sum()
    runs = [site.run(TODAY | change, _REPORT_S, seed + 1) for change in OTHERS]
    truths_pct = [100 * run["delivered"].sum() / run["sent"].sum() for run in runs]
    for name, fields in COUNTERS.items():
        twin = learn(site, seen, fields)
        for change, truth_pct in zip(OTHERS, truths_pct, strict=True):
            answer = what_if(twin, change, {})
            low, high = answer.intervals["delivery_pct"] or (0, 0)
            error = (answer.kpis["delivery_pct"] or 0) - truth_pct
            yield name, error, today_pct - truth_pct, low <= truth_pct <= high, high - low


def main() -> None:
    print("counters: points off, 'nothing changes', inside, width, and each error")
    for layout in LAYOUTS:
        results = list(trials(DATA / "mesh" / layout))
        print(layout)
        for name in COUNTERS:
            ours, unchanged, inside, width = np.array([r[1:] for r in results if r[0] == name]).T
            print(
                f"  {name:18} {np.abs(ours).mean():4.1f} {np.abs(unchanged).mean():4.1f} "
                f"{inside.sum():.0f}/{len(inside)} {width.mean():4.1f}  {ours.round(1)}",
                flush=True,
            )


if __name__ == "__main__":
    main()
