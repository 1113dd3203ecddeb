"""Other processes for a long replay, whose plain Python cannot run in two threads at once.

``multiprocessing`` would run the user's script again in each, and loky replaces a process that has
grown, with all that it has learned. These read their tasks from a pipe, and end when it closes.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle
from typing import Any, TypeVar

from twinloop_services.connectors.registry import kinds
from twinloop_sim.errors import UnavailableError
from twinloop_sim.technologies.registry import technologies

Label = TypeVar("Label")
Argument = TypeVar("Argument")
Result = TypeVar("Result")


def usable_cores() -> int:
    """How many processes may share the work: one, if a program has registered plug-ins in this."""
    classes = [*kinds().values(), *map(type, technologies().values())]
    if not all(
        each.__module__.startswith(("twinloop_sim.", "twinloop_services.")) for each in classes
    ):
        return 1
    return os.cpu_count() or 1


class Process:
    """Does its tasks in order. A task is a function of a module, and its argument."""

    def __init__(self) -> None:
        self._child = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(gc.get_threshold()[0])],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the parent, which then closes this
        )
        self._caller = ThreadPoolExecutor(1)

    def submit(self, work: Callable[[Argument], Result], argument: Argument) -> Future[Result]:
        """Add a task. Its future raises whatever the function does."""
        return self._caller.submit(self._call, work, argument)

    def _call(self, work: Callable[[Argument], Result], argument: Argument) -> Result:
        assert self._child.stdin is not None
        assert self._child.stdout is not None
        try:
            pickle.dump((work, argument), self._child.stdin)
            self._child.stdin.flush()
            result, error = pickle.load(self._child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError) as cause:
            raise UnavailableError("a process ended early, perhaps for lack of memory") from cause
        if error:
            raise error
        return result

    def close(self) -> None:
        """End the process, whatever it is doing."""
        self._child.kill()
        self._caller.shutdown(cancel_futures=True)
        with suppress(BrokenPipeError), self._child:
            pass


def in_order(
    processes: Sequence[Process],
    work: Callable[[Argument], Result],
    tasks: Iterable[tuple[Label, Argument]],
    ahead: int,
) -> Iterator[tuple[Label, Result]]:
    """Deal tasks out, and yield each one's label and result. At most ``ahead`` are unfinished."""
    running: deque[tuple[Label, Future[Result]]] = deque()
    for (label, argument), process in zip(tasks, cycle(processes)):
        running.append((label, process.submit(work, argument)))
        if len(running) >= ahead:
            oldest, future = running.popleft()
            yield oldest, future.result()
    for label, future in running:
        yield label, future.result()


def _outcome(work: Callable[[Any], Any], argument: Any) -> tuple[Any, Exception | None]:
    try:
        return work(argument), None
    except Exception as error:
        return None, error


def _serve() -> None:
    gc.set_threshold(int(sys.argv[1]))
    results = sys.stdout.buffer
    sys.stdout = sys.stderr  # so that nothing else gets into the pipe
    with suppress(EOFError, BrokenPipeError):
        while True:
            pickle.dump(_outcome(*pickle.load(sys.stdin.buffer)), results)
            results.flush()


if __name__ == "__main__":
    _serve()
