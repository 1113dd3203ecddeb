"""The bridge: decode, append to the log, and only then acknowledge, in order of arrival.

It has one thread and no queue. While the log stalls nothing is read or acknowledged, so messages
stay with the broker. A bridge serves one connection, so no acknowledgement can outlive its own.
"""

import logging
import time
from collections.abc import Callable
from typing import Any

import paho.mqtt.client as mqtt

from twinloop_services import metrics
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.protocol import Connector
from twinloop_services.mqtt.bulk_client import Message
from twinloop_services.mqtt.connection import QOS, Broker
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.clock import Clock
from twinloop_streams.limits import MAX_MESSAGE_BYTES
from twinloop_streams.log.catalogue import DEAD_LETTERS, TELEMETRY
from twinloop_streams.log.protocol import Log, Record
from twinloop_streams.messages.device import DeadLetter, Telemetry

Decode = Callable[[str, bytes, float], Telemetry | None]  # as ``Connector.decode``

# Appending costs much the same for 5 messages as for 200, so a small batch is left to grow. That
# would throttle a broker that allows few in flight, so it must first have sent a large one.
_LINGER_S = 0.03  # how long it is left, which adds to the delay of its messages
_SMALL_BATCH = 200
_LARGE_BATCH = 500
_WARN_EVERY_S = 60.0  # about dead letters, so that a faulty device cannot flood the output


def to_record(
    topic: str,
    payload: bytes,
    received: float,
    decode: Decode = decode_device_message,
    fleet: str | None = None,
) -> Record | None:
    """A message as telemetry, as a dead letter if it cannot be read, or None if it tells nothing.

    :param fleet: the fleet whose server sent it, so that a dead letter can be tried again
    """
    try:
        telemetry = decode(topic, payload, received)
    except InputError as error:
        kept = payload[:MAX_MESSAGE_BYTES]
        letter = DeadLetter(topic, received, str(error), kept, len(payload), fleet)
        return DEAD_LETTERS.record("", letter)
    if telemetry is None:
        return None
    return TELEMETRY.record(f"{telemetry.fleet}/{telemetry.device}", telemetry)


class Bridge:
    """Carries one connector's messages from a broker into the log, each at least once."""

    def __init__(
        self,
        log: Log,
        broker: Broker,
        connector: Connector,
        clock: Clock,
        client_id: str,
        share: str | None = None,
        is_congested: Callable[[], bool] = lambda: False,
        fleet: str | None = None,
    ) -> None:
        """Connect to the broker.

        :param client_id: the name under which the broker keeps messages while the bridge is away
        :param share: the group of bridges that split the load
        :param is_congested: while it gives True, messages are left with the broker
        :param fleet: the one that the connector serves, if it serves only one
        """
        self._log = log
        self._broker = broker
        self._clock = clock
        self._is_congested = is_congested
        share_prefix = f"$share/{share}/" if share else ""
        self._filters = [share_prefix + each for each in connector.filters]
        self._decode = connector.decode
        self._fleet = fleet
        self._refusal = ""
        self._next_warning_at = 0.0
        self.is_ready = False  # until the broker confirms the subscription
        self.received = 0
        self._largest_batch = 0
        self._client = broker.durable_client(client_id)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        broker.connect(self._client)

    def _on_connect(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = f"refused the connection: {reason}"
        else:  # every time, because the broker may have forgotten
            client.subscribe([(topic, QOS) for topic in self._filters])

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        self.is_ready = not any(reason.is_failure for reason in reasons)
        self._refusal = "" if self.is_ready else f"refused a subscription to {self._filters}"

    def step(self, timeout_s: float = 0.0) -> bool:
        """Receive a batch, store it, and only then acknowledge it. Return whether any was stored.

        :raises UnavailableError: if the broker has gone or has refused us, or if the log fails
        """
        if self._is_congested():
            time.sleep(timeout_s)
            return False
        is_connected, messages = self._client.receive(timeout_s)
        records = self._to_records(messages)
        if records:
            self._store(records)
        if not is_connected or self._refusal:
            self.is_ready = False
            raise UnavailableError(f"the broker at {self._broker} {self._refusal or 'went away'}")
        self._acknowledge(messages)
        self._linger_if_small(len(records), timeout_s)
        return bool(records)

    def _to_records(self, messages: list[Message]) -> list[Record]:
        now = self._clock()
        return [
            record
            for topic, payload, _ in messages
            if (record := to_record(topic, payload, now, self._decode, self._fleet))
        ]

    def _store(self, records: list[Record]) -> None:
        """Make the records durable, and then count them."""
        self._log.append(records)
        self.received += len(records)
        metrics.MESSAGES.inc(len(records))
        self._report_dead_letters([record for record in records if record.topic is DEAD_LETTERS])

    def _acknowledge(self, messages: list[Message]) -> None:
        """Acknowledge in order of arrival. A message at QoS 0 has no id, and needs none."""
        message_ids = [message_id for _, _, message_id in messages if message_id]
        if message_ids:
            self._client.acknowledge(message_ids)

    def _linger_if_small(self, batch_size: int, timeout_s: float) -> None:
        """Pause after a small batch, so that the next can grow."""
        self._largest_batch = max(self._largest_batch, batch_size)
        if 0 < batch_size < _SMALL_BATCH and self._largest_batch >= _LARGE_BATCH:
            time.sleep(min(_LINGER_S, timeout_s))

    def _report_dead_letters(self, records: list[Record]) -> None:
        """Count them all, and warn of the first unless there was a warning lately."""
        metrics.DEAD_LETTERS.inc(len(records))
        if records and time.monotonic() >= self._next_warning_at:
            self._next_warning_at = time.monotonic() + _WARN_EVERY_S
            letter = DEAD_LETTERS.decode(records[0].value or b"")
            logging.getLogger("twinloop").warning(
                "bridge: %.200r is unusable: %.300r; `twinloop dead-letters` lists all such",
                letter.topic,
                letter.reason,
            )

    def lag(self) -> int:
        """Always 0, because any backlog is in the broker."""
        return 0

    def close(self) -> None:
        """Disconnect. The broker keeps the session, and whatever was not acknowledged."""
        self._client.disconnect()
