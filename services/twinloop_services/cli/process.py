"""What a command that keeps running does about logging and signals."""

import logging
import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager, suppress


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
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        yield
