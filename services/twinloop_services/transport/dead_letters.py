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

_KEY = ""  # of every dead letter
_READER = "dead-letters"
# Longer waits would allow for a slower log, and make the command slower when there is nothing.
_PATIENCE_S = 30.0  # for the reader to be given the key
_JOINING_POLL_S = 0.1  # between looks at whether it has been
_QUIET_S = 0.7  # without another letter, after which there are taken to be no more


def _join(reader: Reader) -> list[tuple[str, bytes]]:
    """Poll until the reader is given the dead letters' key. Return any batch that came with it."""
    batch: list[tuple[str, bytes]] = []
    deadline = time.monotonic() + _PATIENCE_S
    while not (batch or reader.owns(_KEY)) and time.monotonic() < deadline:
        batch = reader.poll(KEPT_DEAD_LETTERS, _JOINING_POLL_S)
    return batch


def _waiting(reader: Reader) -> Iterator[DeadLetter]:
    """The dead letters that have not been dealt with, up to the number that is kept.

    They all have one key, so one poll after another finds every one of them.
    """
    batch = _join(reader) or reader.poll(KEPT_DEAD_LETTERS, _QUIET_S)
    room = KEPT_DEAD_LETTERS
    while batch:
        yield from (DEAD_LETTERS.decode(value) for _, value in batch)
        room -= len(batch)
        if room <= 0:
            return
        batch = reader.poll(room, _QUIET_S)


def list_dead_letters(log: Log) -> list[DeadLetter]:
    """The dead letters, oldest first. They stay in the log."""
    with closing(log.reader(DEAD_LETTERS, _READER)) as reader:
        return list(_waiting(reader))


def _decode_unconfigured(fleet: str, _: str, payload: bytes, received: float) -> Telemetry | None:
    """Decode an event without its fleet's settings. As in a recording, it shows its own server."""
    event = decode_json(EVENTS, payload)
    connector = connector_of_event(event)
    if connector is None:
        raise InputError("the message is no event of a known kind of server")
    telemetry = connector.decode_event(event, fleet, received)
    return structs.replace(telemetry, received=received) if telemetry else None


def _decoder_for(fleet: str | None, servers: Mapping[str, Connector]) -> Decode:
    """How to decode a message from a fleet's server or, without a fleet, from a native device."""
    if not fleet:
        return decode_device_message
    if fleet in servers:
        return servers[fleet].decode
    return partial(_decode_unconfigured, fleet)


def _retry(letter: DeadLetter, servers: Mapping[str, Connector]) -> Record | None:
    """A letter as telemetry, as a dead letter again, or None if it tells nothing."""
    if letter.topic == TELEMETRY.name:  # it was sound, but its fleet was full
        telemetry = TELEMETRY.decode(letter.payload)
        return TELEMETRY.record(f"{telemetry.fleet}/{telemetry.device}", telemetry)
    if letter.size_bytes > len(letter.payload):  # only its beginning was kept
        return DEAD_LETTERS.record(_KEY, letter)
    decode = _decoder_for(letter.fleet, servers)
    return to_record(letter.topic, letter.payload, letter.received, decode, letter.fleet)


def retry_dead_letters(
    log: Log, servers: Mapping[str, Connector] | None = None, *, drop: bool = False
) -> tuple[int, int]:
    """Decode the dead letters again. Returns how many went back in, and how many failed again.

    :param servers: the connectors of the fleets that are behind one
    :param drop: whether to discard those that fail
    """
    with closing(log.reader(DEAD_LETTERS, _READER)) as reader:
        outcomes = (_retry(letter, servers or {}) for letter in _waiting(reader))
        records = [record for record in outcomes if record]
        recovered = [record for record in records if record.topic is TELEMETRY]
        reader.commit(recovered if drop else records)
    return len(recovered), len(records) - len(recovered)
