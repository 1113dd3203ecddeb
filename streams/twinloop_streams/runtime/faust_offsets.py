"""Makes Faust commit its position on a topic that is written in transactions.

Faust's own position stops at each transaction's marker, and so falls behind without bound. Only
this module uses Faust's private names, hence the narrow range of versions that we accept.
"""

from functools import partial
from typing import Any


def _next_position(consumer: Any, partition: Any) -> int | None:
    """The offset to commit, or None if nothing has been acknowledged since the last call.

    Events are done in order, so it is the one after the last that was acknowledged.
    """
    last: int | None = max(consumer._acked[partition], default=None)
    consumer._acked[partition].clear()
    consumer._acked_index[partition].clear()
    consumer._gap[partition].clear()
    return None if last is None else last + 1


def commit_past_markers(consumer: Any) -> None:
    """Replace the way in which a Faust consumer chooses the offset to commit."""
    consumer._new_offset = partial(_next_position, consumer)
