"""Simulation runs, shared among workers through Kafka.

A worker stores an answer and its place among the tasks in one transaction, so the tasks of one that
dies go to another. Runs are seeded, so it makes no difference which worker does them.
"""

import logging
import time
import uuid
from collections import deque
from collections.abc import Sequence
from functools import lru_cache
from itertools import count
from typing import TYPE_CHECKING

from msgspec import Struct

from twinloop_sim.errors import InputError, TwinloopError, UnavailableError
from twinloop_sim.scenario.model import Scenario
from twinloop_sim.simulation.runs import Done, Run, Runs, on_this_machine
from twinloop_streams.log.protocol import Log, Record, Topic
from twinloop_streams.runtime.workers import StageWorker

if TYPE_CHECKING:
    from twinloop_streams.log.kafka.log import KafkaLog

# Larger tasks take fewer transactions. Smaller ones spread more evenly, and are cheaper to redo.
_FRAMES_PER_TASK = 500_000
_RUNS_PER_TASK = 200
_TASKS_AHEAD = 2  # in each partition: workers never wait, and a client that leaves wastes little
# Without any answer. Longer waits allow for slower tasks, and report missing workers later.
_PATIENCE_S = 300.0
_HINT_AFTER_S = 20.0
_POLL_S = 1.0  # how often those two are checked
_START_ONE = "start one with `twinloop serve --kafka ... --role simulator`"
_logger = logging.getLogger("twinloop")


class Task(Struct, frozen=True):
    """Some runs of one scenario, for one worker to do."""

    scenario: str  # as JSON
    seed: int
    engine: str
    runs: list[Run]


class Answer(Struct, frozen=True):
    """The results of a task's runs, or why it failed. It has the same key as its task."""

    done: list[Done] = []
    error: str | None = None


TASKS = Topic("simulation-tasks", Task)
ANSWERS = Topic("simulation-answers", Answer)


@lru_cache(maxsize=2)
def _runs_of(scenario: str, seed: int, engine: str) -> Runs:
    """Prepare a scenario's runs. It is cached, because task after task has the same scenario."""
    return Runs(Scenario.model_validate_json(scenario), seed, engine)


class SimulationWorker(StageWorker):
    """Takes one task at a time from the log, runs it, and commits its answer."""

    batch = 1

    def __init__(self, log: Log) -> None:
        super().__init__(log.reader(TASKS, "simulator"))

    def _recover(self) -> None:
        """It has no state."""

    def _process(self, batch: list[tuple[str, bytes]]) -> list[Record]:
        return [ANSWERS.record(key, self._answer(value)) for key, value in batch]

    def _answer(self, value: bytes) -> Answer:
        try:
            task = TASKS.decode(value)
            runs = _runs_of(task.scenario, task.seed, task.engine)
            return Answer(on_this_machine(runs, task.runs))
        except Exception as error:  # or else this task would stop one worker after another
            if not isinstance(error, TwinloopError):
                _logger.exception("simulator: a task failed")
            return Answer(error=str(error) or type(error).__name__)


def _runs_per_task(scenario: Scenario, run_count: int, partitions: int) -> int:
    """As many runs as fit in a task, but few enough that every partition gets some."""
    work_per_run = scenario.work(scenario.devices.number, scenario.frames)
    affordable = int(_FRAMES_PER_TASK // work_per_run)
    return max(min(affordable, _RUNS_PER_TASK, run_count // partitions), 1)


class KafkaRunner:
    """Hands out runs, and waits. A partition gets a new task whenever it has finished one."""

    def __init__(self, log: "KafkaLog") -> None:
        self._log = log
        self._answers = log.tail(ANSWERS)

    def _key_in(self, partition: int) -> str:
        """A new, unique key that falls in the given partition."""
        name = uuid.uuid4().hex
        candidates = (f"{name}/{number}" for number in count())
        return next(key for key in candidates if self._log.cluster.partition_of(key) == partition)

    def __call__(self, runs: Runs, wanted: Sequence[Run]) -> list[Done]:
        """Have the workers do the wanted runs, and return the results in the same order."""
        cluster = self._log.cluster
        scenario_json = runs.scenario.model_dump_json(exclude_defaults=True)
        size = _runs_per_task(runs.scenario, len(wanted), cluster.partitions)
        # A task is known by the index of its first run in ``wanted``.
        unsent = deque(range(0, len(wanted), size))
        waiting: dict[str, int] = {}  # by the task's key
        done: dict[int, list[Done]] = {}
        free_partitions = list(range(cluster.partitions)) * _TASKS_AHEAD
        while unsent or waiting:
            records = []
            for partition in free_partitions[: len(unsent)]:
                key = self._key_in(partition)
                first = unsent.popleft()
                its_runs = list(wanted[first : first + size])
                task = Task(scenario_json, runs.seed, runs.engine, its_runs)
                records.append(TASKS.record(key, task))
                waiting[key] = first
            self._log.append(records)
            answers = self._next_answers(waiting)
            for key, answer in answers.items():
                done[waiting.pop(key)] = answer.done
            free_partitions = [cluster.partition_of(key) for key in answers]
        return [each for first in sorted(done) for each in done[first]]

    def _next_answers(self, waiting: dict[str, int]) -> dict[str, Answer]:
        """Wait until at least one of our tasks is answered. Other clients' answers are skipped."""
        started = time.monotonic()
        has_hinted = False
        while (waited_s := time.monotonic() - started) < _PATIENCE_S:
            polled = self._answers.poll(_POLL_S)
            ours = {key: ANSWERS.decode(value) for key, value in polled if key in waiting}
            for answer in ours.values():
                if answer.error:
                    raise InputError(f"a simulation worker says: {answer.error}")
            if ours:
                return ours
            if waited_s > _HINT_AFTER_S and not has_hinted:
                _logger.warning(
                    "No simulation worker has answered yet. If none runs, %s.", _START_ONE
                )
                has_hinted = True
        raise UnavailableError(
            f"no simulation worker answered in {_PATIENCE_S:.0f} s; {_START_ONE}"
        )

    def close(self) -> None:
        """Stop listening for answers."""
        self._answers.close()
