"""Is anything lost or counted twice, when every part is killed at random moments?"""

import tempfile
from contextlib import nullcontext
from pathlib import Path

from tests.support.deployment import Deployment
from tests.support.faults import fault_run
from tests.support.kafka import Kafka
from tests.support.servers import Mosquitto


def main() -> None:
    for name, rounds in ("embedded", 6), ("Kafka", 3):
        with (
            tempfile.TemporaryDirectory() as folder,
            Kafka(Path(folder) / "kafka") if name == "Kafka" else nullcontext() as kafka,
            Mosquitto() as mosquitto,
            Deployment(Path(folder), mosquitto, kafka, control='mode = "auto"') as twin,
        ):
            tally = fault_run(twin, mosquitto, kafka, reports=1_000_000, devices=500, rounds=rounds)
        print(
            f"{name}: {len(tally.faults)} faults; {tally.counted:,} of {tally.sent:,} counted; "
            f"{tally.wrong_devices} devices with wrong totals; "
            f"{tally.reused_versions} of {tally.command_versions} command versions used twice",
            flush=True,
        )


if __name__ == "__main__":
    main()
