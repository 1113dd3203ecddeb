"""The embedded fleet stage in a second process, and what becomes of one if its parent dies."""

import subprocess
import sys
from contextlib import closing

import psutil
import pytest

from benchmarks.large_fleet import LargeFleet
from tests.support.servers import wait_until
from twinloop_services.transport.bridge import to_record
from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.catalogue import CALIBRATION, MEMBERS, WINDOWS
from twinloop_streams.log.sqlite import SqliteLog
from twinloop_streams.runtime import workers

SLEEPING_PARENT = """
import os, time
from twinloop_streams.processes import Processes
processes = Processes(1, int, 0)
print(processes.call(os.getpid), flush=True)
time.sleep(100)
"""


def learned(path, rounds, after_round=lambda number, worker: worker):
    with closing(SqliteLog(path)) as log:
        devices, fleets = workers.DeviceWorker(log), workers.FleetWorker(log)
        for number, reports in enumerate(rounds):
            now = 1.8e9 + 18_000 * number
            log.append([to_record(f"t/f/d{n}/up", each, now) for n, each in enumerate(reports)])
            workers.drain(devices)
            fleets = after_round(number, fleets)
            workers.drain(fleets)
        fleets.close()
        windows = [(each.number, each.predicted) for each in WINDOWS.values(log)]
        return log.scan(CALIBRATION), log.scan(MEMBERS), windows


def test_a_fleet_stage_that_moves_beside_and_is_killed_there_learns_the_same(tmp_path, monkeypatch):
    fleet = LargeFleet("lorawan", 20)
    rounds = [fleet.reports() for _ in range(6)]
    expected = learned(tmp_path / "alone.db", rounds)
    others = set(psutil.Process().children())

    def disturb(number, worker):
        if number == 2:
            monkeypatch.setattr(workers, "DEVICES_FOR_A_PROCESS", 20)
        if number != 4:
            return worker
        (child,) = (
            each
            for each in set(psutil.Process().children()) - others
            if "tracker" not in " ".join(each.cmdline())
        )
        child.kill()
        with pytest.raises(UnavailableError, match="ended early"):
            worker.step()
        worker.close()
        return workers.FleetWorker(worker._log)  # as its supervisor would

    assert learned(tmp_path / "beside.db", rounds, disturb) == expected
    assert len(expected[2]) == len(rounds)


def test_a_process_does_not_outlive_a_parent_that_was_killed():
    with subprocess.Popen(
        [sys.executable, "-c", SLEEPING_PARENT], stdout=subprocess.PIPE
    ) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
