"""Reaching a Kafka cluster from ordinary threads, and making the topics that are needed."""

import asyncio
import ssl
import threading
import zlib
from collections import defaultdict
from collections.abc import Coroutine, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from aiokafka import AIOKafkaConsumer, AIOKafkaProducer, TopicPartition
from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.kafka.followed_topics import follow_topic
from twinloop_streams.log.protocol import Record, Topic

Result = TypeVar("Result")
Written = list[tuple[Record, int]]  # with the offset of each

PATIENCE_S = 30.0
RECOVERY_PATIENCE_S = 300.0
MAX_RECORD_BYTES = 32 * 2**20  # a rollout of the largest fleet fits
_BATCH_BYTES = 512 * 2**10


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    servers: str
    prefix: str = "twinloop"
    partitions: int = 4  # of a new deployment; it bounds the workers of each role
    retention_s: float = 7 * 86_400
    retention_bytes: int = 2 * 2**30  # of each partition of a stream
    tls: ssl.SSLContext | None = None
    sasl_mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def client_options(self) -> dict[str, Any]:
        transport = "SSL" if self.tls else "PLAINTEXT"
        return {
            "bootstrap_servers": self.servers,
            "request_timeout_ms": 15_000,
            "metadata_max_age_ms": 10_000,
            "security_protocol": f"SASL_{transport}" if self.username else transport,
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
        }


class Cluster:
    """Owns the event loop that every client of one process runs on."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings, self.partitions = settings, settings.partitions
        self._created: set[str] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="kafka", daemon=True)
        self._thread.start()

    def call(self, work: Coroutine[Any, Any, Result], patience_s: float = PATIENCE_S) -> Result:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(patience_s)
        except (KafkaError, OSError) as error:  # a timeout is an OSError
            future.cancel()
            cause = str(error) or "no answer"
            raise UnavailableError(f"Kafka at {self.settings.servers}: {cause}") from error

    def name(self, topic: Topic[object]) -> str:
        return f"{self.settings.prefix}.{topic.name}"

    def partition_of(self, key: str) -> int:
        """Alike in every topic, so a worker's input and its state lie in the same partition."""
        return zlib.crc32(key.encode()) % self.partitions

    def partitions_of(self, topic: Topic[object]) -> list[TopicPartition]:
        return [TopicPartition(self.name(topic), number) for number in range(self.partitions)]

    def _new_topic(self, topic: Topic[object], replicas: int) -> NewTopic:
        configs = {"max.message.bytes": MAX_RECORD_BYTES, "segment.bytes": 2 * MAX_RECORD_BYTES}
        if topic.is_table:
            configs["segment.ms"] = 3_600_000  # only closed segments are compacted
        else:
            configs["retention.ms"] = round(1e3 * self.settings.retention_s)
            configs["retention.bytes"] = (
                2 * MAX_RECORD_BYTES if topic.retained else self.settings.retention_bytes
            )
        texts = {name: str(value) for name, value in configs.items()}
        texts["cleanup.policy"] = "compact" if topic.is_table else "delete"
        texts["min.insync.replicas"] = "2" if replicas > 2 else "1"
        return NewTopic(self.name(topic), self.partitions, replicas, topic_configs=texts)

    async def create(self, topics: Iterable[Topic[object]]) -> None:
        if not (
            missing := {topic.name: topic for topic in topics if topic.name not in self._created}
        ):
            return
        admin = await started(AIOKafkaAdminClient(**self.settings.client_options()))
        try:
            replicas = min(len((await admin.describe_cluster())["brokers"]), 3)
            response = await admin.create_topics(
                [self._new_topic(t, replicas) for t in missing.values()]
            )
            for name, code, *_ in response.topic_errors:
                if code not in (0, TopicAlreadyExistsError.errno):
                    raise for_code(code)(f"creating {name}")
            # A group that formed before the topic had leaders would be given nothing to read.
            names = [self.name(topic) for topic in missing.values()]
            while not all(map(_has_leaders, await admin.describe_topics(names))):
                await asyncio.sleep(0.05)
        finally:
            await admin.close()
        self._created |= missing.keys()

    async def consumer(self, **options: Any) -> AIOKafkaConsumer:
        usual = {
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "isolation_level": "read_committed",
            "fetch_max_wait_ms": 100,
            "max_partition_fetch_bytes": 8 * 2**20,
        }
        return await started(AIOKafkaConsumer(**self.settings.client_options() | usual | options))

    async def producer(self, transactional_id: str | None = None) -> AIOKafkaProducer:
        """Starting one with an id fences off the last to have that id, and aborts its writes."""
        producer = AIOKafkaProducer(
            **self.settings.client_options(),
            enable_idempotence=True,
            transactional_id=transactional_id,
            transaction_timeout_ms=round(1e3 * PATIENCE_S),
            max_batch_size=_BATCH_BYTES,
        )
        return await started(producer)

    async def send(self, producer: AIOKafkaProducer, records: Sequence[Record]) -> Written:
        await self.create(topics := {record.topic for record in records})
        for topic in topics:
            await follow_topic(producer, self.name(topic))
        queues: dict[tuple[Topic[object], int], list[Record]] = defaultdict(list)
        for record in records:
            queues[record.topic, self.partition_of(record.key)].append(record)

        async def send_queue(topic: Topic[object], partition: int, queue: list[Record]) -> Written:
            written: Written = []
            while (first := len(written)) < len(queue):
                batch = producer.create_batch()
                for _, key, value in queue[first:]:
                    if batch.append(key=key.encode(), value=value, timestamp=None) is None:
                        break
                count = batch.record_count()
                receipt = await (
                    await producer.send_batch(batch, self.name(topic), partition=partition)
                )
                offsets = range(receipt.offset, receipt.offset + count)
                written += zip(queue[first : first + count], offsets, strict=True)
            return written

        parts = await asyncio.gather(
            *(send_queue(*place, queue) for place, queue in queues.items())
        )
        return [each for part in parts for each in part]

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()


def _has_leaders(topic: dict[str, Any]) -> bool:
    return not topic["error_code"] and all(each["leader"] >= 0 for each in topic["partitions"])


async def stop(client: Any) -> None:
    """A client whose cluster is gone would wait for it for ever."""
    with suppress(Exception):
        await asyncio.wait_for(client.stop() if hasattr(client, "stop") else client.close(), 3)


async def started(client: Any) -> Any:
    try:
        await client.start()
    except BaseException:
        await stop(client)
        raise
    return client
