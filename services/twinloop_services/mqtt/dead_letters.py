"""Looking at what could not be used, and giving it another try."""

import time
from collections.abc import Iterator
from contextlib import closing
from functools import partial

from twinloop_services.lorawan.servers import decode_event
from twinloop_services.mqtt.bridge import to_record
from twinloop_streams.limits import KEPT_DEAD_LETTERS
from twinloop_streams.log.catalogue import DEAD_LETTERS, TELEMETRY
from twinloop_streams.log.protocol import Log, Reader, Record
from twinloop_streams.messages.decode import decode_device_message
from twinloop_streams.messages.device import DeadLetter

_PATIENCE_S = 30.0


def _waiting(reader: Reader) -> Iterator[DeadLetter]:
    """They all have one key, so one poll after another finds every one of them."""
    batch: list[tuple[str, bytes]] = []
    deadline = time.monotonic() + _PATIENCE_S
    while not (batch or reader.owns("")) and time.monotonic() < deadline:
        batch = reader.poll(KEPT_DEAD_LETTERS, 0.1)
    count = 0
    while count < KEPT_DEAD_LETTERS and (
        batch := batch or reader.poll(KEPT_DEAD_LETTERS - count, 0.7)
    ):
        yield from (DEAD_LETTERS.decode(value) for _, value in batch)
        count, batch = count + len(batch), []


def list_dead_letters(log: Log) -> list[DeadLetter]:
    with closing(log.reader(DEAD_LETTERS, "dead-letters")) as reader:
        return list(_waiting(reader))


def _again(letter: DeadLetter) -> Record:
    if letter.topic == TELEMETRY.name:  # it was sound, but its fleet was full
        telemetry = TELEMETRY.decode(letter.payload)
        return TELEMETRY.record(f"{telemetry.fleet}/{telemetry.device}", telemetry)
    if letter.size_bytes > len(letter.payload):
        return DEAD_LETTERS.record("", letter)
    decode = partial(decode_event, letter.fleet) if letter.fleet else decode_device_message
    return to_record(letter.topic, letter.payload, letter.received, decode, letter.fleet)


def retry_dead_letters(log: Log, *, drop: bool = False) -> tuple[int, int]:
    """Returns how many went back into the stream, and how many failed again."""
    with closing(log.reader(DEAD_LETTERS, "dead-letters")) as reader:
        records = [_again(letter) for letter in _waiting(reader)]
        recovered = [record for record in records if record.topic is TELEMETRY]
        reader.commit(recovered if drop else records)
    return len(recovered), len(records) - len(recovered)
