"""A paho client that reads and acknowledges in bulk.

paho makes about six system calls for each message, and after each it queues for the interpreter's
lock behind the stages. This is the only place that reaches into it, hence its narrow version range.
"""

import struct
from collections.abc import Sequence

import paho.mqtt.client as mqtt

Message = tuple[str, bytes, int]  # topic, payload, and the id to acknowledge it by, or 0 at QoS 0

_READ_BYTES = 2**19  # from the socket at once: fewer system calls, against memory
_BATCH = 1_000  # messages, after which ``receive`` parses no more: throughput, against delay

# The first byte of a PUBLISH packet (MQTT 3.1.1, 3.3.1).
_PUBLISH_AT_QOS_1 = mqtt.PUBLISH | 0b0010
_IGNORED_FLAGS = 0b1001  # those of a duplicate or a retained message
# A PUBACK packet (3.4): its type, the length of the rest, and the message's id.
_PUBACK = struct.Struct("!BBH")
_ID_BYTES = 2


class BulkClient(mqtt.Client):
    """Reads the socket in large chunks, and parses the usual packets in them by itself."""

    _chunk = b""  # what was last read from the socket
    _chunk_used = 0  # how many of those bytes have been parsed, by us or by paho

    @property
    def _has_unread(self) -> bool:
        """Whether the chunk has bytes left, which waiting on the socket would miss."""
        return self._chunk_used < len(self._chunk)

    def _sock_recv(self, bufsize: int) -> bytes:
        """Serve paho's small reads from the chunk, and read another when it is used up."""
        if not self._has_unread:
            self._chunk = super()._sock_recv(_READ_BYTES)
            self._chunk_used = 0
        data = self._chunk[self._chunk_used : self._chunk_used + bufsize]
        self._chunk_used += len(data)
        return data

    def _whole_messages(self) -> list[Message]:
        """Parse the whole QoS 1 PUBLISH packets at the head of the chunk. paho gets any other.

        Such a packet (MQTT 3.1.1, 3.3) is its type, the length of its body, and the body: two bytes
        for the topic's length, the topic, two bytes for the id, and the payload.
        """
        chunk = self._chunk
        start = self._chunk_used
        messages = []
        # The type and the two lengths take up to five bytes.
        while start + 5 < len(chunk) and chunk[start] & ~_IGNORED_FLAGS == _PUBLISH_AT_QOS_1:
            # The body's length has seven bits to a byte. The top bit says that more follow (2.2.3).
            length = chunk[start + 1]
            body = start + 2
            if length > 127:
                if chunk[body] > 127:
                    break  # 16 KiB or more
                length = length - 128 + 128 * chunk[body]
                body += 1
            end = body + length
            topic_start = body + 2
            topic_end = topic_start + (chunk[body] << 8 | chunk[body + 1])
            payload_start = topic_end + _ID_BYTES
            if not payload_start <= end <= len(chunk):
                break  # malformed, or not all here yet
            topic = chunk[topic_start:topic_end].decode(errors="replace")
            message_id = chunk[topic_end] << 8 | chunk[topic_end + 1]
            messages.append((topic, chunk[payload_start:end], message_id))
            start = end
        self._chunk_used = start
        return messages

    def receive(self, timeout_s: float) -> tuple[bool, list[Message]]:
        """Wait for messages. Return whether the connection still stands, and them, in order."""
        messages: list[Message] = []

        def collect(_client: mqtt.Client, _data: object, message: mqtt.MQTTMessage) -> None:
            message_id = message.mid if message.qos else 0
            messages.append((message.topic, bytes(message.payload), message_id))

        self.on_message = collect
        status = self.loop(0.0 if self._has_unread else timeout_s)
        while status == mqtt.MQTT_ERR_SUCCESS and self._has_unread and len(messages) < _BATCH:
            is_paho_in_mid_packet = self._in_packet["command"] != 0
            whole = [] if is_paho_in_mid_packet else self._whole_messages()
            messages.extend(whole)
            if not whole:
                status = self.loop_read()
        return status == mqtt.MQTT_ERR_SUCCESS, messages

    def acknowledge(self, message_ids: Sequence[int]) -> None:
        """Acknowledge messages in the order given, all in one write."""
        packets = b"".join(_PUBACK.pack(mqtt.PUBACK, _ID_BYTES, each) for each in message_ids)
        self._packet_queue(mqtt.PUBACK, packets, mid=0, qos=1)
