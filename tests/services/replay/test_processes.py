"""What becomes of a replay when one of its processes dies."""

import os
import subprocess
import sys
from contextlib import closing

import psutil
import pytest

from tests.support.servers import wait_until
from twinloop_services.connectors import registry
from twinloop_services.replay.processes import Process, in_order, usable_cores
from twinloop_sim import InputError
from twinloop_sim.errors import UnavailableError
from twinloop_sim.files.times import parse_time

SLEEPING_PARENT = """
import os, time
from twinloop_services.replay.processes import Process
process = Process()
print(process.submit(os.getpgid, 0).result(), flush=True)
time.sleep(100)
"""


def test_results_come_in_order_and_errors_as_themselves():
    with closing(Process()) as one, closing(Process()) as other:
        tasks = [(text, text) for text in "31415"]
        assert list(in_order([one, other], int, tasks, 2)) == [(t, int(t)) for t in "31415"]
        with pytest.raises(InputError, match="not written like"):
            one.submit(parse_time, "noon").result()


def test_a_process_that_dies_is_a_plain_error():
    with closing(Process()) as process:
        for future in (process.submit(os._exit, 1), process.submit(abs, 1)):
            with pytest.raises(UnavailableError, match="ended early"):
                future.result()


def test_a_plug_in_keeps_the_work_in_the_process_that_knows_it(monkeypatch):
    monkeypatch.setitem(registry._kinds, "mine", type("Mine", (), {}))
    assert usable_cores() == 1


def test_a_process_does_not_outlive_a_parent_that_was_killed():
    with subprocess.Popen(
        [sys.executable, "-c", SLEEPING_PARENT], stdout=subprocess.PIPE
    ) as parent:
        child = psutil.Process(int(parent.stdout.readline()))
        parent.kill()
    wait_until(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
