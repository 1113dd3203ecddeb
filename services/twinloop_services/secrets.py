"""Secrets come from the environment or from files, and never from a configuration or a flag."""

import os
from pathlib import Path

from twinloop_sim.files.text import read_text


def secret(name: str) -> str | None:
    """Read a secret, or return None if it is not set.

    It is the contents of the file that ``TWINLOOP_<name>_FILE`` names, or else the value of
    ``TWINLOOP_<name>``.
    """
    if path := os.environ.get(f"TWINLOOP_{name}_FILE"):
        return read_text(Path(path)).strip()
    return os.environ.get(f"TWINLOOP_{name}") or None
