"""The names of fleets and devices, which become parts of topics and of keys."""

import re

from twinloop_sim.errors import InputError
from twinloop_streams.limits import MAX_NAME_CHARACTERS

# Anything but MQTT's separator and wildcards, control characters and lone surrogates.
_NAME = re.compile(rf"[^/+#\x00-\x1f\x7f-\x9f\ud800-\udfff]{{1,{MAX_NAME_CHARACTERS}}}")


def check_name(kind: str, name: str) -> str:
    """Return the name if it can be one level of a topic, and raise ``InputError`` if not.

    Such a name can never widen or redirect a topic.

    >>> check_name("device", "pump-7")
    'pump-7'

    :param kind: what is being named, for the error's message
    """
    if not _NAME.fullmatch(name):
        raise InputError(
            f"a {kind} name has 1 to {MAX_NAME_CHARACTERS} characters, without / + # or control "
            f"characters; {name[:40]!r} does not fit"
        )
    return name
