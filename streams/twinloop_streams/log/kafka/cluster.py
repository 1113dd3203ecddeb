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
from aiokafka.errors import KafkaConnectionError, KafkaError, TopicAlreadyExistsError, for_code

from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.log.kafka.followed_topics import follow_topic
from twinloop_streams.log.kafka.refusals import raise_reason_for_refusal
from twinloop_streams.log.protocol import Record, Topic

Result = TypeVar("Result")
Written = list[tuple[Record, int]]  # with the offset of each

# These times are judgements: a longer one rides out more trouble, and reports an outage later.
PATIENCE_S = 30.0  # for an ordinary call, and for a transaction
RECOVERY_PATIENCE_S = 300.0  # for reading a whole table
_REQUEST_TIMEOUT_MS = 15_000  # for one request to a broker
_METADATA_MAX_AGE_MS = 10_000  # for which a client trusts its list of leaders
_STOP_TIMEOUT_S = 3  # for a client to stop

# These waits trade a prompt answer against the number of requests.
_FETCH_WAIT_MS = 100  # for which a broker holds a fetch that finds nothing
_LEADER_CHECK_S = 0.05  # between asking whether a new topic has leaders

_SEGMENT_BYTES = 64 * 2**20
# Only closed segments are compacted. Managed clusters allow no less than these four hours.
_TABLE_SEGMENT_MS = 4 * 3_600_000
# Larger batches and fetches take fewer requests, and more memory for each partition.
_BATCH_BYTES = 512 * 2**10
_FETCH_BYTES = 8 * 2**20
_MAX_REPLICAS = 3  # the fewest with which a write can reach two brokers while one is down


@dataclass(frozen=True, kw_only=True)
class KafkaSettings:
    """Where the cluster is, how to log in to it, and how to make new topics."""

    servers: str  # HOST:PORT, separated by commas
    prefix: str = "twinloop"  # of the names of topics and consumer groups
    partitions: int = 4  # of a new deployment; it bounds the workers of each role
    retention_s: float = 7 * 86_400
    retention_bytes: int = 2 * 2**30  # of each partition of a stream
    max_message_bytes: int = 32 * 2**20  # a rollout of the largest fleet fits
    replicas: int | None = None
    tls: ssl.SSLContext | None = None
    sasl_mechanism: str = "PLAIN"
    username: str | None = None
    password: str | None = field(default=None, repr=False)

    def topic_configs(self, topic: Topic[object], replicas: int) -> dict[str, str]:
        """A table is compacted, and a stream loses its oldest records."""
        segment_bytes = max(_SEGMENT_BYTES, 2 * self.max_message_bytes)
        configs = {"max.message.bytes": self.max_message_bytes, "segment.bytes": segment_bytes}
        if topic.is_table:
            configs["segment.ms"] = _TABLE_SEGMENT_MS
        else:
            configs["retention.ms"] = round(1e3 * self.retention_s)
            # Kafka cannot retain a number of records, so such a stream retains one segment.
            configs["retention.bytes"] = segment_bytes if topic.retained else self.retention_bytes
        texts = {name: str(value) for name, value in configs.items()}
        texts["cleanup.policy"] = "compact" if topic.is_table else "delete"
        texts["min.insync.replicas"] = "2" if replicas > 2 else "1"
        return texts

    def client_options(self) -> dict[str, Any]:
        """The keyword arguments that every aiokafka client takes."""
        transport = "SSL" if self.tls else "PLAINTEXT"
        return {
            "bootstrap_servers": self.servers,
            "request_timeout_ms": _REQUEST_TIMEOUT_MS,
            "metadata_max_age_ms": _METADATA_MAX_AGE_MS,
            "security_protocol": f"SASL_{transport}" if self.username else transport,
            "ssl_context": self.tls,
            "sasl_mechanism": self.sasl_mechanism,
            "sasl_plain_username": self.username,
            "sasl_plain_password": self.password,
        }


