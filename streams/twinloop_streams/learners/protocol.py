"""What every online learner does: learn, predict, be saved and be restored.

Each takes its own kind of evidence and answers its own kind of question. One contract suite checks
what they have in common: predicting changes nothing, the state stays bounded, and a learner that is
restored goes on exactly as the one that was saved.
"""

from collections.abc import Callable
from typing import Any, Protocol, Self, runtime_checkable

import msgspec


@runtime_checkable
class Learner(Protocol):
    """An online learner. It has no I/O, no clock and no random state outside itself."""

    @property
    def learn(self) -> Callable[..., Any]:
        """Take one piece of evidence."""

    @property
    def predict(self) -> Callable[..., Any]:
        """Answer from what has been learned. Before any evidence, it answers from a prior."""

    def save(self) -> bytes:
        """The whole state, as the log stores it."""

    @classmethod
    def restore(cls, saved: bytes) -> Self:
        """The learner that ``save`` was called on."""


class Saved(msgspec.Struct, gc=False):
    """Gives a learner ``save`` and ``restore``. Its fields are then its whole state."""

    def save(self) -> bytes:
        """The whole state as JSON, with numpy's scalars as plain numbers."""
        return msgspec.json.encode(self, enc_hook=lambda scalar: scalar.item())

    @classmethod
    def restore(cls, saved: bytes) -> Self:
        """The learner that ``save`` was called on."""
        return msgspec.json.decode(saved, type=cls)
