"""A paho client that reads and acknowledges in bulk.

paho makes about six system calls for each message, and after each it queues for the interpreter's
lock behind the stages. This is the only place that reaches into it, hence its narrow version range.
"""

import struct
from collections.abc import Sequence

import paho.mqtt.client as mqtt

Message = tuple[str, bytes, int]  # topic, payload, and the id to acknowledge it by, or 0 at QoS 0

_READ_BYTES, _BATCH = 2**19, 1_000
_PUBACK = struct.Struct("!BBH")
_AT_QOS_1, _IGNORED_FLAGS = mqtt.PUBLISH | 2, 0b1001  # those of a duplicate or a retained message


class BulkClient(mqtt.Client):
    _chunk, _place = b"", 0  # what has left the socket, and how much of that has been used

    @property
    def _has_unread(self) -> bool:
        """Bytes that waiting on the socket would miss."""
        return self._place < len(self._chunk)

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._has_unread:
            self._chunk, self._place = super()._sock_recv(_READ_BYTES), 0
        data = self._chunk[self._place : self._place + bufsize]
        self._place += len(data)
        return data

    def _whole_messages(self) -> list[Message]:
        """The usual packets (MQTT 3.1.1, 3.3) at the head of the chunk. paho gets any other."""
        chunk, place, messages = self._chunk, self._place, []
        while place + 5 < len(chunk) and chunk[place] & ~_IGNORED_FLAGS == _AT_QOS_1:
            start, length = place + 2, chunk[place + 1]
            if length > 127:
                if chunk[start] > 127:
                    break
                start, length = start + 1, length - 128 + 128 * chunk[start]
            end, topic_end = start + length, start + 2 + (chunk[start] << 8 | chunk[start + 1])
            if not topic_end + 2 <= end <= len(chunk):
                break
            topic = chunk[start + 2 : topic_end].decode(errors="replace")
            number = chunk[topic_end] << 8 | chunk[topic_end + 1]
            messages.append((topic, chunk[topic_end + 2 : end], number))
            place = end
        self._place = place
        return messages

    def receive(self, timeout_s: float) -> tuple[bool, list[Message]]:
        """Whether the connection still stands, and what has arrived, in order."""
        messages: list[Message] = []
        self.on_message = lambda _client, _data, each: messages.append(
            (each.topic, bytes(each.payload), each.mid if each.qos else 0)
        )
        status = self.loop(0.0 if self._has_unread else timeout_s)
        while status == mqtt.MQTT_ERR_SUCCESS and self._has_unread and len(messages) < _BATCH:
            whole = [] if self._in_packet["command"] else self._whole_messages()
            messages.extend(whole)
            if not whole:
                status = self.loop_read()
        return status == mqtt.MQTT_ERR_SUCCESS, messages

    def acknowledge(self, message_ids: Sequence[int]) -> None:
        packets = b"".join(_PUBACK.pack(mqtt.PUBACK, 2, number) for number in message_ids)
        self._packet_queue(mqtt.PUBACK, packets, 0, 1)
