"""A compacted topic, followed into memory so that it can be queried."""

import asyncio
import logging
import threading
from bisect import bisect_left, bisect_right
from collections.abc import AsyncIterator
from typing import Any

from aiokafka import AIOKafkaConsumer, TopicPartition
from aiokafka.errors import KafkaError

from twinloop_streams.log.kafka.cluster import Cluster, stop
from twinloop_streams.log.kafka.followed_topics import follow_topic
from twinloop_streams.log.protocol import LAST_CHARACTER, Topic

_logger = logging.getLogger("twinloop")

_IDLE_FETCH_MS = 1_000  # it can be long: a fetch returns at once when there is something to read
_RETRY_S = 1  # after an error. A shorter pause would recover sooner, and warn more often.
# Between checks for the end of a topic. Shorter waits notice it sooner, and use more processor.
_READ_WAIT_MS = 20
_CATCH_UP_WAIT_S = 0.005

_ABSENT = (-1, None)  # the entry of an unknown key: an offset before any real one, and no value


async def has_reached(consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int]) -> bool:
    """Whether a consumer has read up to the given offset in every partition.

    It goes by the consumer's position and not by its last record, because compaction, trimming and
    transactions all leave holes at the end.
    """
    return all([await consumer.position(partition) >= end for partition, end in ends.items()])


async def read_to_end(cluster: Cluster, places: list[TopicPartition]) -> AsyncIterator[Any]:
    """Yield the records of some partitions, from their start until their present end is passed."""
    consumer = await cluster.consumer()
    try:
        consumer.assign(places)
        ends = await consumer.end_offsets(places)
        while not await has_reached(consumer, ends):
            batches = await consumer.getmany(timeout_ms=_READ_WAIT_MS)
            for records in batches.values():
                for record in records:
                    yield record
    finally:
        await stop(consumer)


class Mirror:
    """A table's latest values in memory. The event loop updates it, and any thread may query it."""

    def __init__(self, cluster: Cluster, topic: Topic[object]) -> None:
        self._cluster = cluster
        self._partitions = cluster.partitions_of(topic)
        self._entries: dict[str, tuple[int, bytes | None]] = {}  # offset and value
        self._sorted_keys: list[str] | None = None  # None when they must be sorted again
        self._lock = threading.Lock()

    async def start(self) -> None:
        """Begin to follow the topic in the background, from its start."""
        self._consumer = await self._cluster.consumer(fetch_max_wait_ms=_IDLE_FETCH_MS)
        self._consumer.assign(self._partitions)
        self._following = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        while True:
            try:
                batches = await self._consumer.getmany(timeout_ms=_IDLE_FETCH_MS)
            except KafkaError as error:
                _logger.warning("following %s: %s", self._partitions[0].topic, error)
                await asyncio.sleep(_RETRY_S)
                continue
            for records in batches.values():
                for record in records:
                    self.apply(record.key.decode(), record.value, record.offset, is_read=True)

    async def catch_up(self, asker: AIOKafkaConsumer) -> None:
        """Wait until everything that has been written so far has been read.

        :param asker: another consumer, to ask where the topic ends. On the mirror's own, the
            question would queue behind an idle fetch.
        """
        await follow_topic(asker, self._partitions[0].topic)
        ends = await asker.end_offsets(self._partitions)
        while not await has_reached(self._consumer, ends):
            await asyncio.sleep(_CATCH_UP_WAIT_S)

    def apply(self, key: str, value: bytes | None, offset: int, *, is_read: bool = False) -> None:
        """Set or remove a key, unless a later record for it has been applied.

        Our own writes apply at once, and the offset keeps older reads from undoing them.

        :param is_read: whether the record was read from Kafka. No older read can then follow, so
            a removed key's offset need not be remembered.
        """
        with self._lock:
            known_offset, known_value = self._entries.get(key, _ABSENT)
            if offset < known_offset:
                return
            self._entries[key] = offset, value
            if value is None and is_read:
                del self._entries[key]
            is_added_or_removed = (known_value is None) != (value is None)
            if is_added_or_removed:
                self._sorted_keys = None

    def get(self, key: str) -> bytes | None:
        """The latest value for a key, if it has one."""
        _, value = self._entries.get(key, _ABSENT)
        return value

    def keys(self, prefix: str, after: str = "", limit: int | None = None) -> list[str]:
        """The keys that have a value, in order. The parameters are those of ``Log.scan``."""
        with self._lock:
            if self._sorted_keys is None:
                present = (key for key, (_, value) in self._entries.items() if value)
                self._sorted_keys = sorted(present)
            keys = self._sorted_keys
        first = max(bisect_left(keys, prefix), bisect_right(keys, after))
        end = bisect_right(keys, prefix + LAST_CHARACTER)
        if limit:
            end = min(end, first + limit)
        return keys[first:end]

    async def stop(self) -> None:
        """Stop following the topic."""
        self._following.cancel()
        await stop(self._consumer)
