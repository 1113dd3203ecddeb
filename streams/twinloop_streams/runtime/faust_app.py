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
from twinloop_streams.log.kafka.cluster import KafkaSettings
from twinloop_streams.log.kafka.log import KafkaLog
from twinloop_streams.log.kafka.reader import HEARTBEAT_INTERVAL_MS, SESSION_TIMEOUT_MS
from twinloop_streams.log.protocol import Topic
from twinloop_streams.runtime.faust_offsets import commit_past_markers
from twinloop_streams.runtime.fleets import Fleets
from twinloop_streams.runtime.workers import FLEET_READER
from twinloop_streams.twin.calibration import Calibration, Member

_BUFFERED_WRITES = 20_000  # closing a window writes every member
_COMMIT_INTERVAL_S = 1.0  # a longer one makes fewer requests, and repeats more after a crash
_WATCH_INTERVAL_S = 0.05  # between looks at the app: fresh readiness and lag against processor time
# These are judgements: a longer one rides out more trouble, and reports a stuck app later.
_JOIN_TIMEOUT_S = 30.0  # for the app to be given its partitions
_STOP_TIMEOUT_S = 10  # for the app to stop
_CLOSE_TIMEOUT_S = 2 * _STOP_TIMEOUT_S  # for its thread to end
# A partition's end is this far past its last record: a transaction's marker lies between them.
_END_PAST_LAST_RECORD = 2
_RAW = {"key_serializer": "raw", "value_serializer": "raw"}  # our topics do their own encoding


