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
from twinloop_streams.log.protocol import LAST_CHARACTER, Topic

_logger = logging.getLogger("twinloop")
_IDLE_FETCH_MS = 1_000  # a fetch returns at once when there is something to read


async def has_reached(consumer: AIOKafkaConsumer, ends: dict[TopicPartition, int]) -> bool:
    """By position, because compaction, trimming and transactions all leave holes at the end."""
    return all([await consumer.position(place) >= end for place, end in ends.items()])


async def read_to_end(cluster: Cluster, places: list[TopicPartition]) -> AsyncIterator[Any]:
    consumer = await cluster.consumer()
    try:
        consumer.assign(places)
        ends = await consumer.end_offsets(places)
        while not await has_reached(consumer, ends):
            for records in (await consumer.getmany(timeout_ms=20)).values():
                for record in records:
                    yield record
    finally:
        await stop(consumer)


class Mirror:
    def __init__(self, cluster: Cluster, topic: Topic[object]) -> None:
        self._cluster, self._places = cluster, cluster.partitions_of(topic)
        self._entries: dict[str, tuple[int, bytes | None]] = {}  # offset and value
        self._sorted: list[str] | None = None
        self._lock = threading.Lock()

    async def start(self) -> None:
        self._consumer = await self._cluster.consumer(fetch_max_wait_ms=_IDLE_FETCH_MS)
        self._consumer.assign(self._places)
        self._following = asyncio.create_task(self._follow())

    async def _follow(self) -> None:
        while True:
            try:
                batches = await self._consumer.getmany(timeout_ms=1_000)
            except KafkaError as error:
                _logger.warning("following %s: %s", self._places[0].topic, error)
                await asyncio.sleep(1)
                continue
            for records in batches.values():
                for record in records:
                    self.apply(record.key.decode(), record.value, record.offset, is_read=True)

    async def catch_up(self, asker: AIOKafkaConsumer) -> None:
        """Another consumer asks for the ends, or the question would queue behind an idle fetch."""
        await asker._client.add_topic(self._places[0].topic)
        ends = await asker.end_offsets(self._places)
        while not await has_reached(self._consumer, ends):
            await asyncio.sleep(0.005)

    def apply(self, key: str, value: bytes | None, offset: int, *, is_read: bool = False) -> None:
        """Our own writes apply at once, and the offset keeps older reads from undoing them."""
        with self._lock:
            known_offset, known = self._entries.get(key, (-1, None))
            if offset < known_offset:
                return
            self._entries[key] = offset, value
            if value is None and is_read:
                del self._entries[key]
            if (known is None) != (value is None):
                self._sorted = None

    def get(self, key: str) -> bytes | None:
        return self._entries.get(key, (0, None))[1]

    def keys(self, prefix: str, after: str = "", limit: int | None = None) -> list[str]:
        with self._lock:
            if self._sorted is None:
                self._sorted = sorted(key for key, (_, value) in self._entries.items() if value)
            keys = self._sorted
        first = max(bisect_left(keys, prefix), bisect_right(keys, after))
        end = bisect_right(keys, prefix + LAST_CHARACTER)
        return keys[first : min(end, first + (limit or end))]

    async def stop(self) -> None:
        self._following.cancel()
        await stop(self._consumer)
