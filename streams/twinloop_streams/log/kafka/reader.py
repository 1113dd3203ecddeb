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
HEARTBEAT_INTERVAL_MS = 500  # a worker hears of a rebalance at its next heartbeat
# How long a rebalance waits for the batch in hand to be committed. If it waited less, more work
# would be done twice; if more, a stuck worker would hold up its group for longer.
_HANDOVER_S = 20.0
_READ_AHEAD = 2_000  # records held for each partition that waits its turn: memory for throughput
# A transaction is costly, so a partition with only a small batch rests this long between turns.
_REST_S = 0.2
_IDLE_S = 0.01  # between looks for a batch: latency against processor time


class KafkaReader(ConsumerRebalanceListener):  # type: ignore[misc]
    """A ``Reader`` of the partitions that its group assigns to it, each polled in turn.

    :param name: of the group. Readers of the same name share the stream between them.
    :param on_written: called with the outputs of each transaction, once it is committed
    """

    def __init__(
        self,
        cluster: Cluster,
        topic: Topic[object],
        name: str,
        on_written: Callable[[Written], None],
    ) -> None:
        self._cluster = cluster
        self._topic = topic
        self._on_written = on_written
        self._group = f"{cluster.settings.prefix}.{name}"
        self._producers: dict[int, AIOKafkaProducer] = {}  # by partition number
        self._assigned: set[TopicPartition] | None = None  # and not yet taken over
        self._turns: deque[TopicPartition] = deque()  # our partitions, the next to be read first
        self._positions_to_commit: dict[TopicPartition, int] = {}
        self._buffers: dict[TopicPartition, list[Any]] = defaultdict(list)  # fetched, not polled
        self._rests_until: dict[TopicPartition, float] = defaultdict(float)
        self._uncommitted = 0  # the number of records polled since the last commit
        self._is_reassigned = False
        self.has_joined = False
        self._is_between_batches = asyncio.Event()
        self._is_between_batches.set()
        cluster.call(self._start())

    async def _start(self) -> None:
        await self._cluster.create([self._topic])
        self._consumer = await self._cluster.consumer(
            group_id=self._group,
            session_timeout_ms=SESSION_TIMEOUT_MS,
            heartbeat_interval_ms=HEARTBEAT_INTERVAL_MS,
        )
        self._consumer.subscribe([self._cluster.name(self._topic)], listener=self)

    async def on_partitions_revoked(self, _: Iterable[TopicPartition]) -> None:
        """Give out no more batches, and hold up the rebalance until the last is committed."""
        self._turns.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._is_between_batches.wait(), _HANDOVER_S)

    async def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        """Note the new partitions. The next poll takes them over."""
        self._assigned = set(assigned)

    async def _take_over(self, partitions: set[TopicPartition]) -> None:
        """Drop what was in hand, fence off the last owners, and resume from their commits."""
        await asyncio.gather(*map(stop, self._producers.values()))
        self._producers = {}
        self._positions_to_commit = {}
        self._uncommitted = 0
        self._buffers.clear()
        await asyncio.gather(*(self._fence(each.partition) for each in partitions))
        # Another rebalance may have begun in the meantime.
        is_still_ours = self._assigned is None and partitions == self._consumer.assignment()
        if is_still_ours:
            if partitions:  # only now is the committed position final
                await self._consumer.seek_to_committed(*partitions)
            self._turns = deque(sorted(partitions))
        self._is_reassigned = True
        self.has_joined = True

    async def _fence(self, number: int) -> None:
        """Start a partition's producer, after which its last owner can commit nothing."""
        self._producers[number] = await self._cluster.producer(f"{self._group}.{number}")

    async def _fill(self, partition: TopicPartition, count: int) -> list[Any]:
        """Top up a partition's buffer to ``count`` records, from what has arrived. Return it."""
        buffer = self._buffers[partition]
        room = count - len(buffer)
        if room > 0:
            fetched = await self._consumer.getmany(partition, max_records=room)
            buffer += fetched.get(partition, [])
        return buffer

    def _pollable_partitions(self) -> list[TopicPartition]:
        """Our partitions in turn. Once one has been polled, it is the only one until a commit."""
        if self._positions_to_commit:
            return [each for each in self._turns if each in self._positions_to_commit]
        return list(self._turns)

    def _smallest_batch(self, partition: TopicPartition, limit: int) -> int:
        """How many records make a turn worthwhile. Any will do once the partition has rested."""
        is_rested = time.monotonic() >= self._rests_until[partition]
        return 1 if is_rested else min(limit, _READ_AHEAD)

    def _take_batch(self, partition: TopicPartition, buffer: list[Any], limit: int) -> list[Any]:
        """Take records from a partition's buffer, and move the partition to the last turn."""
        self._rests_until[partition] = time.monotonic() + _REST_S
        records = buffer[:limit]
        self._buffers[partition] = buffer[limit:]
        self._turns.remove(partition)
        self._turns.append(partition)
        self._positions_to_commit[partition] = records[-1].offset + 1
        self._uncommitted += len(records)
        self._is_between_batches.clear()
        return records

    async def _poll(self, limit: int, timeout_s: float) -> list[Any]:
        """Wait for a batch. It comes from one partition, so that one transaction can cover it."""
        deadline = time.monotonic() + timeout_s
        while True:
            if self._assigned is not None:
                assigned = self._assigned
                self._assigned = None
                await self._take_over(assigned)
            # aiokafka fetches more of a partition only once the last fetch has been taken.
            for partition in list(self._turns):
                await self._fill(partition, _READ_AHEAD)
            for partition in self._pollable_partitions():
                buffer = await self._fill(partition, limit)
                is_enough = len(buffer) >= self._smallest_batch(partition, limit)
                if is_enough and partition in self._turns:  # it may have been revoked meanwhile
                    return self._take_batch(partition, buffer, limit)
            if time.monotonic() >= deadline:
                return []
            await asyncio.sleep(_IDLE_S)

    def poll(self, limit: int, timeout_s: float = 0.0) -> list[tuple[str, bytes]]:
        patience_s = timeout_s + 2 * _HANDOVER_S  # a poll may have to sit out a rebalance
        records = self._cluster.call(self._poll(limit, timeout_s), patience_s)
        return [(record.key.decode(), record.value) for record in records]

    def was_reassigned(self) -> bool:
        was_reassigned = self._is_reassigned
        self._is_reassigned = False
        return was_reassigned

    @property
    def share(self) -> float:
        return len(self._producers) / self._cluster.partitions

    def owns(self, key: str) -> bool:
        partition = TopicPartition(self._cluster.name(self._topic), self._cluster.partition_of(key))
        return partition in self._turns

    async def _recover(self, table: Topic[object]) -> list[bytes]:
        await self._cluster.create([table])
        partitions = self._cluster.partitions_of(table)
        owned = [each for each in partitions if each.partition in self._producers]
        if not owned:
            return []
        latest = {record.key: record.value async for record in read_to_end(self._cluster, owned)}
        return [value for value in latest.values() if value]

    def recover(self, table: Topic[object]) -> list[bytes]:
        return self._cluster.call(self._recover(table), RECOVERY_PATIENCE_S)

    async def _transact(
        self, partition: int, outputs: Sequence[Record], positions: dict[TopicPartition, int]
    ) -> None:
        """Write the outputs and then any input positions, in one transaction of a partition."""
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
            # There is at most one: see _pollable_partitions.
            for polled, position in self._positions_to_commit.items():
                await self._transact(polled.partition, outputs, {polled: position})
            self._positions_to_commit = {}
            self._uncommitted = 0
        finally:
            self._is_between_batches.set()

    def commit(self, outputs: Sequence[Record] = ()) -> None:
        self._cluster.call(self._commit(outputs))

    async def _lag(self) -> int:
        """Count the records that are polled but not committed, buffered, or still in Kafka."""
        behind = self._uncommitted + sum(map(len, self._buffers.values()))
        for partition in list(self._turns):
            if partition not in self._turns:  # it was revoked meanwhile
                continue
            if end := self._consumer.highwater(partition):
                position = await self._consumer.position(partition)
                behind += max(end - position, 0)
        return behind

    def lag(self) -> int:
        return self._cluster.call(self._lag())

    async def _close(self) -> None:
        self._is_between_batches.set()
        await asyncio.gather(*map(stop, [self._consumer, *self._producers.values()]))

    def close(self) -> None:
        self._cluster.call(self._close())
