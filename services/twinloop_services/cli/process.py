"""What a command that keeps running does about logging, garbage and signals."""

import gc
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# New objects between two collections. It trades memory for time spent in the collector.
_GC_THRESHOLD = 50_000
# A request waits this long for the interpreter's lock after each query, while a search runs.
# Python's own 5 ms add up to a second.
_SWITCH_INTERVAL_S = 0.001
_SIGNAL_AGAIN_AFTER_S = 0.1  # by when the finaliser that swallowed a signal has returned


def collect_less_often() -> None:
    """Run the garbage collector rarely: batches make many short-lived records, and no cycles."""
    gc.set_threshold(_GC_THRESHOLD)


def _configure_logging() -> None:
    """Log Twinloop's progress, and keep libraries quiet unless ``TWINLOOP_VERBOSE`` is set."""
    is_verbose = bool(os.environ.get("TWINLOOP_VERBOSE"))
    level = logging.INFO if is_verbose else logging.WARNING
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=level)
    logging.getLogger("twinloop").setLevel(logging.INFO)
    if not is_verbose:  # they log every retry, and we log the outcome
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
        logging.getLogger("mode.timers").setLevel(logging.ERROR)


def _repeat_a_lost_stop(lost: "sys.UnraisableHookArgs") -> None:
    """Signal again, if a signal came during a finaliser. Python drops what is raised in one."""
    if lost.exc_type is not KeyboardInterrupt:
        sys.__unraisablehook__(lost)
        return
    again = threading.Timer(_SIGNAL_AGAIN_AFTER_S, os.kill, (os.getpid(), signal.SIGTERM))
    again.daemon = True
    again.start()


@contextmanager
def until_stopped() -> Iterator[None]:
    """Set the process up for a long run. Ctrl-C or SIGTERM ends the block, after its clean-up."""
    _configure_logging()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.unraisablehook = _repeat_a_lost_stop
    with suppress(KeyboardInterrupt):
        yield
