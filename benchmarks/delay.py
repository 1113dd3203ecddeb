"""How near are the delay models to ns-3, to the detailed model, and to real MQTT delays?"""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.data import DATA
from twinloop_sim.backhaul.detailed import detailed_delays_ms, ns3_delays_ms, read_routed
from twinloop_sim.backhaul.generate import generate_topology, generate_traffic
from twinloop_sim.backhaul.gensim import write_gensim
from twinloop_sim.calibrate.delay.calibration import calibrate_delay, two_step


def congested(folder: Path, messages: int) -> tuple[Path, Path]:
    """Three stars of four hosts, with 700 kbit/s links, joined at random, under packet trains."""
    star = generate_topology("star", 4, name="star", connectedness=1, bandwidth_bps=7e5)
    site = generate_topology("mesh", 3, name="site", connectedness=0.08, bandwidth_bps=7e5, of=star)
    trace = generate_traffic(site, "train", messages, interval_s=0.004, sizes=(200, 1_500))
    write_gensim(folder / "site.json", site)
    write_gensim(folder / "traffic.json", trace)
    return folder / "site.json", folder / "traffic.json"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = congested(Path(folder), 200_000)
        routed = read_routed(*files)
        ns3_delays_ms(replace(routed, arrivals=[], routes=[]))  # compiles the driver
        for name, model in ("ns-3", ns3_delays_ms), ("ours", detailed_delays_ms):
            started, mean_ms = time.perf_counter(), model(routed).mean()
            print(f"{name}: mean {mean_ms:.2f} ms in {time.perf_counter() - started:.2f} s")
        result = two_step(*files, sample=0.05)
    print(
        f"two steps, from 5% of the trace: {result.speed_up:.1f} times as fast; the mean is off by "
        f"{result.mean_error_pct['latency-rate']:.1f}%, and a message by "
        f"{result.held_out_error_ms['latency-rate']:.1f} ms"
    )
    for is_filtered in (True, False):
        result = calibrate_delay(DATA / "latency/uspace-mqtt.csv.gz", filter_outliers=is_filtered)
        errors = ", ".join(f"{kind} {ms:.2f}" for kind, ms in result.held_out_error_ms.items())
        print(f"MQTT, without {result.outliers} of {result.messages:,}: held out, {errors} ms")


if __name__ == "__main__":
    main()
