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

_FORMAT = Topic("format", int, is_table=True)


class KafkaLog:
    def __init__(self, settings: KafkaSettings) -> None:
        self.cluster = Cluster(settings)
        self._producer: AIOKafkaProducer | None = None
        self._asker: AIOKafkaConsumer | None = None
        self._mirrors: dict[Topic[object], Mirror] = {}
        self._appending, self._mirroring = threading.Lock(), threading.Lock()
        try:
            self.cluster.call(self._open())
        except BaseException:
            self.close()
            raise

    async def _open(self) -> None:
        """The first process to start fixes the format and the number of partitions."""
        cluster = self.cluster
        await cluster.create([_FORMAT])
        self._producer = await cluster.producer()
        cluster.partitions = len(await self._producer.partitions_for(cluster.name(_FORMAT)))
        versions = [
            int(r.value) async for r in read_to_end(cluster, cluster.partitions_of(_FORMAT))
        ]
        if not versions:
            await self._append([_FORMAT.record("version", FORMAT_VERSION)])
        elif max(versions) > FORMAT_VERSION:
            raise InputError(
                f"the Kafka topics have format {max(versions)}, which needs a newer Twinloop"
            )

    async def _append(self, records: Sequence[Record]) -> None:
        producer, self._producer = self._producer or await self.cluster.producer(), None
        try:
            self._note(await self.cluster.send(producer, records))
        except BaseException:  # its sequence numbers are in doubt, so the next append gets another
            await stop(producer)
            raise
        self._producer = producer

    def _note(self, written: Written) -> None:
        for (topic, key, value), offset in written if self._mirrors else ():
            if mirror := self._mirrors.get(topic):
                mirror.apply(key, value, offset)

    def append(self, records: Sequence[Record]) -> None:
        with self._appending:
            self.cluster.call(self._append(records))

    def reader(self, topic: Topic[object], name: str) -> KafkaReader:
        return KafkaReader(self.cluster, topic, name, self._note)

    def tail(self, topic: Topic[object]) -> Tail:
        return Tail(self.cluster, topic)

    async def _start_mirror(self, topic: Topic[object]) -> None:
        await self.cluster.create([topic])
        self._asker = self._asker or await self.cluster.consumer()
        mirror = Mirror(self.cluster, topic)
        await mirror.start()
        try:
            await mirror.catch_up(self._asker)
        except BaseException:
            await mirror.stop()
            raise
        self._mirrors[topic] = mirror

    def _mirror(self, topic: Topic[object]) -> Mirror:
        if topic not in self._mirrors:
            with self._mirroring:
                if topic not in self._mirrors:
                    self.cluster.call(self._start_mirror(topic), RECOVERY_PATIENCE_S)
        return self._mirrors[topic]

    async def _refresh(self) -> None:
        await asyncio.gather(*(mirror.catch_up(self._asker) for mirror in self._mirrors.values()))

    def refresh(self) -> None:
        self.cluster.call(self._refresh())

    def get(self, topic: Topic[object], key: str) -> bytes | None:
        return self._mirror(topic).get(key)

    def scan(
        self, topic: Topic[object], prefix: str = "", after: str = "", limit: int | None = None
    ) -> list[tuple[str, bytes]]:
        mirror = self._mirror(topic)
        return [
            (key, value) for key in mirror.keys(prefix, after, limit) if (value := mirror.get(key))
        ]

    def count(self, topic: Topic[object], prefix: str = "") -> int:
        return len(self._mirror(topic).keys(prefix))

    async def _close(self) -> None:
        await asyncio.gather(
            stop(self._producer),
            stop(self._asker),
            *(mirror.stop() for mirror in self._mirrors.values()),
        )

    def close(self) -> None:
        self.cluster.call(self._close())
        self.cluster.close()
