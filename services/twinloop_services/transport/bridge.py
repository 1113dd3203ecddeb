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
from twinloop_services.mqtt.connection import Broker
from twinloop_sim.errors import InputError, UnavailableError
from twinloop_streams.clock import Clock
from twinloop_streams.limits import MAX_MESSAGE_BYTES
from twinloop_streams.log.catalogue import DEAD_LETTERS, TELEMETRY
from twinloop_streams.log.protocol import Log, Record
from twinloop_streams.messages.device import DeadLetter, Telemetry

Decode = Callable[[str, bytes, float], Telemetry | None]

# Appending costs much the same for 5 messages as for 200, so a small batch is left to grow. That
# would throttle a broker that allows few in flight, so it must first have sent a large one.
_LINGER_S, _SMALL_BATCH, _LARGE_BATCH = 0.03, 200, 500
_WARN_EVERY_S = 60.0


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
        letter = DeadLetter(
            topic, received, str(error), payload[:MAX_MESSAGE_BYTES], len(payload), fleet
        )
        return DEAD_LETTERS.record("", letter)
    if telemetry is None:
        return None
    return TELEMETRY.record(f"{telemetry.fleet}/{telemetry.device}", telemetry)


class Bridge:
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

        :param share: the group of bridges that split the load
        :param fleet: the one that the connector serves, if it serves only one
        """
        self._log, self._broker, self._clock, self._is_congested = log, broker, clock, is_congested
        shared = f"$share/{share}/" if share else ""
        self._filters = [shared + each for each in connector.filters]
        self._decode, self._fleet = connector.decode, fleet
        self._refusal, self._quiet_until = "", 0.0
        self.is_ready = False  # until the broker confirms the subscription
        self.received = self._largest_batch = 0
        self._client = client = broker.durable_client(client_id)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        broker.connect(client)

    def _on_connect(
        self, client: mqtt.Client, _data: Any, _flags: Any, reason: Any, _: Any
    ) -> None:
        if reason.is_failure:
            self._refusal = f"refused the connection: {reason}"
        else:  # every time, because the broker may have forgotten
            client.subscribe([(topic, 1) for topic in self._filters])

    def _on_subscribe(self, _client: Any, _data: Any, _id: int, reasons: Any, _: Any) -> None:
        self.is_ready = not any(reason.is_failure for reason in reasons)
        self._refusal = "" if self.is_ready else f"refused a subscription to {self._filters}"

    def step(self, timeout_s: float = 0.0) -> bool:
        if self._is_congested():
            time.sleep(timeout_s)
            return False
        is_connected, messages = self._client.receive(timeout_s)
        now = self._clock()
        records = [
            record
            for topic, payload, _ in messages
            if (record := to_record(topic, payload, now, self._decode, self._fleet))
        ]
        if records:
            self._log.append(records)
            self.received += len(records)
            metrics.MESSAGES.inc(len(records))
            self._note_dead([record for record in records if record.topic is DEAD_LETTERS])
        if not is_connected or self._refusal:
            self.is_ready = False
            raise UnavailableError(f"the broker at {self._broker} {self._refusal or 'went away'}")
        if owed := [number for _, _, number in messages if number]:
            self._client.acknowledge(owed)
        self._largest_batch = max(self._largest_batch, len(records))
        if 0 < len(records) < _SMALL_BATCH and self._largest_batch >= _LARGE_BATCH:
            time.sleep(min(_LINGER_S, timeout_s))
        return bool(records)

    def _note_dead(self, records: list[Record]) -> None:
        metrics.DEAD_LETTERS.inc(len(records))
        if records and time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _WARN_EVERY_S
            letter = DEAD_LETTERS.decode(records[0].value or b"")
            logging.getLogger("twinloop").warning(
                "bridge: %.200r is unusable: %.300r; `twinloop dead-letters` lists all such",
                letter.topic,
                letter.reason,
            )

    def lag(self) -> int:
        return 0  # any backlog is in the broker

    def close(self) -> None:
        self._client.disconnect()
