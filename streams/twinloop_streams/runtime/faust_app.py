"""The fleet stage on Kafka: a Faust app, whose two tables are the topics that other roles read.

Faust can lose an event or a table write. That is bearable here alone: summaries are cumulative,
so the next one makes up for it. Still, an event is acknowledged by hand, and only once it is done.
"""

import asyncio
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import faust

from twinloop_sim.errors import UnavailableError
from twinloop_streams.log.catalogue import CALIBRATION, MEMBERS, SUMMARIES
from twinloop_streams.log.kafka.cluster import MAX_RECORD_BYTES, KafkaSettings
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.log.kafka.reader import SESSION_TIMEOUT_MS
from twinloop_streams.log.protocol import Topic
from twinloop_streams.runtime.faust_offsets import commit_past_markers
from twinloop_streams.runtime.fleets import Fleets
from twinloop_streams.runtime.workers import FLEET_READER
from twinloop_streams.twin.calibration import Calibration, Member

_BUFFERED_WRITES = 20_000  # closing a window writes every member
_JOINING_S = 30.0
_RAW = {"key_serializer": "raw", "value_serializer": "raw"}


def _credentials(settings: KafkaSettings) -> Any:
    if not settings.username:
        return settings.tls and faust.SSLCredentials(settings.tls)
    return faust.SASLCredentials(
        username=settings.username,
        password=settings.password,
        mechanism=settings.sasl_mechanism,
        ssl_context=settings.tls,
    )


class FaustFleetWorker:
    """Runs the app on a thread of its own. ``step`` only watches over it.

    No other thread may touch the app: its parts bind to the event loop of whoever asks first.
    """

    def __init__(self, log: KafkaLog) -> None:
        log.cluster.call(log.cluster.create([SUMMARIES, MEMBERS, CALIBRATION]))
        self._log, self._fleets = log, Fleets(log, self._load)
        self.is_ready, self._lag = False, 0
        self._failure: BaseException | None = None
        self._stopping, self._last_well = threading.Event(), time.monotonic()
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._run()), name="faust", daemon=True
        )
        self._thread.start()

    def _build(self, folder: str) -> Any:
        cluster = self._log.cluster
        app = faust.App(
            f"{cluster.settings.prefix}.{FLEET_READER}",
            broker=[f"kafka://{server}" for server in cluster.settings.servers.split(",")],
            broker_credentials=_credentials(cluster.settings),
            broker_session_timeout=SESSION_TIMEOUT_MS / 1e3,
            broker_heartbeat_interval=0.5,
            broker_commit_interval=1.0,
            producer_max_request_size=MAX_RECORD_BYTES,
            stream_recovery_delay=0.0,
            table_standby_replicas=0,
            topic_partitions=cluster.partitions,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,  # it would listen on every interface
            datadir=folder,
            loop=asyncio.get_running_loop(),
        )

        def table(topic: Topic[object]) -> Any:
            changelog = app.topic(cluster.name(topic), acks=False, allow_empty=True, **_RAW)
            made = app.Table(topic.name, changelog_topic=changelog, partitions=cluster.partitions)
            made.key_serializer = made.value_serializer = "raw"
            return made

        self._tables: dict[Topic[object], Any] = {
            topic: table(topic) for topic in (MEMBERS, CALIBRATION)
        }
        app.agent(app.topic(cluster.name(SUMMARIES), **_RAW), name="learn")(self._learn)
        app.producer.buffer.max_messages = _BUFFERED_WRITES
        commit_past_markers(app.consumer)
        app.on_rebalance_complete.connect(self._on_recovered, weak=False)
        return app

    async def _on_recovered(self, app: Any, *_: Any, **__: Any) -> None:
        """Faust will now seek, clear its queues and resume, and would lose an event read sooner."""
        app.consumer.stop_flow()
        self._fleets.forget()

    def _load(self, fleet: str) -> tuple[Calibration | None, Iterator[Member]]:
        stored, prefix = self._tables[CALIBRATION].get(fleet.encode()), f"{fleet}/".encode()
        values = [value for key, value in self._tables[MEMBERS].items() if key.startswith(prefix)]
        return CALIBRATION.decode(stored) if stored else None, map(MEMBERS.decode, values)

    async def _learn(self, stream: Any) -> None:
        async for event in stream.noack().events():
            try:
                outputs = self._fleets.process([(event.key.decode(), event.value)])
                if others := [record for record in outputs if record.topic not in self._tables]:
                    self._log.append(others)
            except Exception as error:  # Faust would acknowledge the event, and carry on
                self._failure = error
                await asyncio.Event().wait()
            for topic, key, value in outputs:
                if topic in self._tables:
                    self._tables[topic][key.encode()] = value
            await stream.ack(event)

    async def _run(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            try:
                app = self._build(folder)
                starting = asyncio.ensure_future(app.start())
                while not (self._stopping.is_set() or self._failure or app.crashed):
                    await asyncio.sleep(0.05)
                    self._observe(app)
                    if starting.done():
                        starting.result()
                starting.cancel()
                with suppress(TimeoutError):
                    await asyncio.wait_for(app.stop(), 10)
                self._failure = self._failure or app.crash_reason
            except Exception as error:
                self._failure = error

    def _observe(self, app: Any) -> None:
        recovery, monitor, name = (
            app.tables.recovery,
            app.monitor,
            self._log.cluster.name(SUMMARIES),
        )
        self.is_ready = recovery.completed.is_set()
        if self.is_ready or recovery.in_recovery:
            self._last_well = time.monotonic()
        ends = [(p, end) for p, end in list(monitor.tp_end_offsets.items()) if p.topic == name]
        # The last two offsets are the next to be written, and a transaction's marker.
        self._lag = sum(max(end - 2 - monitor.tp_read_offsets.get(p, end), 0) for p, end in ends)

    def step(self, timeout_s: float = 0.0) -> bool:
        self._thread.join(timeout_s)
        if not self._thread.is_alive():
            raise UnavailableError(f"the Faust app stopped: {self._failure!r}") from self._failure
        if not self.is_ready and time.monotonic() - self._last_well > _JOINING_S:
            raise UnavailableError("the Faust app has not been given its partitions")
        return False

    def lag(self) -> int:
        return self._lag

    def close(self) -> None:
        self._stopping.set()
        self._thread.join(20)
