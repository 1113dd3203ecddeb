"""What a command that keeps running does about logging, garbage and signals."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# New objects between two collections. It trades memory for time spent in the collector.
_GC_THRESHOLD = 50_000
# A request waits this long for the interpreter's lock after each query, while a search runs.
# Python's own 5 ms add up to a second.
_SWITCH_INTERVAL_S = 0.001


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


@contextmanager
def until_stopped() -> Iterator[None]:
    """Set the process up for a long run. Ctrl-C or SIGTERM ends the block, after its clean-up."""
    _configure_logging()
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        yield
