import subprocess
import sys

import pytest

SIGNALLED_IN_A_FINALISER = """
import signal, sys, threading
from twinloop_services.cli.process import until_stopped

class Signalled:
    def __del__(self):
        signal.raise_signal(signal.Signals[sys.argv[1]])

class Faulty:
    def __del__(self):
        raise ValueError("another error")

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits it ignored
with until_stopped():
    Faulty()
    Signalled()
    threading.Event().wait()
print("cleaned up")
"""


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT"])
def test_a_signal_that_arrives_during_a_finaliser_still_stops_the_command(name):
    command = [sys.executable, "-c", SIGNALLED_IN_A_FINALISER, name]
    done = subprocess.run(command, capture_output=True, text=True, timeout=20)
    assert (done.returncode, done.stdout) == (0, "cleaned up\n")
    assert "another error" in done.stderr
    assert "KeyboardInterrupt" not in done.stderr
