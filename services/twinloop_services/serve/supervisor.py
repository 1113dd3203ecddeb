"""Keeps a role running on a thread of its own."""

import logging
import threading
import time
from collections.abc import Callable
from contextlib import closing
from typing import Protocol

from twinloop_services.metrics import FAILURES, READY, observe_role
from twinloop_sim.errors import TwinloopError

_STEP_S = 0.2
_PAUSES_S = (0.2, 0.5, 1.0, 2.0, 5.0)
_logger = logging.getLogger("twinloop")


class Worker(Protocol):
    @property
    def is_ready(self) -> bool: ...

    def step(self, timeout_s: float = 0.0) -> bool:
        """Do one batch of work, waiting that long for some. Returns whether there was any."""

    def lag(self) -> int: ...

    def close(self) -> None: ...


class Supervisor:
    """After any error the worker is thrown away, and a new one starts from what the log holds."""

    def __init__(self, role: str, start_worker: Callable[[], Worker]) -> None:
        self.role, self._start_worker = role, start_worker
        self.problem: str | None = "starting"
        self._failures = 0
        self._stopping = threading.Event()
        observe_role(role, is_ready=False, lag=0)
        self._thread = threading.Thread(target=self._run, name=role, daemon=True)
        self._thread.start()

    def _work(self) -> None:
        with closing(self._start_worker()) as worker:
            measured = 0.0
            while not self._stopping.is_set():
                worker.step(_STEP_S)
                if worker.is_ready and self._failures:
                    _logger.info("%s: working again", self.role)
                    self._failures = 0
                self.problem = None if worker.is_ready else "waiting for its connection"
                if time.monotonic() - measured >= 1.0:
                    observe_role(self.role, is_ready=worker.is_ready, lag=worker.lag())
                    measured = time.monotonic()

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self._work()
            except Exception as error:
                if str(error) != self.problem:
                    is_ours = isinstance(error, TwinloopError)
                    _logger.warning("%s: %s; trying again", self.role, error, exc_info=not is_ours)
                self.problem = str(error) or type(error).__name__
                FAILURES.labels(self.role).inc()
                READY.labels(self.role).set(False)
                self._stopping.wait(_PAUSES_S[min(self._failures, len(_PAUSES_S) - 1)])
                self._failures += 1

    def stop(self) -> None:
        self._stopping.set()

    def close(self) -> None:
        self.stop()
        self._thread.join(30)
