"""The files that a command is about to write."""

import os
from collections.abc import Sequence
from pathlib import Path

from twinloop_sim.errors import InputError


def check_paths(reads: Sequence[Path | str | None], writes: Sequence[Path | None]) -> None:
    """Before any work: no output may replace an input or another output, and each can be made."""
    taken = {Path(os.path.realpath(path)) for path in reads if path}
    for path in filter(None, writes):
        if (real := Path(os.path.realpath(path))) in taken:
            raise InputError(f"{path}: writing it would replace another file of this command")
        taken.add(real)
        nearest = next(at for at in (real, *real.parents) if os.access(at, os.F_OK))
        if not os.access(nearest, os.W_OK):
            raise InputError(f"{path}: cannot be written")
