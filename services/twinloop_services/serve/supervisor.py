"""Keeps a role running on a thread of its own."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from twinloop_services.metrics import FAILURES, READY, observe_role
from twinloop_sim.errors import TwinloopError

_STEP_S = 0.2  # the wait for work; trades idle wake-ups against how soon a stop is noticed
_RETRY_PAUSES_S = (0.2, 0.5, 1.0, 2.0, 5.0)  # quick after one failure, sparing in a long outage
_METRICS_PERIOD_S = 1.0  # trades fresh metrics against the cost of measuring the lag
_CLOSE_WAIT_S = 30  # trades letting a worker finish its batch against a bounded exit
_logger = logging.getLogger("twinloop")


class Worker(Protocol):
    """What a role must offer to be run by a supervisor."""

    @property
    def is_ready(self) -> bool:
        """Whether it has the connections that its work needs."""

    def step(self, timeout_s: float = 0.0) -> bool:
        """Do one batch of work, waiting that long for some. Returns whether there was any."""

    def lag(self) -> int:
        """How many records it has yet to process."""

    def close(self) -> None:
        """Release its connections."""


class Supervisor:
    """Runs a role's worker on a thread of its own, from construction until it is stopped.

    After any error the worker is thrown away, and a new one starts from what the log holds.
    ``problem`` says why the role is not ready, and is None when it is.
    """

    def __init__(self, role: str, start_worker: Callable[[], Worker]) -> None:
        self.role = role
        self._start_worker = start_worker
        self.problem: str | None = "starting"
        self._failures = 0
        self._stopping = threading.Event()
        observe_role(role, is_ready=False, lag=0)
        self._thread = threading.Thread(target=self._run, name=role, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        """Start a worker, and step it until it fails or is asked to stop."""
        with closing(self._start_worker()) as worker:
            measured_at = 0.0
            while not self._stopping.is_set():
                worker.step(_STEP_S)
                if worker.is_ready and self._failures:
                    _logger.info("%s: working again", self.role)
                    self._failures = 0
                self.problem = None if worker.is_ready else "waiting for its connection"
                if time.monotonic() - measured_at >= _METRICS_PERIOD_S:
                    observe_role(self.role, is_ready=worker.is_ready, lag=worker.lag())
                    measured_at = time.monotonic()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._work()
            except Exception as error:
                self._report_failure(error)
                self._back_off()

    def _report_failure(self, error: Exception) -> None:
        """Show the error in readiness and metrics, and log it unless it repeats the last one."""
        problem = str(error) or type(error).__name__
        if problem != self.problem:
            is_expected = isinstance(error, TwinloopError)
            _logger.warning("%s: %s; trying again", self.role, problem, exc_info=not is_expected)
        self.problem = problem
        FAILURES.labels(self.role).inc()
        READY.labels(self.role).set(False)

    def _back_off(self) -> None:
        """Pause before the next attempt, for longer after each failure in a row."""
        attempt = min(self._failures, len(_RETRY_PAUSES_S) - 1)
        self._stopping.wait(_RETRY_PAUSES_S[attempt])
        self._failures += 1

    def stop(self) -> None:
        """Ask the worker to stop, without waiting for it."""
        self._stopping.set()

    def close(self) -> None:
        """Stop the worker, and wait a bounded time for its thread to end."""
        self.stop()
        self._thread.join(_CLOSE_WAIT_S)
