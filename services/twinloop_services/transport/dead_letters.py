"""Looking at what could not be used, and giving it another try."""

import time
from collections.abc import Iterator, Mapping
from contextlib import closing
from functools import partial

from msgspec import structs

from twinloop_services.connectors.decoding import EVENTS, decode_json
from twinloop_services.connectors.native.messages import decode_device_message
from twinloop_services.connectors.protocol import Connector
from twinloop_services.connectors.registry import connector_of_event
from twinloop_services.transport.bridge import Decode, to_record
from twinloop_sim.errors import InputError
from twinloop_streams.limits import KEPT_DEAD_LETTERS
from twinloop_streams.log.catalogue import DEAD_LETTERS, TELEMETRY
from twinloop_streams.log.protocol import Log, Reader, Record
from twinloop_streams.messages.device import DeadLetter, Telemetry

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


def _decode_unconfigured(fleet: str, _: str, payload: bytes, received: float) -> Telemetry | None:
    """Without the fleet's settings, its server is told from the event, as in a recording."""
    event = decode_json(EVENTS, payload)
    if (connector := connector_of_event(event)) is None:
        raise InputError("the message is no event of a known kind of server")
    telemetry = connector.decode_event(event, fleet, received)
    return structs.replace(telemetry, received=received) if telemetry else None


def _again(letter: DeadLetter, servers: Mapping[str, Connector]) -> Record | None:
    if letter.topic == TELEMETRY.name:  # it was sound, but its fleet was full
        telemetry = TELEMETRY.decode(letter.payload)
        return TELEMETRY.record(f"{telemetry.fleet}/{telemetry.device}", telemetry)
    if letter.size_bytes > len(letter.payload):
        return DEAD_LETTERS.record("", letter)
    decode: Decode = decode_device_message
    if letter.fleet and letter.fleet in servers:
        decode = servers[letter.fleet].decode
    elif letter.fleet:
        decode = partial(_decode_unconfigured, letter.fleet)
    return to_record(letter.topic, letter.payload, letter.received, decode, letter.fleet)


def retry_dead_letters(
    log: Log, servers: Mapping[str, Connector] | None = None, *, drop: bool = False
) -> tuple[int, int]:
    """Decode the dead letters again. Returns how many went back in, and how many failed again.

    :param servers: the connectors of the fleets that are behind one
    :param drop: whether to discard those that fail
    """
    with closing(log.reader(DEAD_LETTERS, "dead-letters")) as reader:
        records = [
            record for letter in _waiting(reader) if (record := _again(letter, servers or {}))
        ]
        recovered = [record for record in records if record.topic is TELEMETRY]
        reader.commit(recovered if drop else records)
    return len(recovered), len(records) - len(recovered)
