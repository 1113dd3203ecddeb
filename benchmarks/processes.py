"""Independent cases, one on each core."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any


def on_processes(work: Callable[..., Any], cases: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(
        int(os.environ.get("JOBS", "0")) or None, get_context("spawn")
    ) as pool:
        yield from pool.map(work, *zip(*cases, strict=True))