def _credentials(settings: KafkaSettings) -> Any:
    """The settings' login and TLS in Faust's terms, or None if they have neither."""
    if not settings.username:
        return faust.SSLCredentials(settings.tls) if settings.tls else None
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
        self._log = log
        self._fleets = Fleets(log, self._load)
        self.is_ready = False
        self._lag = 0
        self._failure: BaseException | None = None
        self._stopping = threading.Event()
        self._last_healthy = time.monotonic()  # when the app was last ready or recovering
        self._thread = threading.Thread(
            target=lambda: asyncio.run(self._run()), name="faust", daemon=True
        )
        self._thread.start()

    def _build(self, folder: str) -> Any:
        """Make the app, with its tables and the agent that reads summaries."""
        app = self._new_app(folder)
        self._tables: dict[Topic[object], Any] = {
            topic: self._new_table(app, topic) for topic in (MEMBERS, CALIBRATION)
        }
        summaries = app.topic(self._log.cluster.name(SUMMARIES), **_RAW)
        app.agent(summaries, name="learn")(self._learn)
        app.producer.buffer.max_messages = _BUFFERED_WRITES
        commit_past_markers(app.consumer)
        app.on_rebalance_complete.connect(self._on_recovered, weak=False)
        return app

    def _new_app(self, folder: str) -> Any:
        cluster = self._log.cluster
        return faust.App(
            f"{cluster.settings.prefix}.{FLEET_READER}",
            broker=[f"kafka://{server}" for server in cluster.settings.servers.split(",")],
            broker_credentials=_credentials(cluster.settings),
            broker_session_timeout=SESSION_TIMEOUT_MS / 1e3,
            broker_heartbeat_interval=HEARTBEAT_INTERVAL_MS / 1e3,
            broker_commit_interval=_COMMIT_INTERVAL_S,
            producer_max_request_size=cluster.settings.max_message_bytes,
            stream_recovery_delay=0.0,
            table_standby_replicas=0,
            topic_partitions=cluster.partitions,
            topic_allow_declare=False,
            topic_disable_leader=True,
            web_enabled=False,  # it would listen on every interface
            datadir=folder,
            loop=asyncio.get_running_loop(),
        )

    def _new_table(self, app: Any, topic: Topic[object]) -> Any:
        """A Faust table whose changelog is one of the log's tables."""
        cluster = self._log.cluster
        changelog = app.topic(cluster.name(topic), acks=False, allow_empty=True, **_RAW)
        table = app.Table(topic.name, changelog_topic=changelog, partitions=cluster.partitions)
        table.key_serializer = "raw"
        table.value_serializer = "raw"
        return table

    async def _on_recovered(self, app: Any, *_: Any, **__: Any) -> None:
        """After a rebalance, stop the flow of events and forget the fleets in memory.

        Faust will now seek, clear its queues and resume, and would lose an event read sooner.
        """
        app.consumer.stop_flow()
        self._fleets.forget()

    def _load(self, fleet: str) -> tuple[Calibration | None, Iterator[Member]]:
        """A fleet's saved calibration and members, from Faust's tables."""
        stored = self._tables[CALIBRATION].get(fleet.encode())
        prefix = f"{fleet}/".encode()
        values = [
            value
            for key, value in self._tables[MEMBERS].items()
            if value and key.startswith(prefix)
        ]
        calibration = CALIBRATION.decode(stored) if stored else None
        return calibration, map(MEMBERS.decode, values)

    async def _learn(self, stream: Any) -> None:
        """For each summary: append to the log, write Faust's tables, and only then acknowledge."""
        async for event in stream.noack().events():
            try:
                outputs = self._fleets.process([(event.key.decode(), event.value)])
                for_log = [record for record in outputs if record.topic not in self._tables]
                if for_log:
                    self._log.append(for_log)
            except Exception as error:  # Faust would acknowledge the event, and carry on
                self._failure = error
                await asyncio.Event().wait()  # for ever; _run sees the failure and stops the app
            for topic, key, value in outputs:
                if topic in self._tables and value is None:
                    self._tables[topic].pop(key.encode(), None)
                elif topic in self._tables:
                    self._tables[topic][key.encode()] = value
            await stream.ack(event)

    async def _run(self) -> None:
        """Run the app until it fails or is told to stop, and keep any failure for ``step``."""
        with tempfile.TemporaryDirectory() as folder:
            try:
                app = self._build(folder)
                starting = asyncio.ensure_future(app.start())
                while not (self._stopping.is_set() or self._failure or app.crashed):
                    await asyncio.sleep(_WATCH_INTERVAL_S)
                    self._observe(app)
                    if starting.done():
                        starting.result()  # raises if the app could not start
                starting.cancel()
                with suppress(TimeoutError):
                    await asyncio.wait_for(app.stop(), _STOP_TIMEOUT_S)
                self._failure = self._failure or app.crash_reason
            except Exception as error:
                self._failure = error

    def _observe(self, app: Any) -> None:
        """Copy the app's readiness and lag to where other threads may read them."""
        recovery = app.tables.recovery
        monitor = app.monitor
        self.is_ready = recovery.completed.is_set()
        if self.is_ready or recovery.in_recovery:
            self._last_healthy = time.monotonic()
        self._lag = self._unread_summaries(monitor)

    def _unread_summaries(self, monitor: Any) -> int:
        name = self._log.cluster.name(SUMMARIES)
        unread = 0
        for partition, end in list(monitor.tp_end_offsets.items()):
            if partition.topic == name:
                last_read = monitor.tp_read_offsets.get(partition, end)
                unread += max(end - _END_PAST_LAST_RECORD - last_read, 0)
        return unread

    def step(self, timeout_s: float = 0.0) -> bool:
        """Wait, and raise if the app has stopped or is stuck. It does no work, so returns False."""
        self._thread.join(timeout_s)
        if not self._thread.is_alive():
            raise UnavailableError(f"the Faust app stopped: {self._failure!r}") from self._failure
        if not self.is_ready and time.monotonic() - self._last_healthy > _JOIN_TIMEOUT_S:
            raise UnavailableError("the Faust app has not been given its partitions")
        return False

    def lag(self) -> int:
        """How many summaries the app has yet to read."""
        return self._lag

    def close(self) -> None:
        """Stop the app, and wait for its thread."""
        self._stopping.set()
        self._thread.join(_CLOSE_TIMEOUT_S)
