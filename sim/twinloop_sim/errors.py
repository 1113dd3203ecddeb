"""One error tree, arranged by what a caller would catch."""

import warnings
from collections.abc import Iterable
from difflib import get_close_matches

# How alike, from 0 to 1, a known name must be to be suggested. Lower finds more misspellings, and
# makes more wrong suggestions.
_LEAST_SIMILARITY = 0.55
_QUOTED_CHARACTERS = 80  # of the unknown name, so that a huge one does not flood the message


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


class TwinloopWarning(UserWarning):
    """Part of an input was left out, assumed, or looks like a slip."""


def warn(message: str) -> None:
    """Say so, and go on. The command line prints these on standard error."""
    warnings.warn(message, TwinloopWarning, stacklevel=2)


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """A message that says that a name is unknown, and suggests the nearest known one.

    >>> unknown("method", "onlin", ["online", "random"])
    "unknown method 'onlin'; did you mean 'online'?"
    >>> unknown("method", "best", ["online", "random"])
    "unknown method 'best'; choose from online, random"
    """
    names = list(known)
    nearest = get_close_matches(name.lower(), names, n=1, cutoff=_LEAST_SIMILARITY)
    hint = f"did you mean {nearest[0]!r}?" if nearest else f"choose from {', '.join(names)}"
    return f"unknown {kind} {name[:_QUOTED_CHARACTERS]!r}; {hint}"
