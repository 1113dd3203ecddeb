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

_FRAMES_PER_TASK, _RUNS_PER_TASK = 500_000, 200
_TASKS_AHEAD = 2  # in each partition: workers never wait, and a client that leaves wastes little
_PATIENCE_S = 300.0
_HINT_AFTER_S = 20.0
_START_ONE = "start one with `twinloop serve --kafka ... --role simulator`"
_logger = logging.getLogger("twinloop")


class Task(Struct, frozen=True):
    scenario: str  # as JSON
    seed: int
    engine: str
    runs: list[Run]


class Answer(Struct, frozen=True):
    done: list[Done] = []
    error: str | None = None


TASKS = Topic("simulation-tasks", Task)
ANSWERS = Topic("simulation-answers", Answer)


@lru_cache(maxsize=2)
def _runs_of(scenario: str, seed: int, engine: str) -> Runs:
    return Runs(Scenario.model_validate_json(scenario), seed, engine)


class SimulationWorker(StageWorker):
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
            return Answer(
                on_this_machine(_runs_of(task.scenario, task.seed, task.engine), task.runs)
            )
        except Exception as error:  # or else this task would stop one worker after another
            if not isinstance(error, TwinloopError):
                _logger.exception("simulator: a task failed")
            return Answer(error=str(error) or type(error).__name__)


class KafkaRunner:
    """Hands out runs, and waits. A partition gets a new task whenever it has finished one."""

    def __init__(self, log: "KafkaLog") -> None:
        self._log, self._answers = log, log.tail(ANSWERS)

    def _key_in(self, partition: int) -> str:
        name, cluster = uuid.uuid4().hex, self._log.cluster
        return next(key for n in count() if cluster.partition_of(key := f"{name}/{n}") == partition)

    def __call__(self, runs: Runs, wanted: Sequence[Run]) -> list[Done]:
        scenario, partitions = runs.scenario, self._log.cluster.partitions
        text = scenario.model_dump_json(exclude_defaults=True)
        affordable = int(
            _FRAMES_PER_TASK // scenario.work(scenario.devices.number, scenario.frames)
        )
        size = max(min(affordable, _RUNS_PER_TASK, len(wanted) // partitions), 1)
        unsent, free = deque(range(0, len(wanted), size)), [*range(partitions)] * _TASKS_AHEAD
        waiting: dict[str, int] = {}
        done: dict[int, list[Done]] = {}
        while unsent or waiting:
            keys = {self._key_in(partition): unsent.popleft() for partition in free[: len(unsent)]}
            tasks = (
                TASKS.record(key, Task(text, runs.seed, runs.engine, list(wanted[i : i + size])))
                for key, i in keys.items()
            )
            self._log.append(list(tasks))
            waiting |= keys
            answered = self._next_answers(waiting)
            done |= {waiting.pop(key): answer.done for key, answer in answered.items()}
            free = [self._log.cluster.partition_of(key) for key in answered]
        return [each for first in sorted(done) for each in done[first]]

    def _next_answers(self, waiting: dict[str, int]) -> dict[str, Answer]:
        started, has_hinted = time.monotonic(), False
        while (waited_s := time.monotonic() - started) < _PATIENCE_S:
            ours = {key: ANSWERS.decode(v) for key, v in self._answers.poll(1.0) if key in waiting}
            if errors := [answer.error for answer in ours.values() if answer.error]:
                raise InputError(f"a simulation worker says: {errors[0]}")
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
        self._answers.close()
