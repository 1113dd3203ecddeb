"""One error tree, arranged by what a caller would catch."""

from collections.abc import Iterable
from difflib import get_close_matches


class TwinloopError(Exception):
    """Anything that Twinloop refuses or cannot do. The message is meant for the user."""


class InputError(TwinloopError, ValueError):
    """A file, request or argument is wrong."""


class LimitError(InputError):
    """The input is past a stated limit."""


class NotFoundError(TwinloopError, LookupError):
    """There is no such fleet, device, rollout or job."""


class ConflictError(TwinloopError):
    """The request is valid, but not in the present state."""


class UnavailableError(TwinloopError):
    """Something outside Twinloop is missing or does not answer."""


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and suggest the nearest known one."""
    names = list(known)
    nearest = get_close_matches(name.lower(), names, n=1, cutoff=0.55)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"
    return f"unknown {kind} {name[:80]!r}; {hint}"
