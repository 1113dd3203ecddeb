"""What a test needs from outside. Without it, the test skips and says what is missing."""

import shutil
from pathlib import Path

import pytest

from benchmarks.data import DATA

ROOT = Path(__file__).parents[2]


def shared(name):
    if not (DATA / name).exists():
        pytest.skip(f"the shared data file {name} is missing; see docs/contributing.md")
    return DATA / name


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    return path or pytest.skip(f"{name} is not installed")


def ns3():
    program("g++")
    if not Path("/usr/include/ns3/lr-wpan-module.h").exists():
        pytest.skip("libns3-dev is not installed")
