"""Does a hybrid fleet of 10 agents and 5,000 simulated devices keep to the wall clock?"""

import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from tests.support.agents import Node, build
from tests.support.servers import TWINLOOP, Mosquitto, Process, Service, twinloop_json

SCENARIO = """technology = "802.15.4"
devices = { count = 5000, radius_m = 200, period_s = 1.0 }
gateways = { count = 100 }
"""
REPORTS = 11  # from each device, 30 s apart


def main() -> None:
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        (scenario := folder / "lab.toml").write_text(SCENARIO)
        broker, host = stack.enter_context(Mosquitto()), build(folder, "host")
        flags = ["--mqtt", broker.url]
        twin = Service("--fleet", f"lab={scenario}", "--data", folder / "data", *flags)
        stack.enter_context(twin).wait_until_ready()
        nodes = [stack.enter_context(closing(Node(host, 1, n))) for n in range(1, 11)]
        ports = [f"--node=m3-{n}=127.0.0.1:{node.port}" for n, node in enumerate(nodes, 1)]
        stack.enter_context(
            Process([*TWINLOOP, "iotlab", "gateway", "--fleet=lab", *flags, *ports])
        )
        started, follow = time.monotonic(), ["--follow", twin.http.base_url, "--reports", REPORTS]
        result = twinloop_json("emulate", scenario, *flags, *follow, timeout=600)
        seconds, fleet = time.monotonic() - started, twin.get("/v1/fleets/lab")
        time.sleep(2)
        last = twin.get("/v1/fleets/lab/devices/sim-5000")
    print(
        f"{fleet['devices']:,} devices for {seconds:.0f} s: {result['behind_s']:.2f} s behind; "
        f"{fleet['calibration']['version']} windows learned from the agents; 2 s later the twin "
        f"had {last['totals']['reports']} of the last device's {REPORTS} reports"
    )


if __name__ == "__main__":
    main()
