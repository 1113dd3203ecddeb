"""The files that a command is about to write."""

import os
from collections.abc import Sequence
from pathlib import Path

from twinloop_sim.errors import InputError


def check_paths(reads: Sequence[Path | str | None], writes: Sequence[Path | None]) -> None:
    """Refuse an output that would replace an input or another output, or cannot be written.

    Commands call it first, so that no long computation is wasted. None stands for a file that
    was not given.
    """
    taken = {Path(os.path.realpath(path)) for path in reads if path}
    for path in filter(None, writes):
        real_path = Path(os.path.realpath(path))
        if real_path in taken:
            raise InputError(f"{path}: writing it would replace another file of this command")
        taken.add(real_path)
        _check_writable(path, real_path)


def _check_writable(path: Path, real_path: Path) -> None:
    nearest = _nearest_existing(real_path)
    if nearest == real_path and nearest.is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file to write")
    if nearest != real_path and not nearest.is_dir():
        raise InputError(f"{path}: cannot be written, because {nearest.name} is not a folder")
    if not os.access(nearest, os.W_OK):
        raise InputError(f"{path}: cannot be written")


def _nearest_existing(path: Path) -> Path:
    """The path itself if it exists, or else the closest folder above it that does."""
    return next(each for each in (path, *path.parents) if os.access(each, os.F_OK))
