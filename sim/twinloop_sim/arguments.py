"""Leniency in what the Python API accepts."""

from collections.abc import Iterable


def several(texts: Iterable[str]) -> list[str]:
    """The texts as a list. A lone string stands for itself, and not for its letters.

    >>> several("delivery_pct>90")
    ['delivery_pct>90']
    """
    return [texts] if isinstance(texts, str) else list(texts)
