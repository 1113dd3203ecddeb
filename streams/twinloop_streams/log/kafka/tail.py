"""What is added to a stream from now on, for a client that waits for answers."""

from twinloop_streams.log.kafka.cluster import PATIENCE_S, Cluster, stop
from twinloop_streams.log.protocol import Topic


class Tail:
    """Reads a whole stream from its present end. It has no group, and never commits."""

    def __init__(self, cluster: Cluster, topic: Topic[object]) -> None:
        self._cluster = cluster
        cluster.call(self._start(topic))

    async def _start(self, topic: Topic[object]) -> None:
        await self._cluster.create([topic])
        self._consumer = await self._cluster.consumer()
        partitions = self._cluster.partitions_of(topic)
        self._consumer.assign(partitions)
        ends = await self._consumer.end_offsets(partitions)
        for partition, end in ends.items():
            self._consumer.seek(partition, end)

    def poll(self, timeout_s: float) -> list[tuple[str, bytes]]:
        """The keys and values added since the last poll, waiting for some if need be."""
        polling = self._consumer.getmany(timeout_ms=round(1e3 * timeout_s))
        batches = self._cluster.call(polling, timeout_s + PATIENCE_S)
        return [(each.key.decode(), each.value) for batch in batches.values() for each in batch]

    def close(self) -> None:
        """Stop reading."""
        self._cluster.call(stop(self._consumer))