class Cluster:
    """Makes Kafka topics and clients, and owns the event loop that a process's clients run on."""

    def __init__(self, settings: KafkaSettings) -> None:
        self.settings = settings
        self.partitions = settings.partitions
        self._created: set[str] = set()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="kafka", daemon=True)
        self._thread.start()

    def call(self, work: Coroutine[Any, Any, Result], patience_s: float = PATIENCE_S) -> Result:
        """Run a coroutine on the event loop, from another thread, and wait for its result.

        :raises UnavailableError: if Kafka fails, or does not answer within ``patience_s``
        """
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result(patience_s)
        except (KafkaError, OSError) as error:  # a timeout is an OSError
            future.cancel()
            cause = str(error) or "no answer"
            raise UnavailableError(f"Kafka at {self.settings.servers}: {cause}") from error

    def name(self, topic: Topic[object]) -> str:
        """The topic's name in Kafka."""
        return f"{self.settings.prefix}.{topic.name}"

    def partition_of(self, key: str) -> int:
        """The number of the partition that holds a key.

        It is alike in every topic, so a worker's input and its state lie in the same partition.
        """
        return zlib.crc32(key.encode()) % self.partitions

    def partitions_of(self, topic: Topic[object]) -> list[TopicPartition]:
        """All the partitions of a topic."""
        return [TopicPartition(self.name(topic), number) for number in range(self.partitions)]

    async def create(self, topics: Iterable[Topic[object]]) -> None:
        """Make those of the topics that do not exist yet, and wait until they can be used.

        One that exists is used as it is, so that no right to create topics is needed.
        """
        wanted = {self.name(topic): topic for topic in topics if topic.name not in self._created}
        if not wanted:
            return
        admin = await self._started(AIOKafkaAdminClient(**self.settings.client_options()))
        try:
            existing = await admin.list_topics()
            if missing := [topic for name, topic in wanted.items() if name not in existing]:
                await self._request_topics(admin, missing)
            await self._wait_for_leaders(admin, list(wanted))
        finally:
            await admin.close()
        self._created |= {topic.name for topic in wanted.values()}

    async def _request_topics(
        self, admin: AIOKafkaAdminClient, topics: list[Topic[object]]
    ) -> None:
        """Ask for new topics. It is no error if another process has made one first."""
        brokers = (await admin.describe_cluster())["brokers"]
        replicas = self.settings.replicas or min(len(brokers), _MAX_REPLICAS)
        requests = [
            NewTopic(
                self.name(topic),
                self.partitions,
                replicas,
                topic_configs=self.settings.topic_configs(topic, replicas),
            )
            for topic in topics
        ]
        for name, code, *reason in (await admin.create_topics(requests)).topic_errors:
            if code not in (0, TopicAlreadyExistsError.errno):
                raise for_code(code)(
                    f"creating {name}: {' '.join(filter(None, reason))} Set max_message_bytes or "
                    "replicas under [kafka], or create the topics that "
                    "`twinloop kafka-topics` lists"
                )

    async def _wait_for_leaders(self, admin: AIOKafkaAdminClient, names: list[str]) -> None:
        """Wait until each partition has a leader. A group that formed sooner would get nothing."""
        while not all(map(_has_leaders, described := await admin.describe_topics(names))):
            await asyncio.sleep(_LEADER_CHECK_S)
        for topic in described:
            # The first topic to be opened sets the number for all.
            if self._created and len(topic["partitions"]) != self.partitions:
                raise InputError(
                    f"the Kafka topic {topic['topic']} has {len(topic['partitions'])} partitions, "
                    f"but all must have {self.partitions}"
                )

    async def _started(self, client: Any) -> Any:
        """As ``started``, but a refusal is raised with the broker's own reason."""
        try:
            return await started(client)
        except KafkaConnectionError:
            await raise_reason_for_refusal(self.settings.client_options())
            raise

    async def consumer(self, **options: Any) -> AIOKafkaConsumer:
        """Start a consumer that sees only committed records, and commits nothing by itself.

        :param options: for aiokafka, which take the place of our defaults
        """
        defaults = {
            "enable_auto_commit": False,
            "auto_offset_reset": "earliest",
            "isolation_level": "read_committed",
            "fetch_max_wait_ms": _FETCH_WAIT_MS,
            "max_partition_fetch_bytes": _FETCH_BYTES,
        }
        all_options = self.settings.client_options() | defaults | options
        return await started(AIOKafkaConsumer(**all_options))

    async def producer(self, transactional_id: str | None = None) -> AIOKafkaProducer:
        """Start an idempotent producer.

        :param transactional_id: makes it transactional. Starting it then fences off the last
            producer to have that id, and aborts that one's open transaction.
        """
        producer = AIOKafkaProducer(
            **self.settings.client_options(),
            enable_idempotence=True,
            transactional_id=transactional_id,
            transaction_timeout_ms=round(1e3 * PATIENCE_S),
            max_batch_size=_BATCH_BYTES,
        )
        return await started(producer)

    async def send(self, producer: AIOKafkaProducer, records: Sequence[Record]) -> Written:
        """Write records, to all their partitions at once, and wait until Kafka has them."""
        topics = {record.topic for record in records}
        await self.create(topics)
        for topic in topics:
            await follow_topic(producer, self.name(topic))
        queues: dict[tuple[Topic[object], int], list[Record]] = defaultdict(list)
        for record in records:
            queues[record.topic, self.partition_of(record.key)].append(record)
        sends = [
            _send_to_partition(producer, self.name(topic), partition, queue)
            for (topic, partition), queue in queues.items()
        ]
        parts = await asyncio.gather(*sends)
        return [each for part in parts for each in part]

    def close(self) -> None:
        """Stop the event loop. Its clients must have been stopped first."""
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()


async def _send_to_partition(
    producer: AIOKafkaProducer, topic_name: str, partition: int, records: list[Record]
) -> Written:
    """Write records in order, one batch at a time."""
    written: Written = []
    while len(written) < len(records):
        first = len(written)
        batch = producer.create_batch()
        for _, key, value in records[first:]:
            if batch.append(key=key.encode(), value=value, timestamp=None) is None:
                break  # the batch is full
        count = batch.record_count()
        delivery = await producer.send_batch(batch, topic_name, partition=partition)
        receipt = await delivery
        offsets = range(receipt.offset, receipt.offset + count)
        written += zip(records[first : first + count], offsets, strict=True)
    return written


def _has_leaders(topic: dict[str, Any]) -> bool:
    return not topic["error_code"] and all(each["leader"] >= 0 for each in topic["partitions"])


async def stop(client: Any) -> None:
    """Stop any aiokafka client, ignoring errors.

    The wait is bounded, because a client whose cluster is gone would wait for it for ever.
    """
    with suppress(Exception):
        stopping = client.stop() if hasattr(client, "stop") else client.close()
        await asyncio.wait_for(stopping, _STOP_TIMEOUT_S)


async def started(client: Any) -> Any:
    """Start an aiokafka client and return it. One that fails to start is stopped again."""
    try:
        await client.start()
    except BaseException:
        await stop(client)
        raise
    return client
