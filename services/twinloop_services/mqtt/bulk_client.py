"""A paho client that reads and acknowledges in bulk.

paho makes about six system calls for each message, and after each it queues for the interpreter's
lock behind the stages. This is the only place that reaches into it, hence its narrow version range.
"""

import io
import struct
from collections.abc import Sequence

import paho.mqtt.client as mqtt

_READ_BYTES = 2**18
_PUBACK = struct.Struct("!BBH")


class BulkClient(mqtt.Client):
    _unread = io.BytesIO()
    _unread_bytes = 0

    @property
    def has_unread(self) -> bool:
        """Bytes that have left the socket, so that waiting on it would miss them."""
        return self._unread_bytes > 0

    def _sock_recv(self, bufsize: int) -> bytes:
        if not self._unread_bytes:
            chunk = super()._sock_recv(_READ_BYTES)
            self._unread, self._unread_bytes = io.BytesIO(chunk), len(chunk)
        data = self._unread.read(bufsize)
        self._unread_bytes -= len(data)
        return data

    def acknowledge(self, message_ids: Sequence[int]) -> None:
        packets = b"".join(_PUBACK.pack(mqtt.PUBACK, 2, number) for number in message_ids)
        self._packet_queue(mqtt.PUBACK, packets, 0, 1)
