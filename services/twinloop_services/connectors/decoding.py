"""Reading JSON that comes from outside, within the limits of a message."""

import re
from typing import TypeVar

import msgspec

from twinloop_sim.errors import InputError, LimitError
from twinloop_streams.limits import MAX_MESSAGE_BYTES

Message = TypeVar("Message")
EVENTS = msgspec.json.Decoder(dict[str, object])  # any JSON object
_NOT_A_NUMBER = re.compile(rb'("(?:[^"\\]|\\.)*+"?)|[-+]?\b(?:nan|infinity|inf)\b', re.I | re.S)


def decode_leniently(decoder: msgspec.json.Decoder[Message], payload: bytes) -> Message:
    """Firmware prints a failed reading as a bare NaN, which is no JSON. It is read as text.

    >>> decode_leniently(EVENTS, b'{"temperature": -nan, "note": "nan"}')
    {'temperature': 'nan', 'note': 'nan'}
    """
    try:
        return decoder.decode(payload)
    except msgspec.DecodeError:
        return decoder.decode(_NOT_A_NUMBER.sub(lambda found: found[1] or b'"nan"', payload))


def decode_json(decoder: msgspec.json.Decoder[Message], payload: bytes) -> Message:
    """Decode a payload, or raise an ``InputError`` that says what is wrong with it.

    >>> decode_json(EVENTS, b'{"fCnt": 3}')
    {'fCnt': 3}
    """
    if not payload:
        raise InputError("the message is empty")
    if len(payload) > MAX_MESSAGE_BYTES:
        raise LimitError(f"{len(payload):,} bytes are past the limit of {MAX_MESSAGE_BYTES:,}")
    try:
        return decode_leniently(decoder, payload)
    except (msgspec.DecodeError, UnicodeError) as error:
        raise InputError(str(error)) from error
    except RecursionError as error:
        raise LimitError("the message is nested too deeply") from error
