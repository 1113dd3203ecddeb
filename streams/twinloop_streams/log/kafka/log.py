"""The log on Kafka. Streams are ordinary topics, and tables are compacted ones."""

import asyncio
import threading
from collections.abc import Sequence

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer

from twinloop_sim.errors import InputError
from twinloop_streams.log.kafka.cluster import (
    RECOVERY_PATIENCE_S,
    Cluster,
    KafkaSettings,
    Written,
    stop,
)
from twinloop_streams.log.kafka.mirror import Mirror, read_to_end
from twinloop_streams.log.kafka.reader import KafkaReader
from twinloop_streams.log.kafka.tail import Tail
from twinloop_streams.log.protocol import FORMAT_VERSION, Record, Topic

FORMAT = Topic("format", int, is_table=True)


class KafkaLog:
    """A log that several processes share. A table is copied into memory when first queried."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.cluster = Cluster(settings)
        self._producer: AIOKafkaProducer | None = None
        self._offsets_consumer: AIOKafkaConsumer | None = None  # only asks where tables end
        self._mirrors: dict[Topic[object], Mirror] = {}
        self._append_lock = threading.Lock()
        self._mirrors_lock = threading.Lock()
        try:
            self.cluster.call(self._open())
        except BaseException:
            self.close()
            raise

    async def _open(self) -> None:
        """Check the format, and adopt the number of partitions. The first process fixes both."""
        cluster = self.cluster
        await cluster.create([FORMAT])
        self._producer = await cluster.producer()
        cluster.partitions = len(await self._producer.partitions_for(cluster.name(FORMAT)))
        stored = read_to_end(cluster, cluster.partitions_of(FORMAT))
        versions = [int(record.value) async for record in stored]
        if not versions:
            await self._append([FORMAT.record("version", FORMAT_VERSION)])
        elif max(versions) > FORMAT_VERSION:
            raise InputError(
                f"the Kafka topics have format {max(versions)}, which needs a newer Twinloop"
            )

    async def _append(self, records: Sequence[Record]) -> None:
        producer = self._producer or await self.cluster.producer()
        self._producer = None  # it is put back only if the write succeeds
        try:
            written = await self.cluster.send(producer, records)
            self._apply_to_mirrors(written)
        except BaseException:  # its sequence numbers are in doubt, so the next append gets another
            await stop(producer)
            raise
        self._producer = producer

    def _apply_to_mirrors(self, written: Written) -> None:
        """Show our own writes in the tables at once, before they come back from Kafka."""
        if not self._mirrors:
            return
        for (topic, key, value), offset in written:
            if mirror := self._mirrors.get(topic):
                mirror.apply(key, value, offset)

    def append(self, records: Sequence[Record]) -> None:
        with self._append_lock:
            self.cluster.call(self._append(records))

    def reader(self, topic: Topic[object], name: str) -> KafkaReader:
        return KafkaReader(self.cluster, topic, name, self._apply_to_mirrors)

    def tail(self, topic: Topic[object]) -> Tail:
        """Follow what is added to a stream from now on."""
        return Tail(self.cluster, topic)

    async def _start_mirror(self, topic: Topic[object]) -> None:
        await self.cluster.create([topic])
        if self._offsets_consumer is None:
            self._offsets_consumer = await self.cluster.consumer()
        mirror = Mirror(self.cluster, topic)
        await mirror.start()
        try:
            await mirror.catch_up(self._offsets_consumer)
        except BaseException:
            await mirror.stop()
            raise
        self._mirrors[topic] = mirror

    def _mirror(self, topic: Topic[object]) -> Mirror:
        """A table's copy in memory. The first call for a table waits until it has been read."""
        if topic not in self._mirrors:
            with self._mirrors_lock:
                if topic not in self._mirrors:  # another thread may have got here first
                    self.cluster.call(self._start_mirror(topic), RECOVERY_PATIENCE_S)
        return self._mirrors[topic]

    async def _refresh(self) -> None:
        mirrors = self._mirrors.values()
        await asyncio.gather(*(mirror.catch_up(self._offsets_consumer) for mirror in mirrors))

    def refresh(self) -> None:
        self.cluster.call(self._refresh())

    def get(self, topic: Topic[object], key: str) -> bytes | None:
        return self._mirror(topic).get(key)

    def get_many(self, topic: Topic[object], keys: Sequence[str]) -> dict[str, bytes]:
        mirror = self._mirror(topic)
        return {key: value for key in keys if (value := mirror.get(key))}

    def scan(
        self, topic: Topic[object], prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        mirror = self._mirror(topic)
        keys = mirror.keys(prefix, after, limit)
        # A key may be removed between being listed and being read.
        return [(key, value) for key in keys if (value := mirror.get(key))]

    def count(self, topic: Topic[object], prefix: str = "") -> int:
        return len(self._mirror(topic).keys(prefix))

    async def _close(self) -> None:
        await asyncio.gather(
            stop(self._producer),
            stop(self._offsets_consumer),
            *(mirror.stop() for mirror in self._mirrors.values()),
        )

    def close(self) -> None:
        self.cluster.call(self._close())
        self.cluster.close()
