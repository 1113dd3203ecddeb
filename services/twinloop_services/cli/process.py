"""What a command that keeps running does about logging, garbage and signals."""

import gc
import logging
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def collect_less_often() -> None:
    """Batches make many short-lived records, and no cycles."""
    gc.set_threshold(50_000)


@contextmanager
def until_stopped() -> Iterator[None]:
    """Ctrl-C and SIGTERM both end the block quietly, after its clean-up."""
    is_verbose = bool(os.environ.get("TWINLOOP_VERBOSE"))
    level = logging.INFO if is_verbose else logging.WARNING
    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=level)
    logging.getLogger("twinloop").setLevel(logging.INFO)
    if not is_verbose:  # they log every retry, and we log the outcome
        logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
        logging.getLogger("mode.timers").setLevel(logging.ERROR)
    collect_less_often()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        yield
