"""Leniency in what the Python API accepts."""

from collections.abc import Iterable


def several(texts: Iterable[str]) -> list[str]:
    """A lone string stands for itself, and not for its letters."""
    return [texts] if isinstance(texts, str) else list(texts)
