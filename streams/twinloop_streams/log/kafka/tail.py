"""What is added to a stream from now on, for a client that waits for answers."""

from twinloop_streams.log.kafka.cluster import PATIENCE_S, Cluster, stop
from twinloop_streams.log.protocol import Topic


class Tail:
    def __init__(self, cluster: Cluster, topic: Topic[object]) -> None:
        self._cluster = cluster
        cluster.call(self._start(topic))

    async def _start(self, topic: Topic[object]) -> None:
        await self._cluster.create([topic])
        self._consumer, places = await self._cluster.consumer(), self._cluster.partitions_of(topic)
        self._consumer.assign(places)
        for place, end in (await self._consumer.end_offsets(places)).items():
            self._consumer.seek(place, end)

    def poll(self, timeout_s: float) -> list[tuple[str, bytes]]:
        polling = self._consumer.getmany(timeout_ms=round(1e3 * timeout_s))
        batches = self._cluster.call(polling, timeout_s + PATIENCE_S)
        return [(each.key.decode(), each.value) for batch in batches.values() for each in batch]

    def close(self) -> None:
        self._cluster.call(stop(self._consumer))
