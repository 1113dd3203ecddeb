"""Other processes for heavy work in plain Python, which threads could not do at the same time."""

import gc
import os
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from typing import Any, TypeVar

import loky

from twinloop_sim.errors import UnavailableError

Label = TypeVar("Label")
Argument = TypeVar("Argument")
Result = TypeVar("Result")

_TASKS_AHEAD = 8  # for each process: more would even out pauses, and take more memory
_WATCH_EVERY_S = 0.5


def _end_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_EVERY_S)
    os._exit(1)


def _start(
    parent: int, gc_threshold: int, prepare: Callable[[Argument], None], argument: Argument
) -> None:
    """Only its parent stops a process, and it does not outlive one that was killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    gc.set_threshold(gc_threshold)
    prepare(argument)


def has_spare_core() -> bool:
    """Whether a second process would run beside this one."""
    return loky.cpu_count() > 1


@contextmanager
def _as_unavailable() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor as error:
        raise UnavailableError("a process ended early, perhaps for lack of memory") from error


class Processes:
    """Up to ``most`` processes, each of which first calls ``prepare(argument)``.

    They start with the first task, and run until closed. A single one does its tasks in order.
    """

    def __init__(self, most: int, prepare: Callable[[Argument], None], argument: Argument) -> None:
        self._count = min(most, loky.cpu_count())
        start_with = os.getpid(), gc.get_threshold()[0], prepare, argument
        self._options = {"initializer": _start, "initargs": start_with}
        self._pool: Any = None

    def _submit(self, work: Callable[..., Result], *arguments: object) -> Future[Result]:
        self._pool = self._pool or loky.ProcessPoolExecutor(self._count, **self._options)
        return self._pool.submit(work, *arguments)

    def call(self, work: Callable[..., Result], *arguments: object) -> Result:
        """Do one task, and wait for it."""
        with _as_unavailable():
            return self._submit(work, *arguments).result()

    def map(
        self,
        work: Callable[[Argument], Result],
        tasks: Iterable[tuple[Label, Argument]],
        ahead: int = _TASKS_AHEAD,
    ) -> Iterator[tuple[Label, Result]]:
        """Each task's label and result, in order. Only ``ahead`` tasks wait for each process."""
        running: deque[tuple[Label, Future[Result]]] = deque()
        with _as_unavailable():
            for label, argument in tasks:
                running.append((label, self._submit(work, argument)))
                if len(running) > ahead * self._count:
                    oldest, future = running.popleft()
                    yield oldest, future.result()
            for label, future in running:
                yield label, future.result()

    def close(self) -> None:
        """End the processes, whatever they are doing."""
        if self._pool:
            self._pool.shutdown(kill_workers=True)
