"""Secrets come from the environment or from files, and never from a configuration or a flag."""

import os
from pathlib import Path

from twinloop_sim.files.text import read_text


def secret(name: str) -> str | None:
    """The value of ``TWINLOOP_<name>``, or the contents of the file in ``TWINLOOP_<name>_FILE``."""
    if path := os.environ.get(f"TWINLOOP_{name}_FILE"):
        return read_text(Path(path)).strip()
    return os.environ.get(f"TWINLOOP_{name}") or None
