"""Other processes for a long replay, whose plain Python cannot share one between threads."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import loky

from twinloop_sim.errors import UnavailableError

Label = TypeVar("Label")
Argument = TypeVar("Argument")
Result = TypeVar("Result")

_TASKS_AHEAD = 8  # for each process: more would even out pauses, and take more memory


def has_spare_core() -> bool:
    """Whether a second process would run beside this one."""
    return loky.cpu_count() > 1


class Processes(AbstractContextManager["Processes"]):
    """Up to ``most`` processes, each of which first calls ``prepare(argument)``.

    They start with the first task, and end with the block. A single one does its tasks in order.
    """

    def __init__(self, most: int, prepare: Callable[[Argument], None], argument: Argument) -> None:
        self._count = min(most, loky.cpu_count())
        self._options = {"initializer": prepare, "initargs": (argument,)}
        self._pool: Any = None

    def _submit(self, work: Callable[..., Result], *arguments: object) -> Future[Result]:
        self._pool = self._pool or loky.ProcessPoolExecutor(self._count, **self._options)
        return self._pool.submit(work, *arguments)

    def call(self, work: Callable[[], Result]) -> Result:
        """Do one task, and wait for it."""
        return self._submit(work).result()

    def map(
        self,
        work: Callable[[Argument], Result],
        tasks: Iterable[tuple[Label, Argument]],
        ahead: int = _TASKS_AHEAD,
    ) -> Iterator[tuple[Label, Result]]:
        """Each task's label and result, in order. Only ``ahead`` tasks wait for each process."""
        running: deque[tuple[Label, Future[Result]]] = deque()
        for label, argument in tasks:
            running.append((label, self._submit(work, argument)))
            if len(running) > ahead * self._count:
                oldest, future = running.popleft()
                yield oldest, future.result()
        for label, future in running:
            yield label, future.result()

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=error is not None)
        if isinstance(error, BrokenExecutor):
            raise UnavailableError(
                "a process of the replay ended early, perhaps for lack of memory"
            ) from error
