"""One worker of a consumer group.

Each partition has its own transactional producer, named for the partition and not for the worker.
Outputs and the input position are committed in one transaction, and taking over a partition
fences off its last owner, even one that is merely frozen.
"""

import asyncio
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any

from aiokafka import AIOKafkaProducer, ConsumerRebalanceListener, TopicPartition

from twinloop_streams.log.kafka.cluster import RECOVERY_PATIENCE_S, Cluster, Written, stop
from twinloop_streams.log.kafka.mirror import read_to_end
from twinloop_streams.log.protocol import Record, Topic

SESSION_TIMEOUT_MS = 6_000  # how long a dead worker's partitions wait
_HANDOVER_S = 20.0
_READ_AHEAD = 2_000  # records of each partition that waits its turn
_REST_S = 0.2  # a transaction is dear, so a partition with less than that rests between turns


class KafkaReader(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(
        self,
        cluster: Cluster,
        topic: Topic[object],
        name: str,
        on_written: Callable[[Written], None],
    ) -> None:
        self._cluster, self._topic, self._on_written = cluster, topic, on_written
        self._group = f"{cluster.settings.prefix}.{name}"
        self._producers: dict[int, AIOKafkaProducer] = {}
        self._assigned: set[TopicPartition] | None = None  # and not yet taken over
        self._turns: deque[TopicPartition] = deque()
        self._polled: dict[TopicPartition, int] = {}
        self._waiting: dict[TopicPartition, list[Any]] = defaultdict(list)
        self._rests_until: dict[TopicPartition, float] = defaultdict(float)
        self._uncommitted = 0
        self._is_reassigned = self.has_joined = False
        self._is_between_batches = asyncio.Event()
        self._is_between_batches.set()
        cluster.call(self._start())

    async def _start(self) -> None:
        await self._cluster.create([self._topic])
        self._consumer = await self._cluster.consumer(
            group_id=self._group, session_timeout_ms=SESSION_TIMEOUT_MS, heartbeat_interval_ms=500
        )
        self._consumer.subscribe([self._cluster.name(self._topic)], listener=self)

    async def on_partitions_revoked(self, _: Iterable[TopicPartition]) -> None:
        self._turns.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._is_between_batches.wait(), _HANDOVER_S)

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._assigned = set(assigned)

    async def _take_over(self, places: set[TopicPartition]) -> None:
        await asyncio.gather(*map(stop, self._producers.values()))
        self._producers, self._polled, self._uncommitted = {}, {}, 0
        self._waiting.clear()

        async def fence(number: int) -> None:
            self._producers[number] = await self._cluster.producer(f"{self._group}.{number}")

        await asyncio.gather(*(fence(place.partition) for place in places))
        if self._assigned is None and places == self._consumer.assignment():
            if places:  # only now is the committed position final
                await self._consumer.seek_to_committed(*places)
            self._turns = deque(sorted(places))
        self._is_reassigned = self.has_joined = True

    async def _fill(self, place: TopicPartition, count: int) -> list[Any]:
        if (room := count - len(waiting := self._waiting[place])) > 0:
            waiting += (await self._consumer.getmany(place, max_records=room)).get(place, [])
        return waiting

    async def _poll(self, limit: int, timeout_s: float) -> list[Any]:
        """A batch comes from one partition, so that one transaction can cover it."""
        deadline = time.monotonic() + timeout_s
        while True:
            if self._assigned is not None:
                places, self._assigned = self._assigned, None
                await self._take_over(places)
            # aiokafka fetches more of a partition only once the last fetch has been taken.
            for place in list(self._turns):
                await self._fill(place, _READ_AHEAD)
            for place in [p for p in self._turns if not self._polled or p in self._polled]:
                waiting = await self._fill(place, limit)
                is_rested = time.monotonic() >= self._rests_until[place]
                least = 1 if is_rested else min(limit, _READ_AHEAD)
                if len(waiting) >= least and place in self._turns:
                    self._rests_until[place] = time.monotonic() + _REST_S
                    records, self._waiting[place] = waiting[:limit], waiting[limit:]
                    self._turns.remove(place)
                    self._turns.append(place)
                    self._polled[place] = records[-1].offset + 1
                    self._uncommitted += len(records)
                    self._is_between_batches.clear()
                    return records
            if time.monotonic() >= deadline:
                return []
            await asyncio.sleep(0.01)

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        records = self._cluster.call(self._poll(limit, timeout_s), timeout_s + 2 * _HANDOVER_S)
        return [(record.key.decode(), record.value) for record in records]

    def was_reassigned(self) -> bool:
        was, self._is_reassigned = self._is_reassigned, False
        return was

    @property
    def share(self) -> float:
        return len(self._producers) / self._cluster.partitions

    def owns(self, key: str) -> bool:
        return (
            TopicPartition(self._cluster.name(self._topic), self._cluster.partition_of(key))
            in self._turns
        )

    async def _recover(self, table: Topic[object]) -> list[bytes]:
        await self._cluster.create([table])
        places = [p for p in self._cluster.partitions_of(table) if p.partition in self._producers]
        if not places:
            return []
        latest = {record.key: record.value async for record in read_to_end(self._cluster, places)}
        return [value for value in latest.values() if value]

    def recover(self, table: Topic[object]) -> list[bytes]:
        return self._cluster.call(self._recover(table), RECOVERY_PATIENCE_S)

    async def _transact(
        self, partition: int, outputs: Sequence[Record], positions: dict[TopicPartition, int]
    ) -> None:
        producer = self._producers[partition]
        async with producer.transaction():
            written = await self._cluster.send(producer, outputs)
            if positions:
                await producer.send_offsets_to_transaction(positions, self._group)
        self._on_written(written)

    def write(self, owner: str, outputs: Sequence[Record]) -> None:
        self._cluster.call(self._transact(self._cluster.partition_of(owner), outputs, {}))

    async def _commit(self, outputs: Sequence[Record]) -> None:
        try:
            for place, position in self._polled.items():
                await self._transact(place.partition, outputs, {place: position})
            self._polled, self._uncommitted = {}, 0
        finally:
            self._is_between_batches.set()

    def commit(self, outputs: Sequence[Record] = ()) -> None:
        self._cluster.call(self._commit(outputs))

    async def _lag(self) -> int:
        behind = self._uncommitted + sum(map(len, self._waiting.values()))
        for place in list(self._turns):
            if place in self._turns and (end := self._consumer.highwater(place)):
                behind += max(end - await self._consumer.position(place), 0)
        return behind

    def lag(self) -> int:
        return self._cluster.call(self._lag())

    async def _close(self) -> None:
        self._is_between_batches.set()
        await asyncio.gather(*map(stop, [self._consumer, *self._producers.values()]))

    def close(self) -> None:
        self._cluster.call(self._close())
