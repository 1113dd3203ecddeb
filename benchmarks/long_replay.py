"""How fast is a long recording of ChirpStack's uplinks replayed, and in how much memory?

The peer is Python's own parser, which only reads the same lines. Give the uplinks and the devices
to try another size: ``1000000 5000``.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_UPLINK = (
    '{"time":"%s.000Z","deviceInfo":{"devEui":"%016x"},"devAddr":"01ab23cd","adr":false,"dr":3,'
    '"fCnt":%d,"fPort":2,"confirmed":false,"data":"AQIDBAUGBwgJCgsM","rxInfo":[{"gatewayId":'
    '"%016x","rssi":%d,"snr":%.1f}],"txInfo":{"frequency":%d,"modulation":{"lora":{"bandwidth":'
    '125000,"spreadingFactor":9,"codeRate":"CR_4_5"}}},"regionConfigId":"eu868"}\n'
)
_MONTH_S = 30 * 86_400
_START = np.datetime64("2026-03-01T00:00:00")
_LEAST_SNR_DB = -12.5  # at SF9


def write_recording(path: Path, uplinks: int, devices: int) -> None:
    """A month of a fleet with 1,000 devices to a gateway, of which a few have weak links."""
    random = np.random.default_rng(0)
    mean_db = random.normal(0, 6, devices)
    period_s = _MONTH_S * devices / uplinks
    phases_s = np.sort(random.uniform(0, period_s, devices))
    numbers = np.arange(devices)
    counter = 0
    with path.open("w") as file:
        while uplinks:
            snr_db = random.normal(mean_db, 3)
            times = _START + (counter * period_s + phases_s).astype("timedelta64[s]")
            channels_hz = 867_100_000 + 200_000 * random.integers(8, size=devices)
            rssi_dbm = -117 + 10 * np.log10(1 + 10 ** (snr_db / 10))
            counters = np.full(devices, counter)
            columns = times.astype(str), numbers, counters, numbers % (devices // 1_000 + 1)
            columns += rssi_dbm.round(), snr_db.clip(max=11), channels_hz
            heard = np.flatnonzero(snr_db > _LEAST_SNR_DB)[:uplinks]
            rows = zip(*(column[heard].tolist() for column in columns), strict=True)
            file.writelines(_UPLINK % row for row in rows)
            uplinks -= len(heard)
            counter += 1


def _replay(path: Path) -> tuple[dict[str, Any], int]:
    """The command's result, and the most MiB that its processes held together."""
    output = path.with_name("result.json")
    command = [sys.executable, "-m", "twinloop_services", "replay", str(path), "--json"]
    peak_bytes = 0
    with output.open("w") as file, subprocess.Popen(command, stdout=file) as replay:
        process = psutil.Process(replay.pid)
        while replay.poll() is None:
            with suppress(psutil.NoSuchProcess):
                family = process, *process.children()
                peak_bytes = max(peak_bytes, sum(each.memory_info().rss for each in family))
            time.sleep(0.2)
    assert replay.returncode == 0
    return json.loads(output.read_text()), peak_bytes >> 20


def main(uplinks: int = 10_000_000, devices: int = 14_000) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "uplinks.jsonl")
        write_recording(path, uplinks, devices)
        start = time.perf_counter()
        with path.open() as lines:
            for line in lines:
                json.loads(line)
        peer_rate = uplinks / (time.perf_counter() - start)
        start = time.perf_counter()
        result, peak_mib = _replay(path)
        rate = uplinks / (time.perf_counter() - start)
    assert sum(device["received"] for device in result["devices"]) == uplinks
    print(
        f"{uplinks:,} uplinks of {devices:,} devices: {rate:,.0f} a second with the advice, in "
        f"{peak_mib:,} MiB; parsing alone, {peer_rate:,.0f} a second; delivery is "
        f"{result['fidelity']['delivery_pct']['recent_calibrated']:.2f} points off"
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
